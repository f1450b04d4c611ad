"""What the user gets of any run: progress while it goes on, then files in the output folder and a summary."""

import contextlib
import json
import logging
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import click

from peerfit.config.job import Job
from peerfit.models.document import write_model
from peerfit.optim.methods.registry import method_name
from peerfit_coordinator.monitor.monitor import Monitor
from peerfit_coordinator.monitor.progress import show_progress
from peerfit_coordinator.monitor.report import write_report
from peerfit_coordinator.monitor.run_result import RunResult, Summary
from peerfit_coordinator.monitor.summary import print_summary
from peerfit_coordinator.monitor.wording import method_choice
from peerfit_protos.addresses import Address

log = logging.getLogger("peerfit")


class View(NamedTuple):
    """How the user asked to see the run."""

    as_json: bool
    dashboard: Address | None
    names_folder: bool

    @classmethod
    def from_flags(cls, values: Mapping[str, Any]) -> "View":
        dashboard = values["dashboard"]
        address = None if dashboard is None else Address.parse(str(dashboard), "--dashboard", host="127.0.0.1")
        return cls(values["as_json"], address, values["out"] is not None)


class Reporter:
    def __init__(self, job: Job, folder: Path, view: View) -> None:
        self.monitor = Monitor(job, method_name(job))
        self.folder = folder
        self._method = method_name(job)
        self._choice = method_choice(job, self._method)
        self._view = view
        self._opened = time.monotonic()
        self._started: float | None = None
        self._kept: tuple[RunResult, Summary] | None = None

    @property
    def resume_flags(self) -> str:
        return "--resume" if self._view.names_folder else f"--resume --out {shlex.quote(str(self.folder))}"

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not self._view.names_folder:
                stack.callback(self._remove_if_empty)
            if (dashboard := self._view.dashboard) is not None:
                from peerfit_coordinator.monitor.dashboard import serve

                log.info("Dashboard: %s", stack.enter_context(serve(self.monitor, dashboard.bare_host, dashboard.port)))
            stack.enter_context(show_progress(self.monitor))
            yield

    def start_clock(self) -> None:
        """Leave the time so far, spent waiting for people to start agents, out of the summary. Only once."""
        self._started = self._started or time.monotonic()

    def keep(self, result: RunResult) -> None:
        summary = result.summary(self._method, time.monotonic() - (self._started or self._opened))
        self._kept = result, summary
        self.monitor.finish(summary)
        if result.is_bad_input:  # nothing ran, so earlier results are not replaced
            return
        model_path = self.folder / "model.json"
        if result.model is None:
            model_path.unlink(missing_ok=True)  # another run's model must not pass for this one's
        else:
            write_model(result.model, model_path)
        write_report(self.monitor, self.folder)

    def conclude(self, show: Callable[[Summary, str | None], None] = print_summary) -> NoReturn:
        """Print what was kept, and exit with its status."""
        assert self._kept is not None
        result, summary = self._kept
        for notice in result.notices:
            log.warning("%s", notice)
        if self._view.as_json:
            click.echo(json.dumps(summary))
        elif result.model is not None:
            show(summary, self._choice)
        if not result.is_bad_input:
            log.info("%s in %s", "The report is" if result.model is None else "Results are", self.folder)
        if result.error:
            log.error("%s", result.error)
        sys.exit(result.exit_status)

    def _remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.rmdir()
