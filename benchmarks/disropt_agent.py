"""One MPI process of DISROPT's gradient tracking, for `disropt_race`. It runs in a venv of its own, without peerfit."""

import sys
import time
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from disropt.communicators import MPICommunicator
from disropt.functions import AbstractFunction
from disropt.problems import Problem


class Poisson(AbstractFunction):
    """With its gradient in plain numpy, which is far quicker than DISROPT's own automatic differentiation."""

    def __init__(self, share) -> None:
        self._rows, self._columns, self._y, self._shift = (share[name] for name in ("rows", "columns", "y", "shift"))
        self.input_shape, self.output_shape, self.differentiable = (len(self._columns), 1), (1, 1), True
        super().__init__()

    def subgradient(self, x: np.ndarray) -> np.ndarray:
        return ((np.exp(x.T @ self._columns + self._shift) - self._y) @ self._rows).T


class Delayed(MPICommunicator):
    """All agents send at once and then wait, so a pause before sending is a delay on every link."""

    delay = 0.0

    def neighbors_exchange(self, *arguments, **keywords):
        if self.delay:
            time.sleep(self.delay)
        return super().neighbors_exchange(*arguments, **keywords)


def main(folder: Path, step: float, iterations: int, delay: float) -> None:
    links = Delayed()
    links.delay, share = delay, np.load(folder / f"share-{links.rank}.npz")
    neighbours = share["neighbours"].tolist()
    agent = Agent(neighbours, neighbours, links, in_weights=share["weights"].tolist())
    agent.set_problem(Problem(function := Poisson(share)))
    method, path, times = GradientTracking(agent, np.zeros(function.input_shape)), [], []
    for _ in range(iterations):
        method.iterate_run(stepsize=step)
        path.append(method.x.ravel())
        times.append(time.time())
    np.savez(folder / f"path-{links.rank}.npz", path=path, times=times)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4]))
