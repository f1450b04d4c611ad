"""Scripted faults. They act on a local run's sockets and processes from outside, so agents need no test mode.

It may import `local.processes`, `membership` and `monitor`.
"""
