"""`peerfit demo`."""

from typing import Any

import click

from peerfit_coordinator import demo
from peerfit_coordinator.cli.flags import job_flags, local_flags, make_job, view_flags
from peerfit_coordinator.local.fit import fit_locally


@click.command("demo")
@job_flags("method", "agents", "graph", "split", "seed", "tol", "max_iterations", "lost_after", "on_lost")
@local_flags
@view_flags
def command(**values: Any) -> None:
    """Fit a Poisson model of doctor visits with 20 agents on this machine."""
    job = make_job({**values, "loss": "poisson", "target": demo.TARGET})
    if values["log_format"] == "text":
        click.echo(f"{demo.ABOUT}\nEach of the agents holds only its own share of the rows.\n", err=True)
    fit_locally(demo.DATA, job, values, stem="demo").conclude(demo.centralized_fit())
