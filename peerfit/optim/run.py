"""What a solver drives."""

from typing import Any, NamedTuple, Protocol

from peerfit.comm.requests import Computation
from peerfit.comm.serialization import Array, Plain


class Verdict(NamedTuple):
    """The network's latest word on the run. Estimates are relative, and None until there is one."""

    status: str | None = None  # None to go on; else "converged", "diverged", "unbounded" or "stalled"
    distance: float | None = None
    disagreement: float | None = None
    suspect: bool = False  # whether some agent has a hint that there is no optimum


class Run(Protocol):
    """A method with its stopping rule: what a solver drives. Its states also have `x`, `alpha` and `verdict`."""

    def start(self, x0: Array) -> Computation[Any]: ...
    def step(self, state: Any) -> Computation[Any]: ...
    def restore(self, saved: Plain) -> Any: ...

    def finish(self, state: Any) -> Computation[Array]:
        """The answer, with the same bits on every agent."""
