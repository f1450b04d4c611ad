"""How many exchanges the default method and adolf-matrix take, against EXTRA at its best step.

Every count favours EXTRA. It gets standardized columns for free, is stopped the moment that its true error is small
enough, and counts as the cap if it is still short of that. Our methods run with their defaults, pay for their set-up,
tree hops and final check, and must end at least as near the optimum.
"""

import argparse
import shlex
from dataclasses import replace
from statistics import geometric_mean
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks import data_sets
from benchmarks.extra_grid import Batch, check_extra_against_peerfit, extra, tune
from benchmarks.verdict import Figure, conclude
from peerfit.comm import graphs
from peerfit.runtime.in_process import simulate
from peerfit.runtime.jobs import deal
from peerfit.runtime.tasks import table_task

GRAPHS, SPLITS = ("line", "er:0.1", "er:0.9"), ("iid", "sorted")
ERROR = 1e-5  # relative, in the coefficients of standardized columns
CAP = 2_000
MARGIN = 1.1  # another BLAS rounds otherwise, which moves a count a little


class Gain(NamedTuple):
    """EXTRA's exchanges over ours."""

    mean: float  # geometric
    least: float


class Entrant(NamedTuple):
    settings: dict[str, str]
    documented: Gain  # in docs/performance.md
    target: Gain | None = None


ENTRANTS = {
    "auto": Entrant({}, Gain(25.2, 2.5), target=Gain(30, 3)),
    "adolf-matrix": Entrant({"method": "adolf-matrix"}, Gain(11.0, 1.7), target=Gain(10, 1)),
    "auto, diagonal": Entrant({"precondition": "diagonal"}, Gain(2.5, 0.56)),
}


class Cost(NamedTuple):
    exchanges: int
    bytes: int


Case = dict[str, Cost]  # by entrant, and EXTRA's


def measure(data: data_sets.DataSet, entrants: list[str], cap: int) -> list[Case]:
    """For each split and graph."""
    cases = []
    for how in SPLITS:
        job = replace(data.job, split=how)
        shards = deal(data.table, job)
        for graph in GRAPHS:
            neighbourhoods = graphs.neighbourhoods(graphs.build(graph, job.agents, job.seed))
            batch = Batch(neighbourhoods, job, shards)
            if not cases:
                check_extra_against_peerfit(batch)
            count, links = tune(extra, batch, ERROR, cap)[0], sum(len(own.neighbours) for own in neighbourhoods)
            case = {"EXTRA": Cost(count, count * links * batch.optimum.nbytes)}
            for name in entrants:
                own = replace(job, **ENTRANTS[name].settings)
                (outcome, *_), traffic = simulate(neighbourhoods, own, [table_task(own, shard) for shard in shards])
                if not ((error := batch.error_of(outcome.model)) <= ERROR and outcome.status == "converged"):
                    raise SystemExit(f"{name} ended as {outcome.status} on {data.name}, with an error of {error:.1e}.")
                case[name] = Cost(traffic.exchanges, traffic.bytes)
            cases.append(case)
    return cases


def gain(cases: list[Case], name: str) -> Gain:
    ratios = [case["EXTRA"].exchanges / case[name].exchanges for case in cases]
    return Gain(geometric_mean(ratios), min(ratios))


def table_row(title: str, cases: list[Case], cap: int) -> str:
    cells = [title]
    for name in cases[0]:
        exchanges, size = map(geometric_mean, zip(*(case[name] for case in cases), strict=True))
        cells.append(f"{exchanges:,.0f} ({size / 1e6:,.2f} MB)")
        if name == "EXTRA":
            cells.append(f"{sum(case[name].exchanges == cap for case in cases)} of {len(cases)}")
        else:
            cells.append("{:.1f} ({:.2g})".format(*gain(cases, name)))
    return f"| {' | '.join(cells)} |"


def figures(name: str, measured: Gain) -> list[Figure]:
    _, documented, target = ENTRANTS[name]
    return [
        Figure(f"Gain of {name} {what}", found, stated, MARGIN, wanted, higher_is_better=True)
        for what, found, stated, wanted in zip(
            ("in the mean", "at worst"), measured, documented, target or (None, None), strict=True
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="*", metavar="'FILE --loss L ...'", help="data to use in place of the bundled")
    parser.add_argument("--cap", type=int, default=CAP, help="the most iterations that EXTRA is run for")
    parser.add_argument("--only", action="append", choices=ENTRANTS, help="run only this one against EXTRA")
    options = parser.parse_args()
    entrants = options.only or list(ENTRANTS)
    print(f"| Data | EXTRA | Capped | {' | '.join(f'{name} | Gain (least)' for name in entrants)} |")
    print(f"|---|--:|--:|{'--:|--:|' * len(entrants)}")
    everything = []
    for data in [data_sets.from_flags(*shlex.split(each)) for each in options.files] or data_sets.bundled():
        cases = measure(data, entrants, options.cap)
        print(table_row(data.name, cases, options.cap), flush=True)
        everything += cases
    for offset, graph in enumerate(GRAPHS):
        print(table_row(f"*on {graph}*", everything[offset :: len(GRAPHS)], options.cap))
    print(table_row("**all**", everything, options.cap))
    if not options.files and options.cap == CAP:  # the figures and targets are those of the bundled data
        conclude(*(figure for name in entrants for figure in figures(name, gain(everything, name))))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
