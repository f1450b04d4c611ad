"""What 20 ms on every link adds to an exchange: one one-way delay, and not a round trip. Exits with 1 on a miss.

Both runs go through the fault relays. Few agents are used, as 20 would keep two cores busy and hide the delay.
"""

import statistics
import sys

from benchmarks.ridge_agents import scratch_shell, seconds_per_exchange, start_ridge

DELAY_MS, AGENTS, REPEATS = 20, 4, 3
MOST_DELAYS = 1.25


def exchange_ms(delay_ms: float, iterations: int) -> float:
    with scratch_shell() as shell:
        (shell.folder / "delay.toml").write_text(f'[[fault]]\nkind = "latency"\ndelay_ms = {delay_ms}\n')
        start_ridge(shell, iterations, "--graph", "ring", "--faults", "delay.toml", agents=AGENTS).wait(3)
        return 1000 * seconds_per_exchange(shell.folder / "out")


def main() -> None:
    repeats = [(exchange_ms(1e-6, 1500), exchange_ms(DELAY_MS, 250)) for _ in range(REPEATS)]
    calm, delayed = map(statistics.median, zip(*repeats, strict=True))
    delays = (delayed - calm) / DELAY_MS
    print(
        f"An exchange takes {calm:.1f} ms, and {delayed:.1f} ms with {DELAY_MS} ms each way: {delays:.2f} delays more."
    )
    sys.exit(delays > MOST_DELAYS)


if __name__ == "__main__":
    main()
