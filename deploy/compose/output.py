"""The output of `peerfit coordinate`, reworded for a Compose user, and cut to what that user needs."""

import json
import logging
import re
import time
from collections.abc import Iterable
from pathlib import Path

from .variables import in_variables

log = logging.getLogger("peerfit")

_REPEAT_AFTER = 10.0  # seconds between lines of progress, unless the run is waiting for something new
_INVITATION = re.compile(r"--join\b|\bjoins? with\b|/tmp/token")  # the containers join by themselves
_RUN_FOLDER = re.compile(r"/results/[\w-]+")


class Output:
    def __init__(self) -> None:
        self._failed = False
        self._folder: Path | None = None
        self._shown_at: dict[str, float] = {}

    def follow(self, lines: Iterable[str]) -> None:
        """Show both streams of a coordinator that logs as JSON. All that a restarted one says is news again."""
        self._shown_at.clear()
        for line in lines:
            self._take(line.rstrip("\n"))

    def _take(self, line: str) -> None:
        if _INVITATION.search(line):
            return
        try:
            record = json.loads(line)
            level, message = logging.getLevelNamesMapping()[record["level"].upper()], record["message"]
        except (ValueError, KeyError, TypeError):
            if line.startswith("Error: "):
                self.fail(line.removeprefix("Error: "))
            else:
                print(in_variables(line) if line.endswith(".") else line, flush=True)  # a table is left as it is
            return
        if "traceback" in record:
            print(record["traceback"], flush=True)
        if message.startswith("Interrupted."):
            self.fail("Interrupted. To continue the run, use `docker compose up`.")
        elif level >= logging.ERROR:
            self.fail(message)
        elif level > logging.INFO or self._is_news(message):
            if folder := _RUN_FOLDER.search(message):
                self._folder = Path(folder[0])
            log.log(level, "%s", _reworded(message))

    def fail(self, message: str) -> None:
        self._failed = True
        log.error("%s", _reworded(message))

    def conclude(self) -> None:
        """The last line, which follows those that Compose prints as the agent containers exit."""
        parts = ["The reason for stopping is in the error above."] if self._failed else []
        if self._folder is not None:
            parts.append(f"The report is .{self._folder / 'report.html'}")
        log.info("%s", " ".join(parts) or "Nothing had run.")

    def _is_news(self, message: str) -> bool:
        kind = re.sub(r"^iteration \d.*?(?=; waiting|$)", "iteration", message)
        kind = re.sub(r"(?<![\w-])\d[\d.,e+-]*", "", kind)
        if kind in self._shown_at and time.monotonic() - self._shown_at[kind] < _REPEAT_AFTER:
            return False
        self._shown_at[kind] = time.monotonic()
        return True


def _reworded(message: str) -> str:
    message = re.sub(r"/tmp/(?:data|graph)/", "", message)
    message = (
        re.sub(r"(?<=http://)[^/\s]+(?=:\d)", "localhost", message) if message.startswith("Dashboard") else message
    )
    return in_variables(_RUN_FOLDER.sub(r".\g<0>", message))
