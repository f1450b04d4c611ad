"""What runs a job: the solver's stages, the in-process runtime, and the making of a task from a job.

It may import everything but `api`.
"""
