"""One agent's whole run, in stages: the set-up, each iteration, a hand-over if the method stalls, and the finish.

A stage changes the solver only as it returns, so `save` is valid at any moment, and a solver restored from it and fed
the same messages gives the same bits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from peerfit.errors import InputError
from peerfit.job import Job
from peerfit.methods.adolf import Adolf
from peerfit.methods.adolf_edge import AdolfEdge
from peerfit.methods.adolf_fast import AdolfFast, FastConstants
from peerfit.methods.adolf_local import AdolfLocal
from peerfit.methods.base import Gossip, Run
from peerfit.methods.datos import Datos, DatosLocal
from peerfit.methods.extra import Extra
from peerfit.methods.oracle import Oracle
from peerfit.network import Place, Talk
from peerfit.plain import Array, Plain, is_finite
from peerfit.problem import Problem, Task
from peerfit.stopping import Checked

EARLY_ITERATIONS = 64  # a runtime reports the progress of each of these, or a short run would have no curve
_VERSION = 1
_FIRST_PROOF = 16  # the iteration at which to first look for proof that there is no optimum; then at each doubling
_FALLBACK = "adolf-edge"
_UNBOUNDED = "There seems to be no optimum: the objective flattens as x grows. Add a penalty, such as --l2 0.001."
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
    return "adolf-fast" if job.method == "auto" else job.method


def check_job(job: Job) -> None:
    """Refuse what can be known to fail before any agent starts."""
    _prepare(method_name(job), job, penalized=job.l1 > 0 or job.nonnegative)


def _prepare(name: str, job: Job, penalized: bool) -> Callable[[Place, Oracle], Run]:
    given = job.constants if name == method_name(job) else {}
    if name == "adolf-fast":
        fast = FastConstants.read(given, name)
        return lambda place, oracle: AdolfFast(place, oracle, fast, job.tol)
    method = _GOSSIP[name]
    constants = method.constants_type.read(given, name)
    if penalized and not method.takes_prox:
        raise InputError(
            f"{name} cannot take the proximal step that --l1 and --nonnegative need: use adolf-fast or adolf-edge."
        )
    return lambda place, oracle: Checked(method(place, oracle, constants), place, job.tol)


def _disprove(problem: Problem, state: Any) -> Talk[str | None]:
    """A sentence, if the agents can prove that there is no optimum. It costs nothing while none of them suspects so."""
    if problem.escape is None or not state.verdict.suspect:
        return None
    return (yield from problem.escape.prove(state.x))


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
        self._no_optimum: str | None = None  # the sentence that says so
        self._problem: Problem | None = None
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
        if self._problem is None or self._run is None:
            agreed = yield from self._task.agree(self.place, self._warm_start)
            problem = self._task.problem(agreed)
            run = self._open(self._method, problem)
            self._state = yield from run.start(problem.x0)
            self._agreed, self._problem, self._run = agreed, problem, run
        elif self._no_optimum or self._iteration >= self._limit or self._state.verdict.status not in (None, "stalled"):
            x = yield from self._run.finish(self._state)
            self.outcome = self._conclude(x, self._no_optimum or (yield from _disprove(self._problem, self._state)))
        elif self._state.verdict.status == "stalled":
            run = self._open(_FALLBACK, self._problem)
            self._state = yield from run.start(self._state.x)
            self._method, self._run = _FALLBACK, run
        else:
            state = yield from self._run.step(self._state)
            iteration = self._iteration + 1
            if iteration >= _FIRST_PROOF and iteration.bit_count() == 1:
                self._no_optimum = yield from _disprove(self._problem, state)
            self._state, self._iteration = state, iteration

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
            "no_optimum": self._no_optimum,
            "state": self._state,
            "outcome": self.outcome,
        }

    def _restore(self, saved: Plain) -> None:
        if saved["version"] > _VERSION:
            raise InputError("This checkpoint was written by a newer peerfit: upgrade, or start the run afresh.")
        self._method, self._iteration, self._agreed = saved["method"], saved["iteration"], saved["agreed"]
        self._warm_start, self._no_optimum = saved["warm_start"], saved["no_optimum"]
        if saved["state"] is not None:
            self._problem = self._task.problem(self._agreed)
            self._run = self._open(self._method, self._problem)
            self._state = self._run.restore(saved["state"])
        if saved["outcome"] is not None:
            self.outcome = Outcome(*saved["outcome"])

    def _open(self, method: str, problem: Problem) -> Run:
        make = _prepare(method, self._job, penalized=problem.penalty is not None)
        return make(self.place, Oracle(problem, self.place.name))

    def _conclude(self, x: Array, no_optimum: str | None) -> Outcome:
        status, notices = self._state.verdict.status, list(self._task.notices(self._agreed))
        if no_optimum or status == "unbounded":
            status = "diverged"
            notices.append(no_optimum or _UNBOUNDED)
        elif status in (None, "stalled"):
            status = "max-iterations"
        if self._method != method_name(self._job):
            notices.append(f"{method_name(self._job)} stalled, so {self._method} took over.")
        if self._method.startswith("datos"):
            notices.append(f"{self._method} is a reconstruction, and may differ from its authors' method.")
        score = self._task.score(self._agreed, x)
        model = self._task.model(self._agreed, x)
        return Outcome(status, self._iteration, model, score if is_finite(score) else {}, notices)
