"""A user's own convex objective, `--objective module:factory`. The network minimizes the mean of the agents'.

`factory(data)` is handed the path of the agent's data, or None, and returns any object with

- `x0`, a vector to start from, and `gradient(x)`;
- optionally `value(x)`, for line searches and the summary, and `names`, one for each variable.

The name comes from the agent's own command line, never from the network.
"""

import importlib
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

from peerfit.comm.requests import AllReduce, Computation, Neighbourhood
from peerfit.comm.serialization import Array, Plain
from peerfit.config.job import Job
from peerfit.errors import InputError, PeerfitError
from peerfit.models import document as model
from peerfit.optim.problem import Penalty, Problem


def load_objective(name: str, data: Path | None) -> Any:
    """Import the factory, from the working directory too, and call it."""
    module_name, _, factory_name = name.partition(":")
    if not all(part.isidentifier() for part in [*module_name.split("."), factory_name]) or module_name.endswith(".py"):
        raise InputError(f"--objective takes module:factory, such as examples.sensors:Source, not {name!r}.")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a stray file there cannot shadow a library
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"--objective {name} cannot be imported ({_described(error)}); "
            "its module must be installed, or be in the working directory."
        ) from error
    if not callable(factory := getattr(module, factory_name, None)):
        raise InputError(f"--objective {name}: {module.__file__ or module_name} has no function {factory_name!r}.")
    try:
        return factory(data)
    except PeerfitError:
        raise
    except Exception as error:
        raise InputError(f"--objective {name} failed on {data or 'no data'}: {_described(error)}.") from error


class ObjectiveTask:
    """A `peerfit.optim.problem.Task`. The job's penalties apply to every variable."""

    def __init__(self, job: Job, objective: Any, name: str) -> None:
        self._job, self._objective, self._name = job, objective, name
        self._l2 = job.l2 or 0.0
        self._has_value = getattr(objective, "value", None) is not None
        if not hasattr(objective, "x0") or not callable(getattr(objective, "gradient", None)):
            raise self._refusal("it must return an object with x0 and gradient(x)")
        try:
            self._x0 = np.array(objective.x0, dtype=float)
            self._names = [str(each) for each in getattr(objective, "names", range(self._x0.size))]
            self._check()
        except PeerfitError:
            raise
        except Exception as error:
            raise self._refusal(f"trying it at x0 raised {_described(error)}") from error

    def agree(self, neighbourhood: Neighbourhood, warm_start: Plain | None) -> Computation[Plain]:
        offer = {"agent": neighbourhood.name, "names": self._names, "x0": self._x0, "value": self._has_value}
        if warm_start is not None:
            offer["warm_start"] = model.coefficients(warm_start)
        agreed: Plain = yield AllReduce(offer, _merge_offers, self._settle)
        return agreed

    def problem(self, agreed: Plain) -> Problem:
        job, size, penalty = self._job, len(self._names), None
        if job.l1 > 0 or job.nonnegative:
            penalty = Penalty(np.full(size, job.l1), np.full(size, job.nonnegative))
        return Problem(
            x0=np.array(agreed["x0"]),
            gradient=lambda x: self._gradient(x) + self._l2 * x,
            penalty=penalty,
            value=(lambda x: self._value(x) + 0.5 * self._l2 * float(x @ x)) if agreed["value"] else None,
        )

    def model(self, agreed: Plain, x: Array) -> Plain:
        return model.make_document(self._job, self._l2, dict(zip(self._names, x.tolist(), strict=True)))

    def score(self, agreed: Plain, x: Array) -> dict[str, float]:
        value = self._value(x) if self._has_value else math.nan
        return {"objective": value} if math.isfinite(value) else {}

    def notices(self, agreed: Plain) -> list[str]:
        return []

    # The user's functions get a copy, which they may change.
    def _gradient(self, x: Array) -> Array:
        gradient = np.asarray(self._objective.gradient(x.copy()), dtype=float)
        if gradient.shape != x.shape:
            raise self._refusal(f"its gradient has shape {gradient.shape}, but x0 has {x.shape}")
        return gradient

    def _value(self, x: Array) -> float:
        return float(self._objective.value(x.copy()))

    def _check(self) -> None:
        x0 = self._x0
        if x0.ndim != 1 or not x0.size or not np.isfinite(x0).all():
            raise self._refusal("x0 must be a flat vector of one or more finite numbers")
        if not len(self._names) == len(set(self._names)) == x0.size:
            raise self._refusal(f"names must hold {x0.size} different names, one for each entry of x0")
        if not np.isfinite(self._gradient(x0)).all():
            raise self._refusal("its gradient at x0 is not finite")
        if self._has_value and not math.isfinite(self._value(x0)):
            raise self._refusal("its value at x0 is not finite")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"--objective {self._name} cannot be used: {reason}.")

    def _settle(self, merged: Plain) -> Plain:
        names, x0 = merged["names"], merged["x0"]
        if dissent := merged.get("dissent"):
            (one, ours), (other, theirs) = dissent
            if len(ours) != len(theirs):
                difference = f"{len(ours)} variables, but agent {other}'s has {len(theirs)}"
            else:
                own, foreign = next(pair for pair in zip(ours, theirs, strict=True) if pair[0] != pair[1])
                difference = f"the variable {own!r} where agent {other}'s has {foreign!r}"
            raise InputError(f"Agent {one}'s objective has {difference}; all must have the same variables.")
        if warm := merged.get("warm_start"):
            x0 = np.array([warm.get(name, cold) for name, cold in zip(names, x0, strict=True)])
        return {"x0": x0, "value": merged["value"]}


def _merge_offers(a: Plain, b: Plain) -> Plain:
    """Keep what is nearest the root, and one pair of agents that disagree."""
    merged = b | a | {"value": a["value"] and b["value"]}
    if a["names"] != b["names"]:
        merged["dissent"] = [[a["agent"], a["names"]], [b["agent"], b["names"]]]
    return merged


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".rstrip(".")
