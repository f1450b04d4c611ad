"""When a gossip method stops: a rule whose scalars ride on the method's own exchanges.

A check takes 1 + 2·height iterations and no exchange of its own. In the first, each agent appends its x, to see how far
its neighbours are. Sums then climb the tree a hop an iteration, the root judges them, and its verdict comes down the
same way, so that all agents stop in the same iteration.

The distance left is the speed of the iterates times the time that they will keep moving. Time is counted in summed
steps, so a step that collapses does not pass for convergence.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from peerfit.comm.requests import AllReduce, Computation, Exchange, Neighbourhood, require_finite
from peerfit.comm.serialization import Array, Plain
from peerfit.optim.accuracy import BLOW_UP, HIDDEN_CONDITION, relative
from peerfit.optim.methods.base import Gossip
from peerfit.optim.oracle import EPSILON, Probe, norm
from peerfit.optim.run import Verdict

_WORST_CONDITION = 1e9  # assumed when the speed does not fall at all
_LEAST_WINDOW = 20
_STATUSES = (None, "converged", "diverged")


class Sums(NamedTuple):
    """What climbs the tree: four squares, and two plain numbers."""

    speed: float  # the move since the last check, over the steps taken
    apart: float  # from the neighbours
    size: float
    gradient: float
    step: float  # the mean since the last check
    suspects: float  # that there is no optimum


class Finding(NamedTuple):
    """What comes down the tree, and what the root judges the next check against."""

    reach: float  # the length of x⁰, or of a first move
    step: float  # the longest mean step so far
    speed: float = 0.0
    estimate: float = BLOW_UP
    distance: float = BLOW_UP
    disagreement: float = 0.0
    status: float = 0.0  # an index into _STATUSES
    suspects: float = 0.0


def judge(sums: Sums, last: Finding, window: int, magnification: float, tol: float) -> Finding:
    """The finding on a window of iterations, from the agents' mean `sums`."""
    speed, apart, size, gradient = (math.sqrt(square) for square in sums[:4])
    if not sums.step:  # it has shrunk until it underflowed
        return last
    step = max(last.step, sums.step)
    rounding = EPSILON * (size + sums.step * gradient)
    if speed * sums.step <= 4 * rounding:  # at rest, unless the step is too short to move x at all
        left = 100 * rounding * step / sums.step
        size = max(size, sums.step * gradient)  # rounding hides any x smaller than the agents' pulls on it
    else:
        decay = math.log(last.speed / speed) / (window * sums.step) if last.speed > speed else 0.0
        left = speed / min(max(decay, 1 / (_WORST_CONDITION * step)), 1 / (HIDDEN_CONDITION * step))
    estimate = magnification * relative(left + apart, size, last.reach)
    distance = max(estimate, last.estimate)  # one window can catch an oscillation at its turn
    status = "diverged" if size > BLOW_UP * last.reach > 0 else "converged" if distance < tol else None
    disagreement = relative(apart, size, last.reach)
    return Finding(last.reach, step, speed, estimate, distance, disagreement, _STATUSES.index(status), sums.suspects)


class Check(NamedTuple):
    """One agent's part in the check under way, or awaited."""

    begins: int  # the iteration
    window: int  # the iterations since the one before
    anchor: Array  # x when the last check began
    relay: Array  # what it sends next: its subtree's Sums, and then the Finding
    finding: Array


class State(NamedTuple):
    inner: Any  # the method's
    k: int
    clock: float  # the steps summed since the anchor
    check: Check
    verdict: Verdict

    @property
    def x(self) -> Array:
        x: Array = self.inner.x
        return x

    @property
    def alpha(self) -> float:
        return float(self.inner.alpha)


