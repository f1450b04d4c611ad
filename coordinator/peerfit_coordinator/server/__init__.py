"""The gRPC service that agents join, and the certificate authority. It may import `membership` and `monitor`."""
