"""What the user asked for: the job that the variables describe, and the data file, split as `peerfit fit` splits it."""

import contextlib
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import click

from peerfit.comm import graphs
from peerfit.config.job import Job
from peerfit.data.files import read_table
from peerfit.data.shards import write_shard
from peerfit.errors import InputError
from peerfit.runtime.jobs import deal
from peerfit_coordinator import demo
from peerfit_coordinator.cli import coordinate
from peerfit_coordinator.cli.flags import make_job
from peerfit_coordinator.local.loss_advice import advise_loss

from .variables import flags_from


class Request(NamedTuple):
    flags: list[str]  # for `peerfit coordinate`
    shards: list[bytes]


def read_request(environment: Mapping[str, str], mounts: Path, scratch: Path) -> Request:
    """The file is judged whole, so whatever is wrong with it is refused once, before any agent starts."""
    flags = flags_from(environment)
    if graph := environment.get("PEERFIT_GRAPH_FILE"):
        flags.append(f"--graph={_link(mounts / 'graph', graph, scratch)}")
    if own_data := environment.get("PEERFIT_DATA"):
        data = _link(mounts / "data", own_data, scratch)
    else:
        data, given = demo.DATA, _parse(flags)
        target = [] if given["formula"] else [f"--target={demo.TARGET}"]
        flags = ["--loss=poisson", "--method=adolf-local", *target, *flags]  # of two uses of a flag, the last holds
    job = make_job(_parse(flags))
    shards = _split(data, job)
    if len(shards) != int(environment["PEERFIT_AGENTS"]):
        raise InputError(f"The rows are split among {len(shards)} agents. Set --agents {len(shards)}.")
    if not graph:  # a file may use the agents' names, which are not known yet
        graphs.build(job.graph, job.agents, job.seed)
    return Request(flags, shards)


def _parse(flags: list[str]) -> Mapping[str, object]:
    try:
        return coordinate.command.make_context("coordinate", list(flags)).params
    except click.UsageError as error:
        raise InputError(re.sub(r"'(--[\w-]+)'", r"\1", error.format_message())) from None


def _link(mounted: Path, typed: str, scratch: Path) -> Path:
    """Give a mounted file the name that it has on the host, for its suffix and for the messages that cite it."""
    if not os.access(mounted, os.R_OK):
        raise InputError(f"The container's user cannot read {typed}. Allow it with chmod a+r.")
    link = scratch / mounted.name / Path(typed).name
    link.parent.mkdir()
    link.symlink_to(mounted)
    return link


def _split(data: Path, job: Job) -> list[bytes]:
    with contextlib.chdir(data.parent):
        table = read_table(Path(data.name), job)
    if job.loss is None:
        raise InputError(
            re.sub(r"; or give an --objective[^.]*", "", advise_loss(table, job))
        )  # it is not in the image
    shares = deal(table, job)
    shards = []
    with tempfile.TemporaryDirectory() as folder:
        for share in shares:
            write_shard(share, Path(folder, "shard"))
            shards.append(Path(folder, "shard").read_bytes())
    return shards
