"""tree-newton against EXTRA at its best step: 3 times fewer exchanges in the geometric mean, and never 1.5 times more.

Every count favours EXTRA. It gets its variables for free, is stopped the moment that its true error is small enough,
and counts as the cap if it is still short of that. tree-newton pays for its set-up, tree hops and stopping, and must
end
at least as near the optimum. Exits with 1 if a target is missed.
"""

import argparse
import sys
from dataclasses import replace
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import data_sets
from benchmarks.extra_grid import Batch, best_count
from peerfit.comm import graphs
from peerfit.data.partitioning import split
from peerfit.models import document as model
from peerfit.runtime.in_process import simulate

GRAPHS, SPLITS = ("line", "er:0.1", "er:0.9"), ("iid", "sorted")
ERROR = 1e-5  # relative, in the coefficients of standardized columns
CAP = 2_000
LEAST_MEAN_GAIN, MOST_LOSS = 3, 1.5


class Counts(NamedTuple):
    fast: int
    fast_diagonal: int
    extra: int
    extra_whitened: int


def fast_count(batch: Batch, optimum: np.ndarray) -> int:
    (outcome, *_), traffic = simulate(batch.neighbourhoods, batch.job, batch.tasks)
    intercept, weights = model.arrange_coefficients(outcome.model["schema"], model.coefficients(outcome.model))
    found = np.column_stack([intercept + weights @ batch.centre, np.atleast_2d(weights * batch.deviation)])
    wanted = batch.standardized(optimum)[:, 0, 0]
    if len(wanted) > 1:  # softmax's intercepts are reported with a sum of 0, in the file's units
        found, wanted = found - found.mean(axis=0), wanted - wanted.mean(axis=0)
    error = np.linalg.norm(found - wanted) / np.linalg.norm(wanted)
    if outcome.status != "converged" or not error <= ERROR:
        raise SystemExit(f"tree-newton ended {outcome.status}, with an error of {error:.1e}.")
    return traffic.exchanges


def measure(data: data_sets.DataSet, cap: int) -> list[Counts]:
    """For each split and graph."""
    counts, optimum = [], None
    for how in SPLITS:
        job = replace(data.job, split=how, method="tree-newton")
        shards = split(data.table, job)
        for graph in GRAPHS:
            neighbourhoods = graphs.neighbourhoods(graphs.build(graph, job.agents, job.seed))
            whitened = Batch(neighbourhoods, job, shards)
            diagonal = Batch(neighbourhoods, replace(job, precondition="diagonal"), shards)
            # Whitened variables differ from run to run by a rotation, so the optimum is kept as coefficients.
            if optimum is None:
                optimum = whitened.optimum() @ whitened.to_standard
            both = [(batch, optimum @ np.linalg.pinv(batch.to_standard)) for batch in (whitened, diagonal)]
            fast = [fast_count(*each) for each in both]
            counts.append(Counts(*fast, *(best_count(*each, ERROR, cap) for each in reversed(both))))
    return counts


def gains(counts: list[Counts]) -> list[tuple[float, float]]:
    """The geometric mean and the least of EXTRA's count over tree-newton's: by default, and with gradients alone."""
    ratios = [(each.extra / each.fast, each.extra / each.fast_diagonal) for each in counts]
    return [(geometric_mean(column), min(column)) for column in zip(*ratios, strict=True)]


def table_row(name: str, counts: list[Counts], cap: int) -> str:
    means = [f"{geometric_mean(column):,.0f}" for column in zip(*counts, strict=True)]
    gained = [f"{mean:.1f} ({least:.2g})" for mean, least in gains(counts)]
    capped = sum(each.extra == cap for each in counts)
    return f"| {name} | {' | '.join(means)} | {capped} of {len(counts)} | {' | '.join(gained)} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="'FILE --loss L ...'", help="data to use in place of the bundled")
    parser.add_argument("--cap", type=int, default=CAP, help="the most iterations that EXTRA is run for")
    options = parser.parse_args()
    print("| Data | tree-newton | …, diagonal | EXTRA | …, whitened | EXTRA capped | Gain (least) | …, diagonal |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    everything = []
    for data in map(data_sets.from_file, options.files) if options.files else data_sets.bundled():
        counts = measure(data, options.cap)
        print(table_row(data.name, counts, options.cap), flush=True)
        everything += counts
    for offset, graph in enumerate(GRAPHS):
        print(table_row(f"*on {graph}*", everything[offset :: len(GRAPHS)], options.cap))
    print(table_row("**all**", everything, options.cap))
    return int(any(mean < LEAST_MEAN_GAIN or least < 1 / MOST_LOSS for mean, least in gains(everything)))


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
