"""One agent's whole run, in stages: the set-up, each iteration, and the finish. Both runtimes drive it.

A stage changes the solver only as it returns, so `save` is valid at any moment, and a solver restored from it and fed
the same messages gives the same bits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from peerfit.errors import InputError
from peerfit.job import Job
from peerfit.methods.adolf import Adolf
from peerfit.methods.adolf_edge import AdolfEdge
from peerfit.methods.adolf_local import AdolfLocal
from peerfit.methods.base import Gossip, Run
from peerfit.methods.datos import Datos, DatosLocal
from peerfit.methods.extra import Extra
from peerfit.methods.oracle import Oracle
from peerfit.network import Place, Talk
from peerfit.plain import Array, Plain, is_finite
from peerfit.problem import Task
from peerfit.stopping import Checked

_VERSION = 1
_GOSSIP: dict[str, type[Gossip[Any, Any]]] = {
    "adolf": Adolf,
    "adolf-local": AdolfLocal,
    "adolf-edge": AdolfEdge,
    "extra": Extra,
    "datos": Datos,
    "datos-local": DatosLocal,
}


class Progress(NamedTuple):
    iteration: int
    step: float | None
    distance: float | None  # to the optimum: the network's latest relative estimate
    disagreement: float | None  # between neighbours, likewise


class Outcome(NamedTuple):
    status: str  # "converged", "max-iterations" or "diverged"
    iterations: int
    model: Plain  # the same bits on every agent
    score: dict[str, float]
    notices: list[str]


def method_name(job: Job) -> str:
    return "adolf-edge" if job.method in ("auto", "adolf-fast") else job.method


def check_job(job: Job) -> None:
    """Refuse what can be known to fail before any agent starts."""
    _prepare(method_name(job), job, penalized=job.l1 > 0 or job.nonnegative)


def _prepare(name: str, job: Job, penalized: bool) -> Callable[[Place, Oracle], Run]:
    method = _GOSSIP[name]
    constants = method.constants_type.read(job.constants, name)
    if penalized and not method.takes_prox:
        raise InputError(
            f"{name} cannot take the proximal step that --l1 and --nonnegative need: use adolf-fast or adolf-edge."
        )
    return lambda place, oracle: Checked(method(place, oracle, constants), place, job.tol)


class Solver:
    def __init__(
        self, place: Place, job: Job, task: Task, warm_start: Plain | None = None, saved: Plain | None = None
    ) -> None:
        self.place = place
        self.outcome: Outcome | None = None
        self._job = job
        self._task = task
        self._warm_start = warm_start
        self._method = method_name(job)
        self._limit = job.max_iterations
        self._iteration = 0
        self._agreed: Plain = None
        self._run: Run | None = None
        self._state: Any = None
        if saved is not None:
            self._restore(saved)

    @property
    def x(self) -> Array | None:
        """This agent's iterate, in the variables that the agents agreed on. None before the set-up is done."""
        return None if self._state is None else self._state.x

    @property
    def progress(self) -> Progress:
        if self._state is None:
            return Progress(0, None, None, None)
        verdict = self._state.verdict
        return Progress(self._iteration, self._state.alpha, verdict.distance, verdict.disagreement)

    def advance(self) -> Talk[None]:
        """The next stage."""
        if self._run is None:
            agreed = yield from self._task.agree(self.place, self._warm_start)
            run, x0 = self._open(self._method, agreed)
            self._state = yield from run.start(x0)
            self._agreed, self._run = agreed, run
        elif self._state.verdict.status is None and self._iteration < self._limit:
            self._state = yield from self._run.step(self._state)
            self._iteration += 1
        else:
            self.outcome = self._conclude((yield from self._run.finish(self._state)))

    def stop(self) -> None:
        """Make the next stage the finish. Every agent must be told between the same two stages."""
        self._limit = self._iteration

    def model(self) -> Plain | None:
        return None if self._state is None else self._task.model(self._agreed, self._state.x)

    def save(self) -> Plain:
        """The state after the last completed stage. It shares its arrays, which nothing changes."""
        return {
            "version": _VERSION,
            "method": self._method,
            "iteration": self._iteration,
            "warm_start": self._warm_start if self._state is None else None,
            "agreed": self._agreed,
            "state": self._state,
            "outcome": self.outcome,
        }

    def _restore(self, saved: Plain) -> None:
        if saved["version"] > _VERSION:
            raise InputError("This checkpoint was written by a newer peerfit: upgrade, or start the run afresh.")
        self._method, self._iteration, self._agreed = saved["method"], saved["iteration"], saved["agreed"]
        self._warm_start = saved["warm_start"]
        if saved["state"] is not None:
            self._run, _ = self._open(self._method, self._agreed)
            self._state = self._run.restore(saved["state"])
        if saved["outcome"] is not None:
            self.outcome = Outcome(*saved["outcome"])

    def _open(self, method: str, agreed: Plain) -> tuple[Run, Array]:
        problem = self._task.problem(agreed)
        make = _prepare(method, self._job, penalized=problem.penalty is not None)
        return make(self.place, Oracle(problem, self.place.name)), problem.x0

    def _conclude(self, x: Array) -> Outcome:
        status = self._state.verdict.status or "max-iterations"
        notices = list(self._task.notices(self._agreed))
        if self._method.startswith("datos"):
            notices.append(f"{self._method} is a reconstruction, and may differ from its authors' method.")
        score = self._task.score(self._agreed, x)
        model = self._task.model(self._agreed, x)
        return Outcome(status, self._iteration, model, score if is_finite(score) else {}, notices)
