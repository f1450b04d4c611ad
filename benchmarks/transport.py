"""CPU for one exchange among 20 agents, against loops that only pass the same vectors. Exits with 1 on a miss.

peerfit's figure holds everything: gradients, the method, checks, checkpoints, reports, and the coordinator.
"""

import statistics
import sys

from benchmarks.bare import cpu_per_round
from benchmarks.ridge_agents import cpu_per_exchange
from peerfit import graphs

ROUNDS = {"ring": 600, "er:0.9": 150}
REPEATS = 3
TARGET = 1.25


def main() -> None:
    print("| Graph | TCP, ms | bare gRPC, ms | peerfit, ms | ratio | with TLS, ms | TLS adds |\n" + "|---" * 7 + "|")
    worst = 0.0
    for graph, rounds in ROUNDS.items():
        places = graphs.places(graphs.build(graph, 20, 0))
        repeats = [
            (
                cpu_per_round("tcp", places, rounds),
                cpu_per_round("grpc", places, rounds),
                cpu_per_exchange(rounds, "--graph", graph, "--insecure"),
                cpu_per_exchange(rounds, "--graph", graph),
            )
            for _ in range(REPEATS)
        ]
        tcp, bare, ours, tls = (1000 * statistics.median(column) for column in zip(*repeats, strict=True))
        print(
            f"| {graph} | {tcp:.1f} | {bare:.1f} | {ours:.1f} | {ours / bare:.2f} | {tls:.1f} | {tls / ours - 1:.0%} |"
        )
        worst = max(worst, ours / bare)
    sys.exit(worst > TARGET)


if __name__ == "__main__":
    main()
