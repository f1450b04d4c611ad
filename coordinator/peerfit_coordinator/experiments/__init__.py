"""Races between the methods, on the in-process runtime: the paper's experiments, or a user's own data."""
