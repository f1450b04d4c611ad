"""The decentralized methods, one to a file. `peerfit.solver` chooses among them and drives them."""
