"""What every run leaves behind, however it ended: report.html, and its curves as metrics.csv."""

import csv
import io
from pathlib import Path

from peerfit.files import write_atomically
from peerfit_coordinator.watch.board import Board
from peerfit_coordinator.watch.page import render_page


def write_report(board: Board, folder: Path) -> None:
    picture = board.picture()
    curves = io.StringIO()
    writer = csv.writer(curves, lineterminator="\n")
    writer.writerow(picture["history"])
    writer.writerows(zip(*picture["history"].values(), strict=True))
    write_atomically(folder / "metrics.csv", curves.getvalue())
    write_atomically(folder / "report.html", render_page(picture, live=False))
