"""The paper's ridge problem on real agents, and what Linux says that they cost."""

import contextlib
import csv
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tests.harness import Command, Shell

ROOT = Path(__file__).parent.parent


class Ridge:
    """An --objective. Its data is one row: the agent's number, and the rows and columns to draw."""

    def __init__(self, data: Path) -> None:
        agent, rows, columns = np.loadtxt(data, delimiter=",", skiprows=1).astype(int)
        random = np.random.default_rng(agent)
        self._A, self._b = random.standard_normal((rows, columns)), random.standard_normal(rows)
        self._gamma = 0.1 * (1 + agent % 20)
        self.x0 = np.zeros(columns)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return (self._A @ x - self._b) * (2 / len(self._b)) @ self._A + self._gamma * x


@contextlib.contextmanager
def scratch_shell() -> Iterator[Shell]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Shell(folder)) as shell:
        yield shell


def start_ridge(
    shell: Shell, iterations: int, *flags: object, agents: int = 20, rows: int = 20, columns: int = 500
) -> Command:
    """Run that many iterations of adolf-edge, which takes one exchange for each, into the folder `out`."""
    (shell.folder / "ridge.csv").write_text(
        "agent,rows,columns\n" + "".join(f"{n},{rows},{columns}\n" for n in range(agents))
    )
    problem = ("ridge.csv", "--objective", f"{__name__}:Ridge", "--agents", agents, "--split", "contiguous")
    method = ("--method", "adolf-edge", "--tol", 0, "--max-iterations", iterations)
    output = ("--json", "--out", "out", "--overwrite")
    return shell.peerfit("fit", *problem, *method, *output, *flags, env={"PYTHONPATH": str(ROOT)})


def cpu_per_exchange(iterations: int, *flags: object, **size: int) -> float:
    """Seconds of CPU, in all processes, that a run spends on each exchange more than a very short run does."""

    def cost(count: int) -> tuple[float, int]:
        with scratch_shell() as shell:
            before = _cpu_of_children()
            run = start_ridge(shell, count, *flags, **size)
            run.process.wait()
            return _cpu_of_children() - before, run.summary(3)["exchanges"]

    (short, few), (long, many) = cost(2), cost(iterations)
    return (long - short) / (many - few)


def seconds_per_exchange(out: Path) -> float:
    """The slope of time over exchanges, in the second half of a finished run."""
    with (out / "metrics.csv").open() as file:
        points = np.array([(float(row["exchanges"]), float(row["seconds"])) for row in csv.DictReader(file)])
    late = points[(points[:, 0] > points[-1, 0] / 2) & (points[:, 0] < points[-1, 0])]
    return float(np.polyfit(late[:, 0], late[:, 1], 1)[0])


def resident_mib(pid: int, measure: str = "VmRSS") -> float:
    """Pages that forked agents share count in full for each. VmHWM is the peak."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status[measure].split()[0]) / 1024


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
