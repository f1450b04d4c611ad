"""A job's settings, and how settings are declared and checked. It imports no other package."""
