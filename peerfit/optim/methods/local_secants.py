"""adolf-matrix with gradients alone. The matrix is each agent's own L-BFGS model, and only one number of it travels.

Agent i holds a dual d_i, a curvature h_i, and for each neighbour j a meeting point z_ij = z_ji. With
b_ij = ρ·w_ij·(h_i + h_j)/2, it takes a few L-BFGS steps on

    f_i(x) + ⟨d_i, x⟩ + ½ Σ_j b_ij‖x − z_ij‖²

and sends x_i and h_i. Then, with m_ij = (x_i + x_j)/2,

    z_ij ← z_ij + 2θ·(prox(2m_ij − z_ij) − m_ij)
    d_i  ← d_i + θ·Σ_j b_ij(x_i − x_j)
    h_i  ← (1 − λ)·Σ_j w_ij h_j + λ·‖Δ∇f_i‖/‖Δx_i‖

This is a relaxed, decentralized ADMM whose penalty is learned. Each edge applies its share of g in the prox.
"""

import math
from typing import NamedTuple

import numpy as np

from peerfit.comm.requests import Computation, Exchange, Neighbourhood
from peerfit.comm.serialization import Array
from peerfit.optim.methods.base import Constants, Gossip
from peerfit.optim.oracle import BACK_OFFS, Oracle, Point, Probe, norm

_THETA = 0.9  # ADMM's relaxation; ½ is none
_LAMBDA = 0.2
_BETA = 5.0  # in iteration k, h changes by a factor of at most 1 + β/(k + β)^1.1
_LOCAL_STEPS = 10
_ENOUGH = 0.1  # the local steps end once they have cut the residual to this share
_MEMORY = 10  # secants
_ROUNDING = 1e-13  # a move this small, relative to x, says nothing of curvature
_UNDERFLOW = 1e-100  # nor does one whose products could underflow


class Secants(NamedTuple):
    moves: list[Array]
    changes: list[Array]  # of ∇f_i


class State(NamedTuple):
    x: Array
    gradient: Array
    alpha: float  # 1/h
    dual: Array
    meetings: Array  # z, a row for each neighbour
    ties: Array  # b
    moves: list[Array]  # the latest secants
    changes: list[Array]


class LocalSecants(Gossip[Constants, State]):
    state_type = State

    def __init__(self, neighbourhood: Neighbourhood, oracle: Oracle, constants: Constants) -> None:
        super().__init__(neighbourhood, oracle, constants)
        self._mean_weight = neighbourhood.mean_weight
        if not neighbourhood.neighbours:  # an agent that is alone is its own neighbour
            self.weights, self._mean_weight = np.array([0.5]), 0.5
        self._rho = 1 / math.sqrt(2 * neighbourhood.spectral_gap * self._mean_weight)

    def start(self, at: Point, probe: Probe) -> State:
        ties = self._rho * self.weights * probe.mean
        return State(*at, 1 / probe.mean, np.zeros_like(at.x), np.empty((0, at.x.size)), ties, [], [])

    def step(self, state: State, k: int) -> Computation[State]:
        curvature, started = 1 / state.alpha, len(state.meetings) > 0
        # Agents may start apart, and both ends of an edge must hold the same meeting point.
        meetings = state.meetings if started else np.tile(state.x, (len(self.weights), 1))
        (x, gradient), secants = self._solve_locally(state, meetings)
        own = np.append(x, curvature)
        theirs = yield Exchange(own)
        theirs = theirs if len(theirs) else own[None]
        their_x, their_curvatures = theirs[:, :-1], theirs[:, -1]

        ties = self._rho * self.weights * (curvature + their_curvatures) / 2
        middles = (x + their_x) / 2
        meetings = self._meet(meetings if started else middles, middles, state.ties, ties)
        dual = state.dual + _THETA * state.ties @ (x - their_x)

        mixed = curvature - self.weights @ (curvature - their_curvatures)
        if _is_more_than_rounding(x - state.x, x):
            mixed += _LAMBDA * (norm(gradient - state.gradient) / norm(x - state.x) - mixed)
        most = 1 + _BETA / (k + _BETA) ** 1.1
        curvature = min(max(float(mixed), curvature / most), curvature * most)
        return State(x, gradient, 1 / curvature, dual, meetings, ties, *secants)

    def _meet(self, meetings: Array, middles: Array, ties: Array, next_ties: Array) -> Array:
        moved = meetings + 2 * _THETA * (middles - meetings)
        if (penalty := self.oracle.problem.penalty) is None:
            return moved
        reflected = 2 * middles - meetings
        shrinkage = reflected - penalty.prox(reflected, (self.weights / (self._mean_weight * ties))[:, None])
        # At rest, z lies off x by a subgradient of g over b. That offset must follow b, or x would never settle.
        return moved - (2 * _THETA - 1 + ties / next_ties)[:, None] * shrinkage

    def _solve_locally(self, state: State, meetings: Array) -> tuple[Point, Secants]:
        tie, at, secants = float(state.ties.sum()), Point(state.x, state.gradient), Secants(state.moves, state.changes)
        pull = state.dual + state.ties @ (state.x - meetings)

        def residual(point: Point) -> Array:
            return point.gradient + pull + tie * (point.x - state.x)

        enough = _ENOUGH * norm(residual(at))
        for _ in range(_LOCAL_STEPS):
            if norm(slope := residual(at)) <= enough:
                break
            move = -_inverse_times(secants, tie, 1 / state.alpha, slope)
            for _ in range(BACK_OFFS):
                landed = self.oracle.land(at.x + move, at.x)
                move = landed.x - at.x
                if not _is_more_than_rounding(move, at.x):
                    return landed, secants
                # With no values to compare, a move is kept unless it ends on a steep upward slope.
                falls, rises = -slope @ move, residual(landed) @ move
                if rises <= 0.5 * falls:
                    break
                move = move * max(0.1, float(falls / (falls + rises)))
            change = landed.gradient - at.gradient
            if change @ move >= 0:
                secants = Secants([*secants.moves, move][-_MEMORY:], [*secants.changes, change][-_MEMORY:])
            at = landed
        return at, secants


def _is_more_than_rounding(move: Array, x: Array) -> bool:
    return norm(move) > _ROUNDING * norm(x) + _UNDERFLOW


def _inverse_times(secants: Secants, tie: float, curvature: float, vector: Array) -> Array:
    """L-BFGS's two-loop recursion, for the Hessian of f_i plus tie·I. Without secants, f_i's is curvature·I."""
    pairs = [(s, y := change + tie * s, 1 / s.dot(y)) for s, change in zip(*secants, strict=True)]
    shares = []
    for s, y, scale in reversed(pairs):
        shares.append(scale * s.dot(vector))
        vector = vector - shares[-1] * y
    vector = vector / (pairs[-1][2] * pairs[-1][1].dot(pairs[-1][1]) if pairs else curvature + tie)
    for s, y, scale in pairs:
        vector = vector + (shares.pop() - scale * y.dot(vector)) * s
    return vector
