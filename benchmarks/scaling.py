"""CPU and memory for each agent on sockets, as agents, rows and columns grow. Exits with 1 on a miss."""

import sys

from benchmarks.ridge_agents import cpu_per_exchange, resident_mib, scratch_shell, start_ridge

MOST_GROWTH = 1.5  # over flat, or over linear
# The two sizes to compare, how much more work each agent has in the second, and the iterations to time in each.
PAIRS = [
    ({"agents": 20}, {"agents": 100}, 1, (500, 200)),
    ({"agents": 4, "rows": 2_000}, {"agents": 4, "rows": 20_000}, 10, (1000, 150)),
    ({"agents": 4, "rows": 2, "columns": 100_000}, {"agents": 4, "rows": 2, "columns": 1_000_000}, 10, (300, 60)),
]


def measure(size: dict[str, int], iterations: int) -> tuple[float, float]:
    """Milliseconds of CPU for an exchange, and peak MiB, both for one agent."""
    milliseconds = 1000 * cpu_per_exchange(iterations, **size) / size["agents"]
    with scratch_shell() as shell:
        start_ridge(shell, 10**6, "--dashboard", 0, **size).reaches(min(iterations, 100))
        return milliseconds, max(resident_mib(shell.pid("out", agent), "VmHWM") for agent in range(size["agents"]))


def main() -> None:
    print("| From | To | CPU an exchange, ms | Peak memory, MiB |\n|---|---|---|---|")
    missed = False
    for small, large, growth, iterations in PAIRS:
        (cpu, mib), (more_cpu, more_mib) = map(measure, (small, large), iterations)
        sizes = [", ".join(f"{count:,} {name}" for name, count in size.items()) for size in (small, large)]
        print(f"| {sizes[0]} | {sizes[1]} | {cpu:.2f} → {more_cpu:.2f} | {mib:.0f} → {more_mib:.0f} |", flush=True)
        missed |= max(more_cpu / cpu, more_mib / mib) > MOST_GROWTH * growth
    sys.exit(missed)


if __name__ == "__main__":
    main()
