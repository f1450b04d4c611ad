"""A run's summary, cut to what a person can read: strict JSON, with the coefficients as a table of bounded size."""

import heapq
import math
from collections.abc import Mapping
from typing import Any, TypedDict

from peerfit.models.document import INTERCEPT

_MOST_PICTURED = 5000  # coefficients; model.json has them all


class Coefficients(TypedDict):
    classes: list[str]  # empty unless there is a column of values per class
    rows: list[tuple[str, list[float]]]
    total: int  # the number of rows before the cut


def tabulate(coef: Mapping[str, Any], most_rows: int) -> Coefficients:
    """The intercept and the coefficients of largest magnitude, in the model's own order."""
    per_class = any(isinstance(value, Mapping) for value in coef.values())
    columns = list(coef.values()) if per_class else [coef]
    names = list(columns[0])

    def magnitude(name: str) -> float:
        return math.inf if name == INTERCEPT else max(abs(column[name]) for column in columns)

    kept = set(heapq.nlargest(most_rows, names, key=magnitude))
    rows = [(name, [column[name] for column in columns]) for name in names if name in kept]
    return {"classes": list(coef) if per_class else [], "rows": rows, "total": len(names)}


def snapshot_result(summary: Mapping[str, Any]) -> dict[str, Any]:
    coef = summary.get("coef")
    classes = sum(isinstance(value, Mapping) for value in coef.values()) if coef else 0
    return {
        "rows": summary.get("rows"),
        "seconds": summary.get("seconds"),
        "coefficients": _strict(tabulate(coef, _MOST_PICTURED // max(classes, 1))) if coef else None,
        "score": _strict(summary.get("score") or {}),
        "agent_scores": _strict(list((summary.get("agent_scores") or {}).items())),
        "missing": list(summary.get("missing") or ()),
        "notices": list(summary.get("notices") or ()),
        "error": summary.get("error"),
    }


def finite(number: float | None) -> float | None:
    """JSON has no infinity and no NaN."""
    return number if number is not None and math.isfinite(number) else None


def _strict(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    return finite(data) if isinstance(data, float) else data
