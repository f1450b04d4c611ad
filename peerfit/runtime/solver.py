"""One agent's whole run, in stages: the set-up, each iteration, a hand-over if the method stalls, and the finish.

A stage changes the solver only as it returns, so `save` is valid at any moment, and a solver restored from it and fed
the same messages gives the same bits.
"""

from typing import Any, NamedTuple, TypeAlias

from peerfit.comm.requests import Computation, Neighbourhood
from peerfit.comm.serialization import Array, Plain, is_finite
from peerfit.config.job import Job
from peerfit.errors import InputError
from peerfit.optim.methods.base import Gossip
from peerfit.optim.methods.registry import find_method, method_name
from peerfit.optim.methods.tree_newton import TreeNewton
from peerfit.optim.oracle import Oracle
from peerfit.optim.problem import Problem, Task
from peerfit.optim.run import Run
from peerfit.optim.stopping import Checked

SolverState: TypeAlias = Plain

EARLY_ITERATIONS = 64  # a runtime reports the progress of each of these, or a short run would have no curve
_VERSION = 1
_FIRST_PROOF = 16  # the iteration at which to first look for proof that there is no optimum; then at each doubling
_FALLBACK = "adolf-edge"
_UNBOUNDED = "There seems to be no optimum: the objective flattens as x grows. Add a penalty, such as --l2 0.001."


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
    distance: float | None = None  # from the optimum, as the final check measured it
    cause: str | None = None  # why the run did not converge, in sentences for the user
    pooled: dict[str, float] | None = None  # the totals of `score` over all agents


def _disprove(problem: Problem, state: Any) -> Computation[str | None]:
    """A sentence, if the agents can prove that there is no optimum. It costs nothing while none of them suspects so."""
    if problem.recession is None or not state.verdict.suspect:
        return None
    return (yield from problem.recession.prove(state.x))


class Solver:
    def __init__(
        self,
        neighbourhood: Neighbourhood,
        job: Job,
        task: Task,
        warm_start: Plain | None = None,
        saved: Plain | None = None,
    ) -> None:
        self.neighbourhood = neighbourhood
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

    def advance(self) -> Computation[None]:
        """The next stage."""
        if self._problem is None or self._run is None:
            agreed = yield from self._task.agree(self.neighbourhood, self._warm_start)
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
        kind, oracle = find_method(method), Oracle(problem, self.neighbourhood.name)
        constants = kind.constants_type.read(self._job.constants if method == method_name(self._job) else {}, method)
        if issubclass(kind, Gossip):
            return Checked(kind(self.neighbourhood, oracle, constants), self.neighbourhood, self._job.tol)
        return TreeNewton(self.neighbourhood, oracle, constants, self._job.tol)

    def _conclude(self, x: Array, no_optimum: str | None) -> Outcome:
        status, notices = self._state.verdict.status, list(self._task.notices(self._agreed))
        if no_optimum or status == "unbounded":
            status = "diverged"
            notices.append(no_optimum or _UNBOUNDED)
        elif status in (None, "stalled"):
            status = "max-iterations"
        if find_method(self._method) is not find_method(method_name(self._job)):
            notices.append(f"{method_name(self._job)} stalled, so {self._method} took over.")
        if caveat := find_method(self._method).caveat:
            notices.append(caveat)
        score = self._task.score(self._agreed, x)
        model = self._task.model(self._agreed, x)
        return Outcome(status, self._iteration, model, score if is_finite(score) else {}, notices)
