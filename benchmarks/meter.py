"""What Linux says that running processes cost."""

import contextlib
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tests.harness import wait_until


class Running(NamedTuple):
    """Processes that go on exchanging until they are stopped."""

    pids: Sequence[int]
    exchanges: Callable[[], int]  # so far

    def cpu_per_exchange(self, seconds: float) -> float:
        """Milliseconds of CPU, in all the processes, over the next so many seconds."""
        return self._per_exchange(lambda: sum(map(cpu_seconds, self.pids)), seconds)

    def time_per_exchange(self, seconds: float) -> float:
        """Milliseconds on the clock, likewise."""
        return self._per_exchange(time.monotonic, seconds)

    def _per_exchange(self, clock: Callable[[], float], seconds: float) -> float:
        exchanges, started = self._fresh_count(), clock()
        time.sleep(seconds)
        exchanges = self._fresh_count() - exchanges
        return 1000 * (clock() - started) / exchanges

    def _fresh_count(self) -> int:
        """The count as it next changes, since agents report only now and then."""
        stale = self.exchanges()
        return wait_until(lambda: (count := self.exchanges()) > stale and count, "an exchange")


@contextlib.contextmanager
def paused(running: Running) -> Iterator[None]:
    try:
        for pid in running.pids:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in running.pids:
            os.kill(pid, signal.SIGCONT)


def cpu_seconds(pid: int) -> float:
    """Of all its threads. The clock's id is what clock_getcpuclockid(3) gives; /proc would round to 10 ms."""
    return time.clock_gettime(~pid << 3 | 2)


def resident_mib(pid: int, measure: str = "VmRSS") -> float:
    """Pages that forked agents share count in full for each. VmHWM is the peak."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status[measure].split()[0]) / 1024
