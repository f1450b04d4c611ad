"""CPU and memory for each agent on sockets, as agents, rows and columns grow. Exits with 1 on a miss."""

import sys

import numpy as np

from benchmarks.meter import resident_mib
from benchmarks.ridge_agents import ridge_running

REPEATS, SECONDS = 3, 10
MOST_GROWTH = 1.5  # over flat, or over linear; larger problems leave the processor's caches
# The two sizes to compare, and how much more work each agent has in the second.
PAIRS = [
    ({"agents": 20}, {"agents": 100}, 1),
    ({"agents": 4, "rows": 2_000}, {"agents": 4, "rows": 20_000}, 10),
    ({"agents": 4, "rows": 2, "columns": 100_000}, {"agents": 4, "rows": 2, "columns": 1_000_000}, 10),
]


def measure(size: dict[str, int]) -> tuple[float, float]:
    """Milliseconds of CPU for an exchange, and peak MiB, both for one agent."""
    with ridge_running(**size) as running:
        milliseconds = running.cpu_per_exchange(SECONDS) / size["agents"]
        return milliseconds, max(resident_mib(pid, "VmHWM") for pid in running.pids[1:])


def main() -> None:
    print("| From | To | CPU an exchange, ms | Peak memory, MiB |\n|---|---|--:|--:|")
    missed = False
    for small, large, growth in PAIRS:
        (cpu, mib), (more_cpu, more_mib) = np.median([(measure(small), measure(large)) for _ in range(REPEATS)], axis=0)
        sizes = [", ".join(f"{count:,} {name}" for name, count in size.items()) for size in (small, large)]
        print(f"| {sizes[0]} | {sizes[1]} | {cpu:.1f} → {more_cpu:.1f} | {mib:.0f} → {more_mib:.0f} |", flush=True)
        missed |= max(more_cpu / cpu, more_mib / mib) > MOST_GROWTH * growth
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
