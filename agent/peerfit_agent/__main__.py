from peerfit_agent.cli import main

main()
