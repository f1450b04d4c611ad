"""A local run on the in-process runtime, shown and kept as any other."""

import signal
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from peerfit import graphs
from peerfit.data.shards import write_text
from peerfit.data.table import Table
from peerfit.errors import PeerfitError
from peerfit.job import Job
from peerfit.problem import Task
from peerfit.sim import Traffic, simulate
from peerfit.solver import EARLY_ITERATIONS, Solver
from peerfit.tasks import load_task, table_task
from peerfit_coordinator.ending import Ending
from peerfit_coordinator.stage import Stage
from peerfit_coordinator.watch.board import Board, Reading

_REPORT_EVERY = 0.25


def run_in_process(job: Job, shares: Sequence[Table], objective: str | None, stage: Stage) -> None:
    graph = graphs.build(job.graph, len(shares), job.seed)
    places = graphs.places(graph)
    stage.board.set_graph(0, [place.name for place in places], [(str(one), str(other)) for one, other in graph.edges])
    watch = _Watch(stage.board)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            tasks = [_task(job, share, objective, Path(scratch, str(agent))) for agent, share in enumerate(shares)]
            outcomes, _ = simulate(places, job, tasks, watch)
        ending = Ending.finished({place.name: outcome for place, outcome in zip(places, outcomes, strict=True)})
    except PeerfitError as error:
        ending = Ending.from_error(error)
    except KeyboardInterrupt:
        ending = Ending.interrupted("")
    ending.agents, ending.counters = len(places), watch.counters
    stage.keep(ending)


def _task(job: Job, share: Table, objective: str | None, scratch: Path) -> Task:
    return table_task(job, share) if objective is None else load_task(job, write_text(share, scratch), objective)[0]


class _Watch:
    def __init__(self, board: Board) -> None:
        self.counters: dict[str, int] = {}
        self._board = board
        self._due = 0.0

    def __call__(self, solvers: Sequence[Solver], traffic: Traffic) -> None:
        iteration, finished = solvers[0].progress.iteration, solvers[0].outcome is not None
        self.counters = {"iterations": iteration, **traffic._asdict()}
        if not finished and iteration > EARLY_ITERATIONS and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REPORT_EVERY
        for solver in solvers:
            # Traffic is counted for the whole network, and shown in equal parts.
            reading = Reading(
                name=solver.place.name,
                phase="finished" if finished else "iterating",
                round=traffic.exchanges,
                exchanges=traffic.exchanges,
                messages=traffic.messages // len(solvers),
                bytes=traffic.bytes // len(solvers),
                **solver.progress._asdict(),
            )
            self._board.observe(reading)
