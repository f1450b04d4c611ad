"""What every method is made of.

A method is written for one agent. Its state is an immutable tuple of plain data, and that state is the checkpoint.
Each iteration of a gossip method holds at least one `Exchange`, on which the stopping rule's scalars ride.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from peerfit.errors import InputError
from peerfit.methods.oracle import Oracle, Point, Probe
from peerfit.network import Place, Talk
from peerfit.plain import Array, Plain
from peerfit.settings import Settings, did_you_mean


@dataclass(frozen=True, kw_only=True)
class Constants(Settings):
    """A method's constants. One that defaults to None is derived from the curvature probe."""

    @classmethod
    def read(cls, given: Mapping[str, Any], method: str) -> Self:
        known = [declared.name for declared in fields(cls)]
        values = {name.replace("-", "_"): value for name, value in given.items()}
        for name in values:
            if name not in known:
                offer = f"its constants are {', '.join(known)}" if known else "it has none"
                raise InputError(f"{method} has no constant {name!r}: {offer}.{did_you_mean(name, known)}")
        try:
            return cls(**values)
        except InputError as fault:
            raise InputError(f"{method}'s constant {str(fault).removeprefix('--')}") from None

    def require_below(self, name: str, limit: float, *, or_equal: bool = False) -> None:
        value = getattr(self, name)
        if value is not None and (value > limit or (value == limit and not or_equal)):
            raise InputError(f"{name} must be {'at most' if or_equal else 'below'} {limit:g}, not {value:g}.")


class Verdict(NamedTuple):
    """The network's latest word on the run. Estimates are relative, and None until there is one."""

    status: str | None = None  # None to go on; else "converged", "diverged", "unbounded" or "stalled"
    distance: float | None = None
    disagreement: float | None = None
    suspect: bool = False  # whether some agent has a hint that there is no optimum


class Iterate(Protocol):
    """What the state of any gossip method shows."""

    @property
    def x(self) -> Array: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def alpha(self) -> float: ...


C = TypeVar("C", bound=Constants)
S = TypeVar("S", bound=Iterate)


class Gossip(ABC, Generic[C, S]):
    """A method in which each agent keeps its own x and mixes it with its neighbours'."""

    constants_type: type[C]
    state_type: type[S]
    takes_prox: ClassVar[bool] = False

    def __init__(self, place: Place, oracle: Oracle, constants: C) -> None:
        self.place = place
        self.oracle = oracle
        self.constants = constants
        self.weights = np.array(place.weights)

    @abstractmethod
    def start(self, at: Point, probe: Probe) -> S:
        """The state before iteration 0, given the largest values that any agent's probe found, which are above 0."""

    @abstractmethod
    def step(self, state: S, k: int) -> Talk[S]:
        """Iteration k, counted from 0."""

    def laplacian(self, own: Array, theirs: Array) -> Array:
        """This agent's row of (I − W̃)X. Subtracting first keeps it exactly 0 at consensus, so duals do not drift."""
        row: Array = self.weights.dot(own - theirs)
        return row


class Run(Protocol):
    """A method with its stopping rule: what a solver drives. Its states also have `x`, `alpha` and `verdict`."""

    def start(self, x0: Array) -> Talk[Any]: ...
    def step(self, state: Any) -> Talk[Any]: ...
    def restore(self, saved: Plain) -> Any: ...

    def finish(self, state: Any) -> Talk[Array]:
        """The answer, with the same bits on every agent."""
