"""What 20 ms on every link adds to an exchange: one one-way delay, and not a round trip. Exits with 1 on a miss.

Both runs go through the fault relays. Few agents are used, as 20 would keep two cores busy and hide the delay.
"""

import statistics
import sys
import tempfile

from benchmarks.ridge_agents import ridge_running

DELAY_MS, AGENTS, REPEATS, SECONDS = 20, 4, 3, 6
MOST_DELAYS = 1.25


def exchange_ms(delay_ms: float) -> float:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as scenario:
        print(f'[[fault]]\nkind = "latency"\ndelay_ms = {delay_ms}', file=scenario, flush=True)
        with ridge_running("--graph", "ring", "--faults", scenario.name, agents=AGENTS) as running:
            return running.time_per_exchange(SECONDS)


def main() -> None:
    repeats = [(exchange_ms(1e-6), exchange_ms(DELAY_MS)) for _ in range(REPEATS)]
    calm, delayed = map(statistics.median, zip(*repeats, strict=True))
    delays = (delayed - calm) / DELAY_MS
    print(
        f"An exchange takes {calm:.1f} ms, and {delayed:.1f} ms with {DELAY_MS} ms each way: {delays:.2f} delays more."
    )
    sys.exit(delays > MOST_DELAYS)


if __name__ == "__main__":
    main()
