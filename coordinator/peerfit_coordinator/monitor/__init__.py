"""What the user sees of a run. It imports no other package of the coordinator.

The run writes to a `Monitor`. The live page, the report, /metrics and the progress line all show its `Snapshot`. A
`Reporter` starts those views, and turns the `RunResult` into files and a `Summary`.
"""
