"""Holding a job to a site's policy: which columns it uses, how few rows it sets apart, and what an error may say.

It may import what `runtime` may.
"""
