"""Decentralized optimization: the problem that a method sees, the methods, and when they stop.

It knows nothing of rows or files, and may import `comm` and `config`.
"""
