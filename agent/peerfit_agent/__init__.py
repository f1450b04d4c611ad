"""The `peerfit-agent` daemon: it holds one machine's rows and talks to its neighbours."""
