"""Races between the methods, on the in-process runtime: the paper's experiments, or a user's own data.

It may import the library and every package of the coordinator but `cli` and `demo`.
"""
