"""The panels as one figure: a row for each study, and a column for each graph. Importing this needs matplotlib."""

import io
from collections.abc import Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from peerfit_coordinator.experiments.race import Panel, label_of

# The colours are Okabe and Ito's, which colour-blind readers can tell apart. A local variant is its method, dashed.
_STYLES = {  # colour, line style and width
    "extra": ("#000000", "-", 1.5),
    "datos": ("#E69F00", "-", 1.5),
    "datos-local": ("#E69F00", "--", 1.5),
    "adolf": ("#0072B2", "-", 1.5),
    "adolf-local": ("#0072B2", "--", 1.5),
    "adolf-edge": ("#009E73", "-", 1.5),
    "adolf-matrix": ("#D55E00", "-", 2.6),
    "tree-newton": ("#CC79A7", "-", 2.6),
}
_OTHER_STYLES = [(colour, line, 2.6) for line in ("-", ":", "-.") for colour in ("#56B4E9", "#777777")]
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
    # matplotlib hides a label that starts with "_", as a user's module may.
    labels = [label_of(curve.method).lstrip("_") for curve in panels[0].curves]
    figure.legend(grid[0, 0].get_lines(), labels, loc="outside lower center", ncols=4, frameon=False)
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return png.getvalue()


def _draw_panel(axes: Axes, panel: Panel, count: str) -> None:
    study, others = panel.study, cycle(_OTHER_STYLES)
    for curve in panel.curves:
        shown = [point for point in curve.points if getattr(point, count) <= study.budget]
        gaps = [max(point.gap, study.target) for point in shown]
        colour, line, width = _STYLES.get(curve.method) or next(others)
        axes.semilogy([getattr(point, count) for point in shown], gaps, color=colour, linestyle=line, linewidth=width)
    # One method's blow-up must not flatten the others.
    ceiling = 10 * max(curve.points[0].gap for curve in panel.curves)
    if axes.dataLim.y1 > ceiling:
        axes.set_ylim(top=ceiling, auto=None)
    axes.set_xlim(left=0)
    axes.set_title(f"{study.title}, {panel.graph}", fontsize=11, parse_math=False)
    axes.set_xlabel(_AXIS_LABELS[count])
    axes.grid(alpha=0.25)
