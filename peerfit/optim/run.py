"""What the solver drives: a method together with its rule for when to ask for the final check."""

from typing import Literal, NamedTuple, Protocol, TypeAlias, TypeVar

from peerfit.comm.requests import Computation
from peerfit.comm.serialization import Array
from peerfit.optim.check import Finding

# candidate: the iterates seem to have arrived. review: they are slow, and other variables might help.
Status: TypeAlias = Literal["candidate", "review", "diverged", "unbounded"]


class Verdict(NamedTuple):
    """The network's latest word on the run. Estimates are relative, and None until there is one."""

    status: Status | None = None  # None to go on
    distance: float | None = None
    disagreement: float | None = None
    finding: Finding | None = None  # of a method that makes the final check in its own iterations


class RunState(Protocol):
    @property
    def x(self) -> Array: ...
    @property
    def alpha(self) -> float | None: ...
    @property
    def verdict(self) -> Verdict: ...


S = TypeVar("S", bound=RunState)


class Run(Protocol[S]):
    def start(self, x0: Array) -> Computation[S]: ...

    def step(self, state: S) -> Computation[S]: ...

    def point(self, state: S) -> Computation[Array]:
        """The best point so far, with the same bits on every agent."""

    def resume(self, state: S, finding: Finding) -> S:
        """The state to go on from, in the same variables, after a check that failed."""

    def restore(self, saved: object) -> S: ...
