"""How agents communicate, with no I/O: the requests, the graph with its spanning tree, and serialization.

It may import `config`.
"""
