"""What an agent's computation may ask of the network.

A `Computation` is a generator: it yields a request and is sent the answer. It does no I/O, reads no clock and
draws no unseeded randomness, so feeding it the same answers again gives the same bits; crash recovery rests on that.

- Every agent yields the same kind of request in the same order. Each request is one *round*.
- Whatever is sent is finite. A runtime ends the run as diverged rather than send a NaN or an infinity.
- Nothing that was yielded or received is changed in place afterwards: the in-process runtime shares it among agents.
- A choice that all agents must make alike is made from the answer to an `AllReduce`, never from local arithmetic: two
  processors need not round alike.
"""

from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from peerfit.comm.serialization import Array, Plain, encode, is_finite
from peerfit.errors import DivergedError


@dataclass(frozen=True)
class Neighbourhood:
    """One agent's view of the graph and of its spanning tree. Agents are numbered from 0."""

    name: str
    index: int
    size: int  # agents in the network
    neighbours: tuple[int, ...]  # ascending
    weights: tuple[float, ...]  # Metropolis weight of each neighbour
    parent: int | None  # None at the root
    children: tuple[int, ...]  # ascending
    depth: int  # hops from the root
    height: int  # the greatest depth in the tree
    spectral_gap: float = 1.0  # 1 − λ₂ of the Metropolis matrix
    mean_weight: float = 0.5  # that an agent gives to all its neighbours together


class Exchange(NamedTuple):
    """Send one vector to every neighbour. All agents' vectors have the same length.

    The answer is a C-ordered matrix with a row for each of `Neighbourhood.neighbours`, in that order.
    """

    vector: Array


class AllReduce(NamedTuple):
    """Merge every agent's value up the spanning tree, and send one answer down it. By default, a network-wide sum.

    Each agent folds its children's values into its own, in order. The root alone calls `decide` on the total, and every
    agent, the root too, is handed the same bits of what that returns.
    """

    value: Plain
    merge: Callable[[Plain, Plain], Plain] = np.add
    decide: Callable[[Plain], Plain] | None = None

    def reduce(self, from_children: Iterable[Plain]) -> Plain:
        """The value for this agent's whole subtree."""
        total = self.value
        for value in from_children:
            total = self.merge(total, value)
        return require_finite(total)

    def answer(self, total: Plain) -> bytes:
        """The encoded answer, at the root."""
        return encode(total if self.decide is None else require_finite(self.decide(total)))


T = TypeVar("T")
Request: TypeAlias = Exchange | AllReduce
Computation: TypeAlias = Generator[Request, Any, T]


def require_finite(value: T) -> T:
    if not is_finite(value):
        raise DivergedError("The run diverged: its iterates are no longer finite.")
    return value


def hops(request: Request, neighbourhood: Neighbourhood) -> int:
    """The communication steps in sequence that a request takes: its cost in exchanges."""
    return 2 * neighbourhood.height if isinstance(request, AllReduce) else min(neighbourhood.height, 1)
