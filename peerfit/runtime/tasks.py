"""What an agent brings to a run, made from its command line: a table and a loss, or an objective of its own."""

import hashlib
from pathlib import Path

from peerfit.config.job import Job
from peerfit.config.site import Site
from peerfit.data.files import read_site_table
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.models.glm.task import RegressionTask
from peerfit.models.objective import ObjectiveTask, load_objective
from peerfit.optim.task import Task


def load_task(job: Job, data: Path | None, objective: str | None, site: Site | None = None) -> tuple[Task, str]:
    """An agent's task, and a fingerprint of its data and of its objective's name."""
    if site is not None and ":" in job.method and job.method != site.method:
        raise InputError(
            f"The job's method is {job.method}, and an agent runs only code that its own command line names. "
            f"To allow it, start this agent with --method {job.method}."
        )
    if objective is not None:
        if job.loss is not None:
            raise InputError(f"Give either --loss {job.loss} or --objective {objective}, not both.")
        fingerprint = _fingerprint(objective, data)
        return ObjectiveTask(job, load_objective(objective, data), objective), fingerprint
    if job.loss is None:
        raise InputError("The job names no --loss, and this agent has no --objective; give one of them.")
    if data is None:
        raise InputError(f"--loss {job.loss} needs rows to fit; give this agent its file with --data.")
    table = read_site_table(data, job, site or Site())
    return table_task(job, table), table.fingerprint()


def table_task(job: Job, table: Table) -> Task:
    return RegressionTask(job, table)


def _fingerprint(objective: str, data: Path | None) -> str:
    """An objective's data may be a file of any format, or a folder."""
    digest = hashlib.sha256(objective.encode())
    if data is not None:
        for path in sorted(filter(Path.is_file, data.rglob("*"))) if data.is_dir() else [data]:
            try:
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
            except OSError as error:
                raise InputError(f"{path} cannot be read: {error.strerror}. Check --data.") from error
    return digest.hexdigest()
