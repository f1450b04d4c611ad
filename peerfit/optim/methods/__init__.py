"""The decentralized methods, one to a file, with their base classes and their registry.

They may import the rest of `optim`, `comm` and `config`, and do no I/O.
"""
