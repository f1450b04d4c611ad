"""Fit one convex model to data that stays spread over many machines."""
