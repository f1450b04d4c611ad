"""What every run leaves behind, however it ended: report.html, and its curves as metrics.csv."""

import csv
import io
from pathlib import Path

from peerfit.storage import write_atomically
from peerfit_coordinator.monitor.monitor import Monitor
from peerfit_coordinator.monitor.page import render_page


def write_report(monitor: Monitor, folder: Path) -> None:
    snapshot = monitor.snapshot()
    curves = io.StringIO()
    writer = csv.writer(curves, lineterminator="\n")
    writer.writerow(snapshot["history"])
    writer.writerows(zip(*snapshot["history"].values(), strict=True))
    write_atomically(folder / "metrics.csv", curves.getvalue())
    write_atomically(folder / "report.html", render_page(snapshot, live=False))
