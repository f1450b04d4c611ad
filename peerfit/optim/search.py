"""What the root does with each pooled gradient: a proximal quasi-Newton search that needs no function value.

- The *anchor* is the best point so far. A trial replaces it if the gradients at both ends show that the objective fell.
- The next trial minimizes a quadratic model at the anchor, damped to stay within a *radius*. A failure shrinks that.
- The anchor is a candidate for the final check when the model's own step is short, and so is the residual over the
  least curvature that could be hiding from the model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.optim.curvature import LBFGS
from peerfit.optim.oracle import EPSILON, norm
from peerfit.optim.problem import Penalty
from peerfit.optim.proposal import linear_change, propose, residual
from peerfit.optim.run import Verdict
from peerfit.optim.stopping import BLOW_UP

_SUFFICIENT = 0.25  # of the fall that the anchor's gradient promised
_WILD = 1e3  # a trial that overshot by this much says nothing of the curvature near the anchor
_HIDDEN_CONDITION = 1e4  # a direction this much flatter than those seen is always assumed
_ROUNDING = 32 * EPSILON
_UNDERFLOW = 1e-140  # a gradient whose square is about to vanish
_FLAT = 1e-15  # of the first curvature
_BRISK = 10  # iterations for the residual to halve in, while it is cheap to ask for more digits
_PATIENCE = 200
_FIRST_REVIEW = 32  # iterations; then at each doubling


class Sample(NamedTuple):
    """The agents' mean, at one point."""

    x: Array
    gradient: Array
    spread: float  # the length of an agent's own gradient, which sets the rounding in their mean


class Memory(NamedTuple):
    anchor: Sample
    moves: list[Array]  # of unit length, oldest first
    changes: list[Array]  # the gradient's, over each move
    scale: float  # the curvature assumed in any direction that they miss
    radius: float
    first_scale: float
    reach: float  # the length of x⁰, or of a first move
    record: float  # the residual when it last halved
    record_age: int = 0
    iterations: int = 0
    flattening: bool = False  # whether the last move was long, and met almost no curvature


@dataclass(frozen=True)
class Search:
    penalty: Penalty | None
    tol: float
    secants: int  # the most to keep
    can_prove: bool  # that there is no optimum; then a review is worth its cost even while the residual falls briskly

    def begin(self, sample: Sample, curvature: float) -> Memory:
        """The memory after the first sample, given the curvature that the agents' probes found."""
        slope, size = norm(self._residual(sample)), norm(sample.x)
        scale = curvature or slope / (size or 1.0) or 1.0
        reach = max(size, sample.spread / scale)
        return Memory(sample, [], [], scale, 10 * max(reach, slope / scale), scale, reach, slope)

    def learn(self, memory: Memory, trial: Array, sample: Sample | None) -> Memory:
        """Take in a trial's sample, which is None if some agent's gradient overflowed there."""
        anchor = memory.anchor
        memory = memory._replace(record_age=memory.record_age + 1, iterations=memory.iterations + 1)
        move = trial - anchor.x
        length, size = norm(move), norm(anchor.x)
        shortest = EPSILON * max(size, EPSILON * memory.reach)
        if sample is None:
            return memory._replace(radius=max(length / 10, shortest))
        if not length:
            return memory

        change = sample.gradient - anchor.gradient
        bend = float(move.dot(change))
        promised = -linear_change(anchor.x, anchor.gradient, self.penalty, trial)
        if bend < _WILD * promised:
            memory = self._remember(memory, move / length, change / length)
        if not promised - bend / 2 >= _SUFFICIENT * promised > 0:  # the fall, by the trapezoid rule
            best = promised / bend if bend > 0 else 0.0
            return memory._replace(radius=max(length * min(max(best, 0.1), 0.7), shortest))

        radius = min(max(2 * memory.radius, 4 * length), 10 * max(norm(trial), memory.reach))
        flattening = length > 1e-4 * size and bend < _FLAT * memory.first_scale * length**2
        memory = memory._replace(anchor=sample, radius=radius, flattening=flattening)
        slope = norm(self._residual(sample))
        return memory._replace(record=slope, record_age=0) if slope <= memory.record / 2 else memory

    def decide(self, memory: Memory) -> tuple[Array, Verdict]:
        """The next trial or, if the verdict has a status, the last point."""
        anchor, iterations = memory.anchor, memory.iterations
        slope, size = norm(self._residual(anchor)), norm(anchor.x)
        if size > BLOW_UP * memory.reach > 0:
            return anchor.x, Verdict("diverged")
        if slope <= _ROUNDING * (memory.scale * size + anchor.spread) + _UNDERFLOW:
            return anchor.x, Verdict("unbounded" if memory.flattening else "candidate" if self.tol else None, None, 0.0)

        trial = self._propose(memory, damping=0.0)
        length = norm(trial - anchor.x)
        distance = min(max(length, slope / self._least_curvature(memory)) / max(size, 1e-10 * memory.reach), BLOW_UP)
        is_stuck = memory.record_age > max(_PATIENCE, iterations / 2) or not np.isfinite(trial).all()
        if distance < self.tol or is_stuck:
            return anchor.x, Verdict("candidate", None, 0.0)
        is_due = iterations >= _FIRST_REVIEW and iterations.bit_count() == 1
        if self.tol and is_due and (self.can_prove or memory.record_age > 2):
            return anchor.x, Verdict("review", distance, 0.0)
        if not length <= memory.radius:
            trial = self._propose(memory, slope / memory.radius)
        return trial if np.isfinite(trial).all() else anchor.x, Verdict(None, distance, 0.0)

    def _residual(self, sample: Sample) -> Array:
        return residual(sample.x, sample.gradient, self.penalty)

    def _remember(self, memory: Memory, move: Array, change: Array) -> Memory:
        bend = float(move.dot(change))
        if not bend > 1e-8 * norm(change) > 0:  # the objective looks linear here, so the old secants mislead
            return memory._replace(moves=[], changes=[], scale=max(memory.scale / 4, _UNDERFLOW))
        memory = memory._replace(scale=float(change.dot(change)) / bend)
        keep = slice(-self.secants, None)
        return memory._replace(moves=[*memory.moves, move][keep], changes=[*memory.changes, change][keep])

    def _propose(self, memory: Memory, damping: float) -> Array:
        x, gradient, _ = memory.anchor
        return propose(x, gradient, self.penalty, LBFGS(memory.moves, memory.changes, memory.scale, damping, x.size))

    def _least_curvature(self, memory: Memory) -> float:
        hidden = memory.scale / (_HIDDEN_CONDITION * (100 if memory.record_age < _BRISK else 1))
        seen = (float(move.dot(change)) for move, change in zip(memory.moves, memory.changes, strict=True))
        return min([hidden, *seen])
