"""The `peerfit` command: it enrols agents, hands out the graph, and watches the run."""
