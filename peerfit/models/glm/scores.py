"""How well a model fits: totals over one agent's rows, and the figures pooled from any number of them."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.models.glm import moments
from peerfit.models.glm.losses import Loss

Score: TypeAlias = dict[str, float]


@np.errstate(all="ignore")
def totals(loss: Loss, z: Array, target: Array) -> dict[str, float]:
    """`rows` and `loss`, with `correct` for classes, or else `squared_error`, `target_mean` and `target_scatter`.

    A total that overflows is left out.
    """
    sums = {"rows": len(target), "loss": loss.values(z, loss.encode(target)).sum()}
    if loss.classifies:
        sums["correct"] = (loss.expected(z).argmax(axis=0) == target).sum()
    else:
        own = moments.measure(target[:, None])
        sums["squared_error"] = ((loss.expected(z) - target) ** 2).sum()
        sums |= {"target_mean": own["mean"][0], "target_scatter": own["scatter"][0]}
    return {name: float(total) for name, total in sums.items() if math.isfinite(total)}


def pool(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    """`rows`, the mean `loss` without the penalties, and `accuracy` or `r2`. What cannot be known is left out."""

    def known(*names: str) -> bool:
        return bool(scores) and all(name in score for score in scores for name in names)

    def total(name: str) -> float:
        return sum(score[name] for score in scores)

    if not known("rows"):
        return {"loss": total("objective") / len(scores)} if known("objective") else {}
    rows = round(total("rows"))
    pooled: dict[str, float] = {"rows": rows}
    if rows and known("loss"):
        pooled["loss"] = total("loss") / rows
    if rows and known("correct"):
        pooled["accuracy"] = total("correct") / rows
    if rows and known("squared_error", "target_mean", "target_scatter"):
        target = {"rows": 0}
        for score in scores:
            own = {"rows": score["rows"], "mean": score["target_mean"], "scatter": score["target_scatter"]}
            target = moments.merge(target, own)
        if target["scatter"] > 0:
            pooled["r2"] = float(1 - total("squared_error") / target["scatter"])
    return pooled
