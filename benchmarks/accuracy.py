"""Whether `converged` can be trusted: 2,000 seeded nasty problems, each against a fit in 90 digits."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.models.nasty import attempt

PROBLEMS = 2000
LEAST_SOLVED = 0.99


def main() -> int:
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(attempt, range(PROBLEMS), chunksize=10))
    false = [trial for trial in trials if trial.is_false]
    for trial in false:
        print("False:", trial)
    print(f"{len(false)} of {len(trials):,} runs claimed a wrong model, or that an optimum does not exist.\n")
    print("| --precondition | With an optimum | Solved | Without one | Proved so |\n|---|--:|--:|--:|--:|")
    shares = {}
    for choice in ("auto", "full", "diagonal", "none"):
        own = [trial for trial in trials if trial.settings["precondition"] == choice]
        having = Counter(trial.status for trial in own if trial.has_optimum is not False)
        lacking = Counter(trial.status for trial in own if trial.has_optimum is False)
        shares[choice] = having["converged"] / having.total()
        print(f"| {choice} | {having.total()} | {having['converged']} | {lacking.total()} | {lacking['diverged']} |")
    return bool(false) or shares["auto"] < LEAST_SOLVED


if __name__ == "__main__":
    sys.exit(main())
