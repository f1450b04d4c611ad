"""The losses, as functions of z = b + w·x and of the target y, as `encode` gives it.

The last axis of z and y runs over rows. Softmax alone has another before it, over classes.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.config.settings import did_you_mean
from peerfit.data.names import quoted
from peerfit.errors import InputError
from peerfit.models.glm.rows import Rows


class NullModel(NamedTuple):
    """The best model that ignores the features."""

    intercept: Array  # a scalar, or one for each class
    curvature: float  # the loss's mean second derivative there


class Loss(ABC):
    """A new loss is one subclass, listed in `LOSSES`."""

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    link: ClassVar[Literal["identity", "log", "logit"]] = "identity"  # z = link(prediction)
    classifies = False
    translates = False  # it depends on y − z alone
    quadratic = False
    predicts_target = True  # what `expected` gives can be compared with the target
    robust = False  # an outlier in the target does little harm
    no_optimum: str | None = None  # if some rows can lower the loss for ever: why that happens, in the user's terms

    def __init__(self, delta: float = 1.0, classes: int = 0) -> None:
        self.delta, self.classes = delta, classes

    @property
    def trust(self) -> float:
        """A change in z over which no row's curvature falls by much."""
        return 0.1

    def encode(self, target: Array) -> Array:
        """From numbers, or class indices, to the y of the methods below. It refuses a target that is not valid."""
        return target

    def check_classes(self, classes: list[str]) -> None:
        if len(classes) < 2:
            raise InputError(
                f"--loss {self.name} needs two classes, but the target holds only {quoted(classes, 4)}. Check --target."
            )

    @abstractmethod
    def values(self, z: Array, y: Array) -> Array:
        """Each row's loss."""

    @abstractmethod
    def slopes(self, z: Array, y: Array) -> Array:
        """The derivatives in z."""

    @abstractmethod
    def curvatures(self, z: Array, y: Array) -> Array:
        """The diagonal of the Hessian in z."""

    def bend(self, z: Array, y: Array, change: Array) -> Array:
        """The Hessian in z, times a change of z."""
        return self.curvatures(z, y) * change

    def hessian(self, rows: Rows, z: Array, y: Array, weights: Array | float) -> Array:
        """The Hessian in x of the weighted sum over the rows."""
        return rows.gram(weights * self.curvatures(z, y))

    def majorant(self, z: Array, y: Array) -> Array | None:
        """For a loss with flat stretches: the curvatures of a quadratic that touches it at z and lies above it."""
        return None

    def expected(self, z: Array) -> Array:
        """The predicted value, or the probability of each class."""
        return z

    def response(self, y: Array, offset: Array | float) -> Array:
        """A stand-in for y, shaped like z, whose moments give the null model and whose regression gives a start."""
        return y - offset

    @abstractmethod
    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        """From the pooled moments of `response`, and the mean offset."""

    def start_gain(self, null: NullModel, explained: float) -> float:
        """What turns the regression of `response` into a first guess at w, given the share that it explains."""
        return 1.0

    def margins(self, z: Array, y: Array) -> Array:
        """Positive where the loss falls for ever along the direction z, and negative where in the end it grows."""
        return -np.abs(z)


class Squared(Loss):
    name = "squared"
    aliases = ("linear", "gaussian", "normal", "ols", "least-squares", "squared-error", "mse")
    translates = True
    quadratic = True
    trust = math.inf

    def values(self, z: Array, y: Array) -> Array:
        return 0.5 * (z - y) ** 2

    def slopes(self, z: Array, y: Array) -> Array:
        return z - y

    def curvatures(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)

    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        return NullModel(mean, 1.0)


class Huber(Loss):
    name = "huber"
    aliases = ("robust",)
    translates = True
    robust = True

    @property
    def trust(self) -> float:
        return 1e-5 * self.delta

    def values(self, z: Array, y: Array) -> Array:
        slopes = self.slopes(z, y)
        return slopes * (z - y - 0.5 * slopes)

    def slopes(self, z: Array, y: Array) -> Array:
        return np.minimum(np.maximum(z - y, -self.delta), self.delta)

    def curvatures(self, z: Array, y: Array) -> Array:
        return (np.abs(z - y) <= self.delta - self.trust).astype(float)  # a row on the kink may be about to leave

    def majorant(self, z: Array, y: Array) -> Array:
        return self.delta / np.maximum(np.abs(z - y), self.delta)

    def response(self, y: Array, offset: Array | float) -> Array:
        # The exact null model would take a run of its own. A winsorized mean is near it, whatever the outliers.
        return np.clip(y - offset, *np.quantile(y - offset, [0.1, 0.9])) if len(y) else y

    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        return NullModel(mean, self.delta / max(float(np.sqrt(variance)), self.delta))


class Poisson(Loss):
    name = "poisson"
    link = "log"
    no_optimum = "the columns single out rows whose counts are all 0"

    def encode(self, target: Array) -> Array:
        if (target < 0).any():
            raise InputError(
                f"--loss {self.name} needs counts, but the target holds a negative value. Try --loss squared."
            )
        return target

    def values(self, z: Array, y: Array) -> Array:
        return self.expected(z) - y * z

    def slopes(self, z: Array, y: Array) -> Array:
        return self.expected(z) - y

    def curvatures(self, z: Array, y: Array) -> Array:
        return self.expected(z)

    def expected(self, z: Array) -> Array:
        return np.exp(z)

    def response(self, y: Array, offset: Array | float) -> Array:
        return y * np.exp(-offset)

    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        if mean == 0:
            raise InputError(
                f"--loss {self.name} needs a count above 0, but the target is 0 in every row. Check --target."
            )
        return NullModel(np.log(mean), float(mean * np.exp(offset)))

    def start_gain(self, null: NullModel, explained: float) -> float:
        return float(np.exp(-null.intercept))

    def margins(self, z: Array, y: Array) -> Array:
        return np.where(y == 0, -z, -np.abs(z))


