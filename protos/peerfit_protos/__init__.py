"""What both ends share of the wire: the protocol, its gRPC options and its certificates."""
