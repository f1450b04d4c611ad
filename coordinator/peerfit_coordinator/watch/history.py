"""A run's curves in bounded memory: whenever the list fills, every other point goes, and half as many come in."""

from collections.abc import Callable
from typing import NamedTuple

CAPACITY = 512


class Point(NamedTuple):
    """The whole network at one moment. The fields are the columns of metrics.csv; counts run on across epochs."""

    seconds: float
    epoch: int
    iteration: int
    exchanges: int
    messages: int
    bytes: int
    distance: float | None
    disagreement: float | None
    step_min: float | None
    step_median: float | None
    step_max: float | None


class History:
    def __init__(self) -> None:
        self._points: list[Point] = []
        self._offers = 0
        self._stride = 1

    def offer(self, measure: Callable[[], Point]) -> None:
        """Keep a point if one is due. Measuring visits every agent, so it is done only then."""
        if self._offers % self._stride == 0:
            self._points.append(measure())
        self._offers += 1
        if len(self._points) == CAPACITY:
            del self._points[1::2]
            self._stride *= 2

    def up_to(self, now: Point) -> list[Point]:
        """The points kept, then the present one. Empty until the run has made a move."""
        return [*self._points, now] if self._points else []
