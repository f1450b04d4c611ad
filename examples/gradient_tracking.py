"""Gradient tracking, as a method of your own. From the clone's root:

peerfit fit FILE --loss logistic --method examples.gradient_tracking:GradientTracking
"""

from typing import ClassVar, NamedTuple

import numpy as np

import peerfit


class GradientTracking(peerfit.GossipMethod):
    """X ← W(X − αY) and Y ← WY + ∇F(X) − ∇F(X_old), so that each agent's y tracks the network's mean gradient."""

    defaults: ClassVar = {"step": 0.25}  # in units of 1/L

    class State(NamedTuple):
        x: np.ndarray
        gradient: np.ndarray
        alpha: float
        y: np.ndarray

    def start(self, at, probe):
        return self.State(at.x, at.gradient, self.constants.step / probe.greatest, y=at.gradient)

    def step(self, state, k):
        x, y = yield from self.mix([state.x - state.alpha * state.y, state.y])
        x, gradient = self.oracle.land(x, state.x)
        return self.State(x, gradient, state.alpha, y + gradient - state.gradient)
