"""The minimizer of a penalized quadratic whose Hessian is at hand."""

from peerfit.comm.serialization import Array
from peerfit.optim.curvature import Dense
from peerfit.optim.problem import Penalty
from peerfit.optim.proposal import propose


def minimize_quadratic(hessian: Array, gradient: Array, x: Array, penalty: Penalty | None) -> Array:
    """The u that minimizes gradient·(u − x) + ½(u − x)ᵀH(u − x) + penalty(u), for a positive definite H."""
    return propose(x, gradient, penalty, Dense(hessian, 0.0))
