"""What both ends share of the wire: the protocol, its gRPC options and its certificates."""

import os

# gRPC's core reads these once, as it loads. It would log every refused handshake and lost connection, which are
# routine here and reported in our own words. No process forks once gRPC has started, so it needs no fork handlers.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

# Raised when agents of two releases would no longer compute alike.
PROTOCOL = 2
# The coordinator still runs a fleet that is wholly of this protocol.
OLDEST_PROTOCOL = 1
