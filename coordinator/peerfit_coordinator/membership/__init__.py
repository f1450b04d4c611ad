"""Who is in the run: epochs, liveness and the topology. It has no gRPC, and may import `monitor`."""
