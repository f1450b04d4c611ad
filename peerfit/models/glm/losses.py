"""The losses, as functions of z = b + w·x and of the target y, as `encode` gives it.

The last axis of z and y runs over rows. Softmax alone has another before it, over classes.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.config.settings import did_you_mean
from peerfit.errors import InputError

_LARGEST_EXPONENT = 700.0


class NullModel(NamedTuple):
    """The best model that ignores the features."""

    intercept: Array  # a scalar, or one for each class
    curvature: float  # the loss's mean second derivative there
    spread: float  # a change in z that matters


class Loss(ABC):
    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    classifies = False
    link: ClassVar[Literal["identity", "log", "logit"]] = "identity"  # z = link(prediction)
    translates = False  # it depends on y − z alone
    quadratic = False

    def __init__(self, delta: float = 1.0, classes: int = 0) -> None:
        self.delta, self.classes = delta, classes

    def encode(self, target: Array) -> Array:
        """From numbers, or class indices, to the y of the methods below."""
        return target

    @abstractmethod
    def values(self, z: Array, y: Array) -> Array:
        """Each row's loss."""

    @abstractmethod
    def slopes(self, z: Array, y: Array) -> Array:
        """The derivatives in z."""

    @abstractmethod
    def curvatures(self, z: Array, y: Array) -> Array:
        """The second derivatives in z. Softmax gives the probabilities p, which stand for diag(p) − ppᵀ."""

    def expected(self, z: Array) -> Array:
        """The predicted value, or the probability of each class."""
        return z

    def statistics(self, y: Array) -> Array:
        """A matrix with a row for each row, whose pooled column means and variances decide the null model."""
        return y[:, None]

    @abstractmethod
    def null_model(self, mean: Array, variance: Array) -> NullModel: ...


class Saturating(Loss):
    """A loss that some rows can lower for ever, so that without a penalty there may be no optimum."""

    no_optimum: str  # why, in the user's terms

    @abstractmethod
    def margins(self, z: Array, y: Array) -> Array:
        """Positive where the loss falls for ever along the direction z, and negative where in the end it grows."""


class Squared(Loss):
    name = "squared"
    aliases = ("linear", "gaussian", "normal", "ols", "least-squares", "squared-error", "mse")
    translates = True
    quadratic = True

    def values(self, z: Array, y: Array) -> Array:
        return 0.5 * (z - y) ** 2

    def slopes(self, z: Array, y: Array) -> Array:
        return z - y

    def curvatures(self, z: Array, y: Array) -> Array:
        return np.ones_like(z)

    def null_model(self, mean: Array, variance: Array) -> NullModel:
        return NullModel(mean[0], 1.0, float(np.sqrt(variance[0])) or 1.0)


class Huber(Loss):
    name = "huber"
    aliases = ("robust",)
    translates = True

    def values(self, z: Array, y: Array) -> Array:
        slopes = self.slopes(z, y)
        return slopes * (z - y - 0.5 * slopes)

    def slopes(self, z: Array, y: Array) -> Array:
        return np.minimum(np.maximum(z - y, -self.delta), self.delta)

    def curvatures(self, z: Array, y: Array) -> Array:
        return (np.abs(z - y) <= self.delta).astype(float)

    def statistics(self, y: Array) -> Array:
        # The exact null model would take a run of its own. A winsorized mean is near it, whatever the outliers.
        return super().statistics(np.clip(y, *np.quantile(y, [0.1, 0.9])) if len(y) else y)

    def null_model(self, mean: Array, variance: Array) -> NullModel:
        spread = float(np.sqrt(variance[0])) or self.delta
        return NullModel(mean[0], min(1.0, self.delta / spread), spread)


class Poisson(Saturating):
    name = "poisson"
    link = "log"
    no_optimum = "the columns single out rows whose counts are all 0"

    def encode(self, target: Array) -> Array:
        if (target < 0).any():
            raise InputError(
                f"--loss poisson needs counts, but the target holds {target.min():g}; try --loss squared or huber."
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

    def null_model(self, mean: Array, variance: Array) -> NullModel:
        if mean[0] == 0:
            raise InputError("--loss poisson needs a count above 0, but the target is 0 in every row; check --target.")
        return NullModel(np.log(mean[0]), float(mean[0]), 1.0)

    def margins(self, z: Array, y: Array) -> Array:
        return np.where(y == 0, -z, -np.abs(z))


class Logistic(Saturating):
    """y is −1 or 1."""

    name = "logistic"
    aliases = ("binomial", "logit", "bernoulli", "binary", "log-loss")
    link = "logit"
    classifies = True
    no_optimum = "the classes are separable, in all rows or in some"

    def encode(self, target: Array) -> Array:
        return 2.0 * target - 1.0

    def values(self, z: Array, y: Array) -> Array:
        return np.logaddexp(0.0, -y * z)

    def slopes(self, z: Array, y: Array) -> Array:
        return y / (-1.0 - np.exp(np.minimum(y * z, _LARGEST_EXPONENT)))

    def curvatures(self, z: Array, y: Array) -> Array:
        odds: Array = np.exp(-np.abs(z))
        return odds / (1.0 + odds) ** 2

    def expected(self, z: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0.0, np.stack([z, -z]))))

    def statistics(self, y: Array) -> Array:
        return np.column_stack([y < 0, y > 0]).astype(float)

    def null_model(self, mean: Array, variance: Array) -> NullModel:
        return NullModel(np.log(mean[1] / mean[0]), float(mean[0] * mean[1]), 1.0)

    def margins(self, z: Array, y: Array) -> Array:
        return y * z


class Softmax(Saturating):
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
        return np.asarray(np.log(np.exp(z).sum(axis=0)) - (y * z).sum(axis=0))

    def slopes(self, z: Array, y: Array) -> Array:
        return self.expected(z) - y

    def curvatures(self, z: Array, y: Array) -> Array:
        return self.expected(z)

    def expected(self, z: Array) -> Array:
        odds: Array = np.exp(z - z.max(axis=0))
        odds /= odds.sum(axis=0)
        return odds

    def statistics(self, y: Array) -> Array:
        return y.T

    def null_model(self, mean: Array, variance: Array) -> NullModel:
        logits = np.log(mean)
        return NullModel(logits - logits.mean(), float(variance.sum()) / (self.classes - 1), 1.0)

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
