"""The panels as one picture: a row for each study, and a column for each graph. Importing this needs matplotlib."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerfit_coordinator.experiments.race import LABELS, Panel

# The colours are Okabe and Ito's, which colour-blind readers can tell apart. A local variant is its method, dashed.
_STYLES: dict[str, dict[str, Any]] = {
    "extra": {"color": "#000000"},
    "datos": {"color": "#E69F00"},
    "datos-local": {"color": "#E69F00", "linestyle": "--"},
    "adolf": {"color": "#0072B2"},
    "adolf-local": {"color": "#0072B2", "linestyle": "--"},
    "adolf-edge": {"color": "#009E73"},
    "tree-newton": {"color": "#CC79A7", "linewidth": 2.6},
}
_AXIS_LABELS = {"exchanges": "exchanges, set-up and tree hops included", "iterations": "iterations"}


def draw(panels: Sequence[Panel], count: str) -> bytes:
    """A PNG of each gap against `count`, which is "exchanges" or "iterations"."""
    columns = len({panel.graph for panel in panels})
    rows = len(panels) // columns
    figure = Figure(figsize=(max(4.4 * columns, 9), 3.5 * rows + 1.5 / columns + 0.3), layout="constrained")
    grid = figure.subplots(rows, columns, sharey="row", squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=True):
        _draw_panel(axes, panel, count)
    for axes, panel in zip(grid[:, 0], panels[::columns], strict=True):
        axes.set_ylabel(panel.study.gap_label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def _draw_panel(axes: Axes, panel: Panel, count: str) -> None:
    study = panel.study
    for curve in panel.curves:
        shown = [point for point in curve.points if getattr(point, count) <= study.budget]
        gaps = [max(point.gap, study.target) for point in shown]
        axes.semilogy(
            [getattr(point, count) for point in shown], gaps, label=LABELS[curve.method], **_STYLES[curve.method]
        )
    # One method's blow-up must not flatten the others.
    ceiling = 10 * max(curve.points[0].gap for curve in panel.curves)
    if axes.dataLim.y1 > ceiling:
        axes.set_ylim(top=ceiling, auto=None)
    axes.set_xlim(left=0)
    axes.set_title(f"{study.title}, {panel.graph}", fontsize=11, parse_math=False)
    axes.set_xlabel(_AXIS_LABELS[count])
    axes.grid(alpha=0.25)
