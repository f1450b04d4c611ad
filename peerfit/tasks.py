"""What an agent brings to a run, made from its command line: a table and a loss, or an objective of its own."""

import hashlib
from pathlib import Path

from peerfit.data.files import read_table
from peerfit.data.table import Table
from peerfit.errors import InputError
from peerfit.job import Job
from peerfit.objective import ObjectiveTask, load_objective
from peerfit.problem import Task
from peerfit.regression.task import RegressionTask


def load_task(job: Job, data: Path | None, objective: str | None) -> tuple[Task, str]:
    """An agent's task, and a fingerprint of its data and of its objective's name."""
    if objective is not None:
        if job.loss is not None:
            raise InputError(f"Give either --loss {job.loss} or --objective {objective}, not both.")
        fingerprint = _fingerprint(objective, data)
        return ObjectiveTask(job, load_objective(objective, data), objective), fingerprint
    if job.loss is None:
        raise InputError("The job names no --loss, and this agent has no --objective; give one of them.")
    if data is None:
        raise InputError(f"--loss {job.loss} needs rows to fit; give this agent its file with --data.")
    table = read_table(data, job)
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
            except OSError as fault:
                raise InputError(f"{path} cannot be read: {fault.strerror}. Check --data.") from fault
    return digest.hexdigest()