class Logistic(Loss):
    """y is 0 or 1 or, with --trials, the share of successes."""

    name = "logistic"
    aliases = ("binomial", "logit", "bernoulli", "binary", "log-loss")
    link = "logit"
    classifies = True
    no_optimum = "the classes are separable, in all rows or in some"

    def check_classes(self, classes: list[str]) -> None:
        super().check_classes(classes)
        if len(classes) > 2:
            raise InputError(
                f"--loss logistic needs two classes, but the target holds {len(classes)} ({quoted(classes, 4)}); "
                "use --loss softmax for more classes, or --loss squared for a quantity."
            )

    def values(self, z: Array, y: Array) -> Array:
        return np.asarray(np.log1p(np.exp(-np.abs(z))) + z * ((z > 0) - y))

    def slopes(self, z: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(z))  # of the less likely class, so that a tiny slope keeps its digits
        return np.asarray((~np.signbit(z) - y) - np.copysign(odds / (1.0 + odds), z))

    def curvatures(self, z: Array, y: Array) -> Array:
        odds: Array = np.exp(-np.abs(z))
        return odds / (1.0 + odds) ** 2

    def expected(self, z: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0.0, np.stack([z, -z]))))

    def response(self, y: Array, offset: Array | float) -> Array:
        return y

    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        if not 0 < mean < 1:
            raise InputError(
                "--loss logistic needs both successes and failures, but the rows in use have only one kind."
            )
        return NullModel(np.log(mean / (1 - mean)) - offset, float(mean * (1 - mean)))

    def start_gain(self, null: NullModel, explained: float) -> float:
        return 1 / null.curvature / max(1 - explained, 0.25)  # Fisher's linear discriminant

    def margins(self, z: Array, y: Array) -> Array:
        return np.where(y == 1, z, np.where(y == 0, -z, -np.abs(z)))


class Softmax(Loss):
    """y is 1 at each row's class, and 0 at the others."""

    name = "softmax"
    aliases = ("multinomial", "multiclass", "mnlogit")
    link = "logit"
    classifies = True
    no_optimum = Logistic.no_optimum

    def encode(self, target: Array) -> Array:
        return np.equal.outer(np.arange(self.classes), target).astype(float)

    def values(self, z: Array, y: Array) -> Array:
        z = z - z.max(axis=0)
        others = np.where(z < 0, np.exp(z), 0.0).sum(axis=0) + ((z == 0).sum(axis=0) - 1)
        return np.asarray(np.log1p(others) - (y * z).sum(axis=0))

    def slopes(self, z: Array, y: Array) -> Array:
        wrong = self.expected(z) * (1 - y)  # 1 − p would lose the digits of a tiny slope
        return np.asarray(wrong - y * wrong.sum(axis=0))

    def curvatures(self, z: Array, y: Array) -> Array:
        p = self.expected(z)
        return np.asarray(p * np.where(p > 0.5, np.where(p > 0.5, 0.0, p).sum(axis=0), 1 - p))

    def bend(self, z: Array, y: Array, change: Array) -> Array:
        p = self.expected(z)
        change = change - np.take_along_axis(change, p.argmax(axis=0)[None], 0)
        return np.asarray(p * (change - (p * change).sum(axis=0)))

    def hessian(self, rows: Rows, z: Array, y: Array, weights: Array | float) -> Array:
        p, classes = self.expected(z), range(self.classes)
        pairs = {(a, b): rows.gram(weights * p[a] * p[b]) for a in classes for b in classes[:a]}
        own = [sum(gram for pair, gram in pairs.items() if a in pair) for a in classes]
        return np.block([[own[a] if a == b else -pairs[max(a, b), min(a, b)] for b in classes] for a in classes])

    def expected(self, z: Array) -> Array:
        odds: Array = np.exp(z - z.max(axis=0))
        odds /= odds.sum(axis=0)
        return odds

    def response(self, y: Array, offset: Array | float) -> Array:
        return y

    def null_model(self, mean: Array, variance: Array, offset: float) -> NullModel:
        logits = np.log(np.maximum(mean, 1e-12))
        return NullModel(logits - logits.mean(), float(variance.sum()) / (self.classes - 1))

    def start_gain(self, null: NullModel, explained: float) -> float:
        return 1 / null.curvature / max(1 - explained, 0.25)

    def margins(self, z: Array, y: Array) -> Array:
        return np.asarray((y * z).sum(axis=0) - z)


LOSSES: dict[str, type[Loss]] = {loss.name: loss for loss in (Squared, Logistic, Poisson, Softmax, Huber)}


def find_loss(name: str) -> type[Loss]:
    """The loss with this name or alias, in any letter case."""
    typed = name.strip().lower().replace("_", "-").replace(" ", "-")
    for loss in LOSSES.values():
        if typed in (loss.name, *loss.aliases):
            return loss
    raise InputError(f"--loss must be one of {', '.join(LOSSES)}, not {name!r}.{did_you_mean(name, LOSSES)}")


def classifies(name: str) -> bool:
    return find_loss(name).classifies


def make_loss(name: str, *, delta: float = 1.0, classes: int = 0) -> Loss:
    return find_loss(name)(delta, classes)
