"""EXTRA in batched numpy, at every step of a grid at once, on the problem that peerfit's agents would hold.

Arrays are indexed by output (softmax has one per class), agent, grid step and variable.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.optimize import root

from peerfit.comm.requests import Neighbourhood
from peerfit.config.job import Job
from peerfit.data.design import design
from peerfit.data.schema import schema
from peerfit.data.table import Table
from peerfit.models.glm.losses import make_loss
from peerfit.models.glm.variables import Variables
from peerfit.runtime.in_process import Network, simulate
from peerfit.runtime.tasks import table_task

GRID = range(-7, 4)  # powers of √2, times 1/L; it is widened until the best step is not at an end


def mixing_matrix(neighbourhoods: Sequence[Neighbourhood]) -> np.ndarray:
    mixing = np.zeros((len(neighbourhoods), len(neighbourhoods)))
    for neighbourhood in neighbourhoods:
        mixing[neighbourhood.index, list(neighbourhood.neighbours)] = neighbourhood.weights
    return mixing + np.diag(1 - mixing.sum(axis=1))


class Batch:
    """All agents' shares of a regression, as functions of the move from the starting point."""

    def __init__(self, neighbourhoods: Sequence[Neighbourhood], job: Job, shards: Sequence[Table]) -> None:
        self.neighbourhoods, self.job, self.tasks = neighbourhoods, job, [table_task(job, shard) for shard in shards]
        computations = [
            task.agree(neighbourhood, None) for task, neighbourhood in zip(self.tasks, neighbourhoods, strict=True)
        ]
        agreed = Network(neighbourhoods).run(computations)[0]
        variables = Variables(**agreed["variables"])
        self.mixing = mixing_matrix(neighbourhoods)
        self.start = np.atleast_2d(variables.null_point)
        self.intercept = np.atleast_1d(variables.intercept)
        self.loss = make_loss(job.loss, delta=job.delta, classes=len(schema.classes(agreed["schema"])))

        scale = variables.scale[variables.columns]
        self.to_weights = np.zeros((self.start.shape[1], len(variables.scale)))
        self.to_weights[1:, variables.columns] = (
            np.diag(scale) if variables.mixing is None else variables.mixing.T * scale
        )
        to_intercept = variables.intercept_scale * np.eye(len(self.to_weights), 1)
        self.to_standard = np.hstack([to_intercept, self.to_weights * variables.deviation])
        self.ridge = agreed["l2"] * np.square(self.to_weights).sum(axis=1)
        self.centre, self.deviation = variables.centre, variables.deviation

        owned = [design(shard, agreed["schema"]) for shard in shards]
        longest = max(len(own.target) for own in owned)
        self.rows = np.zeros((len(shards), longest, len(self.to_weights)))  # rows of zeros pad, and add no gradient
        self.y = np.zeros((len(self.start), len(shards), 1, longest))
        for agent, own in enumerate(owned):
            count = len(own.target)
            centred = np.asarray(own.features - variables.centre[None, :])
            self.rows[agent, :count] = to_intercept.T + centred @ self.to_weights.T
            self.y[:, agent, 0, :count] = self.loss.encode(own.target)
        self.columns = self.rows.transpose(0, 2, 1).copy()
        self.rows *= len(shards) / agreed["rows"]

    def gradients(self, moves: np.ndarray) -> np.ndarray:
        z = moves @ self.columns + self.intercept[:, None, None, None]
        return self.loss.slopes(z, self.y) @ self.rows + self.ridge * moves

    def standardized(self, moves: np.ndarray) -> np.ndarray:
        """The coefficients of standardized columns, the intercept first."""
        coefficients = moves @ self.to_standard
        coefficients[..., 0] += self.intercept[:, None, None]
        return coefficients

    def optimum(self) -> np.ndarray:
        """The move to it, by scipy on the pooled gradient."""

        def pooled(move: np.ndarray) -> np.ndarray:
            move = move.reshape(len(self.start), 1, 1, -1)
            centring = move.mean(axis=0) if len(move) > 1 else 0.0  # softmax is blind to a shift of all classes
            return (self.gradients(move).mean(axis=1, keepdims=True) + centring).ravel()

        # scipy's differences are relative, and fail at a variable near 0, as the intercept's is. So it is shifted.
        move = root(lambda shifted: pooled(shifted - 1), np.ones(self.start.size), method="lm", tol=1e-14).x - 1
        if not np.abs(pooled(move)).max() < 1e-10 * np.abs(pooled(0 * move)).max():
            raise SystemExit("The pooled optimum was not found.")
        return move.reshape(len(self.start), 1, 1, -1)

    def greatest_curvature(self, move: np.ndarray) -> float:
        """Of any agent, by finite differences."""
        shifts = 1e-5 * np.eye(move.size).reshape(move.size, len(move), 1, -1).transpose(1, 2, 0, 3)
        hessians = (self.gradients(move + shifts) - self.gradients(move)) / 1e-5
        return float(np.linalg.norm(hessians.transpose(1, 2, 0, 3).reshape(-1, move.size, move.size), 2, (1, 2)).max())

    def iterate(self, steps: np.ndarray) -> Iterator[np.ndarray]:
        """The moves after each iteration."""
        moves = np.zeros((len(self.start), len(self.neighbourhoods), len(steps), self.start.shape[1]))
        correction = np.zeros_like(moves)
        while True:
            mixed = (self.mixing @ moves.reshape(*moves.shape[:2], -1)).reshape(moves.shape)
            moves, correction = (
                mixed - steps[:, None] * self.gradients(moves) - correction,
                correction + (moves - mixed) / 2,
            )
            yield moves

    def check_against_peerfit(self, step: float, iterations: int = 10) -> None:
        job = replace(self.job, method="extra", constants={"alpha": step}, max_iterations=iterations)
        seen = []
        simulate(self.neighbourhoods, job, self.tasks, lambda solvers, _: seen.append([solver.x for solver in solvers]))
        *_, moves = islice(self.iterate(np.array([step])), iterations)
        batched = (moves[:, :, 0].transpose(1, 0, 2) + self.start).reshape(len(self.neighbourhoods), -1)
        if not np.linalg.norm(batched - seen[-1]) <= 1e-8 * np.linalg.norm(batched):
            raise SystemExit("The batched EXTRA differs from peerfit's `extra`.")


@np.errstate(all="ignore")
def best_count(batch: Batch, optimum: np.ndarray, error: float, cap: int) -> int:
    """The iterations that the best step needs to bring the agents' root-mean-square error to `error`, or `cap`."""
    wanted = batch.standardized(optimum)
    enough = error**2 * np.square(wanted).sum() * len(batch.neighbourhoods)
    unit, powers = 1 / batch.greatest_curvature(optimum), GRID
    batch.check_against_peerfit(0.01 * unit)
    for _ in range(10):
        steps = unit * np.sqrt(2) ** np.array(powers)
        for count, moves in enumerate(islice(batch.iterate(steps), cap), 1):  # noqa: B007
            misses = np.nan_to_num(np.square(batch.standardized(moves) - wanted).sum(axis=(0, 1, 3)), nan=np.inf)
            if misses.min() <= enough:
                break
        best = powers[misses.argmin()]
        if best not in (powers[0], powers[-1]):
            return count
        powers = range(best - 3, best + 4)
    raise SystemExit("EXTRA's best step stays at an end of the grid.")
