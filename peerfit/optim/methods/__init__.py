"""The decentralized methods, one to a file."""
