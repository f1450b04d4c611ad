"""`fit`: what `peerfit fit --runtime sim` does, for arrays and data frames."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from peerfit.api.model import Model
from peerfit.comm import graphs
from peerfit.config.job import Job
from peerfit.data.files import read_table
from peerfit.data.memory import as_table
from peerfit.data.partitioning import split
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.models.glm.scores import pool
from peerfit.optim.methods.registry import method_name
from peerfit.runtime.in_process import Traffic, simulate
from peerfit.runtime.jobs import make_job
from peerfit.runtime.solver import Outcome
from peerfit.runtime.tasks import table_task


class FitResult(Model):
    """A `Model`, and the run that fitted it."""

    def __init__(self, job: Job, outcomes: Sequence[Outcome], traffic: Traffic) -> None:
        super().__init__(outcomes[0].model)
        self.status = outcomes[0].status  # "converged", "max-iterations" or "diverged"
        self.success = self.status == "converged"
        self.notices = outcomes[0].notices
        self.method = method_name(job)
        self.iterations = outcomes[0].iterations
        self.exchanges, self.messages, self.bytes = traffic
        self.score = pool([outcome.score for outcome in outcomes])
        self.agent_scores = [pool([outcome.score]) for outcome in outcomes]


def fit(X: Any, y: Any = None, *, loss: str, **settings: Any) -> FitResult:
    """Fit a model with agents that run in this process.

    X is an array, a sparse matrix, a data frame or a file's path, which is split among the agents; or it is a list of
    those, one for each agent, and y is a list too. Without y, `target` names a column of X. The other settings are the
    flags of `peerfit fit`, such as `l2=0.01` or `graph="ring"`. Notices, and a run that did not converge, are warnings.
    """
    job = make_job({"loss": loss} | {name: _builtin(value) for name, value in settings.items()})
    if isinstance(X, list | tuple) and X and _is_table(X[0]):
        tables = _given_tables(X, y, job, settings)
    else:
        tables = split(_table(X, y, job, "X"), job)
    job = replace(job, agents=len(tables))
    neighbourhoods = graphs.neighbourhoods(graphs.build(job.graph, job.agents, job.seed))
    result = FitResult(job, *simulate(neighbourhoods, job, [table_task(job, table) for table in tables]))
    for notice in result.notices:
        warnings.warn(notice, stacklevel=2)
    if not result.success:
        warnings.warn(f"The fit did not converge: its status is {result.status!r}.", RuntimeWarning, stacklevel=2)
    return result


def _builtin(value: Any) -> Any:
    """Settings often come out of numpy, as from a grid of penalties."""
    if isinstance(value, PathLike):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _is_table(item: Any) -> bool:
    """Rather than a row of one."""
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple)
    return isinstance(item, str | PathLike | Mapping) or len(getattr(item, "shape", ())) == 2


def _given_tables(parts: Sequence[Any], targets: Any, job: Job, settings: Mapping[str, Any]) -> list[Table]:
    if "split" in settings or settings.get("agents", len(parts)) != len(parts):
        raise InputError(f"X is already split among {len(parts)} agents, so leave `agents` and `split` out.")
    targets = [None] * len(parts) if targets is None else targets
    if len(targets) != len(parts):
        raise InputError(f"X has a part for each of {len(parts)} agents, so y must be a list of {len(parts)} too.")
    return [_table(X, y, job, f"X[{index}]") for index, (X, y) in enumerate(zip(parts, targets, strict=True))]


def _table(X: Any, y: Any, job: Job, source: str) -> Table:
    if not isinstance(X, str | PathLike):
        return as_table(X, y, job, source)
    if y is not None:
        raise InputError("A file holds its own target, so leave y out and name that column with `target`.")
    return read_table(Path(X), job)
