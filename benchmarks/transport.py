"""CPU for one exchange among 20 agents, against loops that only pass the same vectors. Exits with 1 on a miss.

peerfit's figures hold everything: gradients, the method, checks, checkpoints, reports, and the coordinator.
"""

import sys
from functools import partial

import numpy as np

from benchmarks.bare import passing_vectors
from benchmarks.ridge_agents import ridge_running
from peerfit.comm import graphs

GRAPHS = ("ring", "er:0.9")
REPEATS = 5
SECONDS = 5  # one interval between checkpoints
TARGET = 1.25
BARE = "bare grpc.aio"


def measure(graph: str) -> dict[str, np.ndarray]:
    """Each contender's milliseconds, in each repeat."""
    neighbourhoods, ours = graphs.neighbourhoods(graphs.build(graph, 20, 0)), partial(ridge_running, "--graph", graph)
    contenders = {
        "plain TCP": partial(passing_vectors, "tcp", neighbourhoods),
        BARE: partial(passing_vectors, "grpc", neighbourhoods),
        "adolf-edge, plaintext": partial(ours, "--insecure"),
        "adolf-edge, TLS": ours,
        "tree-newton, TLS": partial(ours, method="tree-newton"),
    }
    costs = {name: np.empty(REPEATS) for name in contenders}
    for repeat in range(REPEATS):
        for name, start in contenders.items():
            with start() as running:
                costs[name][repeat] = running.cpu_per_exchange(SECONDS)
    return costs


def main() -> None:
    print("| Graph | What runs | CPU, ms | Over bare gRPC | Range |\n|---|---|--:|--:|--:|")
    worst = 0.0
    for graph in GRAPHS:
        costs = measure(graph)
        for name, cost in costs.items():
            least, median, most = np.quantile(cost / costs[BARE], [0, 0.5, 1])
            print(f"| {graph} | {name} | {np.median(cost):.1f} | {median:.2f} | {least:.2f}–{most:.2f} |", flush=True)
        worst = max(worst, np.median(costs["adolf-edge, plaintext"] / costs[BARE]))
    sys.exit(int(worst > TARGET))


if __name__ == "__main__":
    main()
