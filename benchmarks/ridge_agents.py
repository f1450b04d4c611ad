"""The paper's ridge problem on real agents."""

import contextlib
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.meter import Running
from peerfit_coordinator.demo import DATA, TARGET
from tests.harness import ENDLESS, Shell

ROOT = Path(__file__).parent.parent
OBJECTIVE = "benchmarks.ridge:read_ridge"
FIT_DEMO_DATA = ("fit", DATA, "--loss", "poisson", "--target", TARGET)


@contextlib.contextmanager
def scratch_shell() -> Iterator[Shell]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Shell(folder)) as shell:
        yield shell


@contextlib.contextmanager
def ridge_running(
    *flags: object, method: str = "adolf-local", agents: int = 20, rows: int = 20, columns: int = 500, warm_up: int = 20
) -> Iterator[Running]:
    """A run that has got through `warm_up` iterations, and never converges. The coordinator's is the first pid."""
    with scratch_shell() as shell:
        shares = "".join(f"{agent},{rows},{columns}\n" for agent in range(agents))
        (shell.folder / "ridge.csv").write_text(f"agent,rows,columns\n{shares}")
        problem = ("ridge.csv", "--objective", OBJECTIVE, "--agents", agents, "--split", "contiguous")
        run = shell.peerfit(
            "fit", *problem, *ENDLESS, "--method", method, "--out", "out", *flags, env={"PYTHONPATH": str(ROOT)}
        )
        try:
            run.reaches(warm_up)
            pids = [run.process.pid, *(shell.pid("out", agent) for agent in range(agents))]
            yield Running(pids, lambda: run.snapshot()["exchanges"])
        finally:
            run.send(signal.SIGINT).wait(3)
