"""Watching a run. The run writes to a `Board`; the page, the report, /metrics and the terminal show its picture."""
