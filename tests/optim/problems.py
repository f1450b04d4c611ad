"""Small problems with known optima, and a way to run them."""

from typing import NamedTuple

import numpy as np

from peerfit.comm import graphs
from peerfit.config.job import Job
from peerfit.models.objective import ProblemTask
from peerfit.optim.methods.registry import METHODS
from peerfit.optim.problem import Problem

NAMED_METHODS = list(METHODS)
AGENTS = 4


class Ridge(NamedTuple):
    """f_i(x) = ‖A_i x − b_i‖²/(2·rows) + ridge_i·‖x‖²/2."""

    A: np.ndarray
    b: np.ndarray
    ridge: np.ndarray

    @classmethod
    def draw(cls, agents=AGENTS, rows=12, columns=3, ridge=0.5):
        random = np.random.default_rng(0)
        A = random.standard_normal((agents, rows, columns))
        return cls(A, A[..., :2].sum(axis=2) + random.standard_normal((agents, rows)), np.full(agents, ridge))

    @property
    def gradients(self):
        return [lambda x, A=A, b=b, r=r: A.T @ (A @ x - b) / len(b) + r * x for A, b, r in zip(*self, strict=True)]

    @property
    def values(self):
        return [
            lambda x, A=A, b=b, r=r: (np.mean((A @ x - b) ** 2) + r * x @ x) / 2 for A, b, r in zip(*self, strict=True)
        ]

    @property
    def hessians(self):
        return [lambda x, A=A, r=r: A.T @ A / len(A) + r * np.eye(len(x)) for A, _, r in zip(*self, strict=True)]

    @property
    def zero(self):
        return np.zeros(self.A.shape[2])

    @property
    def optimum(self):
        hessian = sum(hessian(self.zero) for hessian in self.hessians)
        return np.linalg.solve(hessian, -sum(gradient(self.zero) for gradient in self.gradients))

    def tasks(self, penalty=None, with_hessian=False):
        shares = zip(self.gradients, self.values, self.hessians, strict=True)
        return [ProblemTask(Problem(self.zero, g, penalty, f, h if with_hessian else None)) for g, f, h in shares]


def bowl(curvatures, optimum, pull=1.0):
    """Gradients of a quadratic with these eigenvalues. At the optimum the agents pull apart by about `pull`."""
    random = np.random.default_rng(1)
    axes = np.linalg.qr(random.standard_normal((len(optimum), len(optimum))))[0]
    hessian, pulls = axes * curvatures @ axes.T, pull * random.standard_normal((AGENTS, len(optimum)))
    return [lambda x, own=own: hessian @ (x - optimum) + own for own in pulls - pulls.mean(axis=0)]


def network(graph="line", agents=AGENTS, **settings):
    """The places and the job for `simulate`."""
    return graphs.neighbourhoods(graphs.build(graph, agents, 0)), Job(agents=agents, **settings)


def error(x, optimum):
    return np.linalg.norm(np.subtract(x, optimum)) / np.linalg.norm(optimum)
