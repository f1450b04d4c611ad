"""Runs on this machine alone: a process for each agent, or all of them in this one."""
