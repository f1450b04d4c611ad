"""A run in the terminal: progress on stderr while it lasts, and a summary on stdout when it ends."""

import logging
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from peerfit.data.names import counted
from peerfit_coordinator.monitor.console import plain_console, print_line, print_table
from peerfit_coordinator.monitor.monitor import Monitor
from peerfit_coordinator.monitor.result import tabulate
from peerfit_coordinator.monitor.wording import listing, result, size

LOG_EVERY = 2.0  # seconds
_FIRST_QUIET, _LONGEST_QUIET = 15.0, 600.0  # seconds between lines that say the same
_MOST_COEFFICIENTS, _MOST_CLASSES, _MOST_AGENTS = 40, 6, 24
_SCORES = {"rows": "rows", "loss": "loss", "accuracy": "accuracy", "r2": "R²"}

log = logging.getLogger("peerfit")


def show_progress(monitor: Monitor) -> AbstractContextManager[None]:
    """A live line on a terminal; elsewhere, a log record every few seconds."""
    interactive = sys.stderr.isatty() and plain_console(stderr=True).is_interactive
    return _live_line(monitor) if interactive else _logged_lines(monitor)


@contextmanager
def _live_line(monitor: Monitor) -> Iterator[None]:
    spinner = Spinner("dots" if sys.stderr.encoding.lower().startswith("utf") else "line", style="cyan")

    def line() -> Text:
        frame = spinner.render(time.monotonic())
        assert isinstance(frame, Text)
        return Text.assemble(frame, " ", monitor.headline(), no_wrap=False, overflow="fold")

    terminal = sys.stderr
    handlers = [
        handler
        for handler in (*log.handlers, *logging.getLogger().handlers)
        if isinstance(handler, logging.StreamHandler) and handler.stream is terminal
    ]
    console = plain_console(stderr=True)
    console.soft_wrap = True  # a record may hold a command to copy, so no line break is put into it
    same_screen = sys.stdout.isatty()  # then what is printed there must go above the line too
    with Live(console=console, get_renderable=line, refresh_per_second=4, transient=True, redirect_stdout=same_screen):
        # Live has replaced sys.stderr with a stream that prints above the line.
        for handler in handlers:
            handler.setStream(sys.stderr)
        try:
            yield
        finally:
            for handler in handlers:
                handler.setStream(terminal)


@contextmanager
def _logged_lines(monitor: Monitor) -> Iterator[None]:
    done = threading.Event()

    def keep_logging() -> None:
        said, quiet, repeat_at = "", 0.0, 0.0
        while not done.wait(LOG_EVERY):
            line = monitor.headline()
            news = re.sub(r" \([\d.,]+ \w+\)$", "", line)  # the length of a wait is not news
            if news == said and time.monotonic() < repeat_at:
                continue
            quiet = min(2 * quiet, _LONGEST_QUIET) if news == said else _FIRST_QUIET
            said, repeat_at = news, time.monotonic() + quiet
            log.info("%s", line)

    thread = threading.Thread(target=keep_logging, name="progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def print_summary(summary: Mapping[str, Any], reference: Mapping[str, Any] | None = None) -> None:
    """`reference` is a centralized fit's coefficients. Notices and the error are the log's to tell, on stderr."""
    status = summary["status"]
    known = {key: summary.get(key) or 0 for key in ("agents", "rows", "iterations", "exchanges", "messages", "bytes")}
    if summary.get("coef"):
        _print_coefficients(summary["coef"], reference)
    _print_scores(summary.get("score") or {}, summary.get("agent_scores") or {})
    # The verdict comes last, where it is still on the screen after long tables.
    effort = f"{counted(known['iterations'], 'iteration')} of {summary['method']} in {summary['seconds']:.1f} s"
    print_line(f"{result(status).capitalize()} after {effort}.", "bold green" if status == "converged" else "bold red")
    counts = [counted(known[f"{noun}s"], noun) for noun in ("agent", "row", "exchange", "message") if known[f"{noun}s"]]
    print_line(", ".join([*counts, f"{size(known['bytes'])} sent."]))
    if missing := summary.get("missing"):
        print_line(f"Missing from the result: {listing(missing)}.", "yellow")


def _print_coefficients(coef: Mapping[str, Any], reference: Mapping[str, Any] | None) -> None:
    table = tabulate(coef, _MOST_COEFFICIENTS)
    header = ["coefficient", *(table["classes"][:_MOST_CLASSES] or ["value"])]
    rows = [[name, *(f"{value:.6g}" for value in values[:_MOST_CLASSES])] for name, values in table["rows"]]
    if reference and not table["classes"]:
        header = ["coefficient", "peerfit", "centralized", "difference"]
        for row, (name, (value,)) in zip(rows, table["rows"], strict=True):
            row += [f"{reference[name]:.6g}", f"{value - reference[name]:.1e}"] if name in reference else ["", ""]
    cuts = []
    if len(rows) < table["total"]:
        cuts.append(f"the {len(rows)} largest of {table['total']:,} coefficients")
    if len(table["classes"]) > _MOST_CLASSES:
        cuts.append(f"{_MOST_CLASSES} of {len(table['classes'])} classes")
    print_table(header, rows, f"These are {', for '.join(cuts)}; model.json has them all." if cuts else "")


def _print_scores(pooled: Mapping[str, float], by_agent: Mapping[str, Mapping[str, float]]) -> None:
    keys = [key for key in _SCORES if any(key in score for score in (pooled, *by_agent.values()))]
    if not keys:
        return
    names, note = list(by_agent), ""
    if len(names) > _MOST_AGENTS:
        names = sorted(names, key=lambda name: -by_agent[name].get("loss", 0))[: _MOST_AGENTS // 2]
        note = f"These are the {len(names)} of {len(by_agent)} agents with the highest loss; report.html has them all."

    def cell(score: Mapping[str, float], key: str) -> str:
        return "" if score.get(key) is None else format(score[key], ",.0f" if key == "rows" else "#.4g")

    scores = [*((name, by_agent[name]) for name in names), ("all agents", pooled)]
    rows = [[name, *(cell(score, key) for key in keys)] for name, score in scores]
    print_table(["agent", *(_SCORES[key] for key in keys)], rows, note)
