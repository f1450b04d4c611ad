"""The seam between what is fitted and the methods that fit it.

The network minimizes (1/m) Σ f_i(x) + g(x) over its m agents. Each agent brings a `Task`. Through it the agents first
agree on their variables; each then holds a `Problem`, which is all that a method sees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from peerfit.comm.requests import Computation, Neighbourhood
from peerfit.comm.serialization import Array, Plain


@dataclass(frozen=True)
class Penalty:
    """g(x) = Σ l1_j |x_j|, with x_j ≥ 0 wherever `nonnegative` is set. The same on every agent."""

    l1: Array
    nonnegative: NDArray[np.bool_]

    def prox(self, x: Array, step: float | Array) -> Array:
        """argmin over u of step·g(u) + ‖u − x‖²/2."""
        threshold = step * self.l1
        return np.maximum(x - threshold, 0.0) + np.where(self.nonnegative, 0.0, np.minimum(x + threshold, 0.0))


class RecessionCheck(Protocol):
    """The means to prove that a problem has no optimum, because its loss falls for ever along some direction."""

    def suspected(self, x: Array) -> bool:
        """A local hint that costs one gradient. While no agent suspects, `prove` would find nothing."""

    def prove(self, x: Array) -> Computation[str | None]:
        """A few AllReduces, each agent at its own x. All get the same sentence for the user, or all get None."""


@dataclass(frozen=True)
class Problem:
    """One agent's f_i, in the variables that the agents agreed on."""

    x0: Array
    gradient: Callable[[Array], Array]
    penalty: Penalty | None = None
    value: Callable[[Array], float] | None = None  # only line searches need it
    hessian: Callable[[Array], Array] | None = None  # only where the user lets a full matrix be shared
    recession: RecessionCheck | None = None  # only where there may be no optimum; then on every agent
    # At least 1: how many times larger a small relative error near x may be in the model that the user reads.
    magnification: Callable[[Array], float] | None = None


class Task(Protocol):
    """What one agent brings to a run: its rows and a loss, or a gradient of its own."""

    def agree(self, neighbourhood: Neighbourhood, warm_start: Plain | None) -> Computation[Plain]:
        """Settle the variables with the other agents. The result is checkpointed and passed to the methods below.

        `warm_start` is what `model` gave this agent before the membership changed. A newcomer has none.
        """

    def problem(self, agreed: Plain) -> Problem: ...

    def model(self, agreed: Plain, x: Array) -> Plain:
        """The point x in the user's own units: the JSON document that `model.json` holds."""

    def score(self, agreed: Plain, x: Array) -> dict[str, float]:
        """Totals over this agent's rows at x, from which the run's summary is pooled."""

    def notices(self, agreed: Plain) -> list[str]:
        """What the user should know of the set-up, such as rows left out. The same on every agent."""
