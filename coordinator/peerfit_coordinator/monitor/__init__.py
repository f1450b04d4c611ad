"""Watching a run. The run writes to a `Monitor`; the page, the report, /metrics and the terminal show its picture."""
