"""The paper's ridge problem on real agents."""

import contextlib
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.meter import Running
from tests.harness import ENDLESS, Shell

ROOT = Path(__file__).parent.parent
OBJECTIVE = f"{__name__}:read_ridge"


class Ridge:
    """One agent's share, drawn at random."""

    def __init__(self, agent: int, rows: int = 20, columns: int = 500) -> None:
        random = np.random.default_rng(agent)
        self._A, self._b = random.standard_normal((rows, columns)), random.standard_normal(rows)
        self._gamma = 0.1 * (1 + agent % 20)
        self.x0 = np.zeros(columns)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return (self._A @ x - self._b) * (2 / len(self._b)) @ self._A + self._gamma * x


def read_ridge(data: Path) -> Ridge:
    """An --objective. Its data is one row: the agent's number, and the rows and columns to draw."""
    return Ridge(*np.loadtxt(data, delimiter=",", skiprows=1).astype(int).tolist())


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
