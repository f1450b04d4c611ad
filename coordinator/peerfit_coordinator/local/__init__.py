"""Runs on this machine alone: a process for each agent, or all of them in this one.

`faults/` injects faults into them. This package may import `server`, `membership` and `monitor`.
"""
