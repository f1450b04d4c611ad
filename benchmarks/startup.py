"""How long 20 local agents take to reach round one, and the demo's time and memory. Exits with 1 on a miss."""

import contextlib
import statistics
import sys
import time

from benchmarks.meter import resident_mib
from benchmarks.ridge_agents import ridge_running, scratch_shell

REPEATS = 3
MOST_START, MOST_DEMO, MOST_MIB = 5, 30, 80


def seconds_to_first_iteration() -> float:
    """From the command's launch until an iteration shows on the dashboard, so set-up and TLS are included."""
    started = time.monotonic()
    with ridge_running(warm_up=1):
        return time.monotonic() - started


def demo() -> tuple[float, float]:
    with scratch_shell() as shell:
        started, peak = time.monotonic(), 0.0
        run = shell.peerfit("demo", "--out", "out")
        pids = [shell.pid("out", agent) for agent in range(20)]
        while run.process.poll() is None:
            for pid in pids:
                with contextlib.suppress(OSError, KeyError):  # it has just ended
                    peak = max(peak, resident_mib(pid, "VmHWM"))
            time.sleep(0.05)
        run.wait()
        return time.monotonic() - started, peak


def main() -> None:
    repeats = [(seconds_to_first_iteration(), *demo()) for _ in range(REPEATS)]
    start, whole, mib = map(statistics.median, zip(*repeats, strict=True))
    print(f"Round one after {start:.1f} s. The demo takes {whole:.1f} s, and its largest agent {mib:.0f} MiB.")
    sys.exit(start > MOST_START or whole > MOST_DEMO or mib > MOST_MIB)


if __name__ == "__main__":
    main()