class Checked:
    """A gossip method, run under the stopping rule."""

    def __init__(self, method: Gossip[Any, Any], neighbourhood: Neighbourhood, tol: float) -> None:
        self.method = method
        self.neighbourhood = neighbourhood
        self.tol = tol
        self.child_rows = [neighbourhood.neighbours.index(child) for child in neighbourhood.children]

    def start(self, x0: Array) -> Computation[State]:
        at = self.method.oracle.start(x0)
        own = np.array([*self.method.oracle.probe(at), norm(at.gradient), norm(x0)])
        greatest, mean, slope, size = (yield AllReduce(own, merge=np.maximum)).tolist()
        probe = Probe(greatest or mean or 1.0, mean or greatest or 1.0)
        finding = np.array(Finding(reach=max(size, slope / probe.greatest), step=0.25 / probe.greatest))
        window = self._window(0)
        check = Check(window, window, x0, np.empty(0), finding)
        return State(self.method.start(at, probe), 0, 0.0, check, Verdict())

    def step(self, state: State) -> Computation[State]:
        inner, k, clock, check, verdict = state
        computation = self.method.step(inner, k)
        hop = k - check.begins
        if hop < 0:
            inner = yield from computation
            return State(inner, k + 1, clock + inner.alpha, check, verdict)
        inner, theirs = yield from _carrying(computation, check.relay if hop else state.x)
        if hop:
            check = self._relayed(check, theirs, hop)
        else:
            check, clock = self._begun(state, theirs), 0.0
        if hop == self.neighbourhood.height and self.neighbourhood.parent is None:
            check = check._replace(relay=np.array(self._judged(check)))
        elif hop == self.neighbourhood.height:
            check = check._replace(relay=check.finding)  # a stand-in of the right length
        if hop == 2 * self.neighbourhood.height:
            finding, window = Finding(*check.relay.tolist()), self._window(check.begins)
            distance = finding.distance if finding.distance < BLOW_UP else None
            verdict = Verdict(_STATUSES[int(finding.status)], distance, finding.disagreement, finding.suspects > 0)
            check = check._replace(begins=check.begins + window, window=window, finding=check.relay)
        return State(inner, k + 1, clock + inner.alpha, check, verdict)

    def finish(self, state: State) -> Computation[Array]:
        """The agents' mean. A penalty adds one proximal step, as a mean alone would blur the exact zeros."""
        penalty, size = self.method.oracle.problem.penalty, self.neighbourhood.size
        if penalty is None:
            x: Array = yield AllReduce(state.x / size)
        else:
            x = yield AllReduce(
                [state.x / size, state.inner.gradient / size, state.alpha],
                merge=lambda a, b: [a[0] + b[0], a[1] + b[1], min(a[2], b[2])],
                decide=lambda mean: penalty.prox(mean[0] - mean[2] * mean[1], mean[2]),
            )
        return x

    def restore(self, saved: Plain) -> State:
        inner, k, clock, check, verdict = saved
        return State(self.method.state_type(*inner), k, clock, Check(*check), Verdict(*verdict))

    def _window(self, k: int) -> int:
        """Most iterations carry nothing. Windows lengthen with the run, so that a slow decay shows in them."""
        return max(_LEAST_WINDOW, 4 * (2 * self.neighbourhood.height + 1), k // 20)

    def _begun(self, state: State, their_x: Array) -> Check:
        x, gradient, check = state.x, state.inner.gradient, state.check
        speed = (x - check.anchor) / state.clock
        apart = np.square(their_x - x).sum() / max(len(their_x), 1)
        recession = self.method.oracle.problem.recession
        suspects = recession is not None and recession.suspected(x)
        step = state.clock / check.window
        own = np.array(Sums(speed.dot(speed), apart, x.dot(x), gradient.dot(gradient), step, suspects))
        return check._replace(anchor=x, relay=own)

    def _judged(self, check: Check) -> Finding:
        sums = Sums(*require_finite(check.relay / self.neighbourhood.size).tolist())
        magnification = self.method.oracle.problem.magnification
        factor = 1.0 if magnification is None else magnification(check.anchor)
        return judge(sums, Finding(*check.finding.tolist()), check.window, factor, self.tol)

    def _relayed(self, check: Check, theirs: Array, hop: int) -> Check:
        """Each agent reads twice: when its children's sums are complete, and when its parent has the finding."""
        neighbourhood = self.neighbourhood
        if hop == neighbourhood.height - neighbourhood.depth:
            return check._replace(relay=check.relay + theirs[self.child_rows].sum(axis=0))
        if hop == neighbourhood.height + neighbourhood.depth and neighbourhood.parent is not None:
            return check._replace(relay=theirs[neighbourhood.neighbours.index(neighbourhood.parent)].copy())
        return check


def _carrying(computation: Computation[Any], rider: Array) -> Computation[tuple[Any, Array]]:
    """Run `talk` with `rider` appended to its first exchange. Returns its result, and the neighbours' riders."""
    request = next(computation)
    while not isinstance(request, Exchange):
        request = computation.send((yield request))
    rows = yield Exchange(np.concatenate((request.vector, rider)))
    answer, riders = np.ascontiguousarray(rows[:, : -rider.size]), rows[:, -rider.size :]
    while True:
        try:
            later = computation.send(answer)
        except StopIteration as end:
            return end.value, riders
        answer = yield later
