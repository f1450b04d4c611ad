"""The gRPC service that agents join, the relay, and the certificate authority.

It may import `membership` and `monitor`.
"""
