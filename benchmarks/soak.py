"""100 random faults on 20 agents must change no bit, and memory must stay flat. Exits with 1 on a miss.

Usage: python -m benchmarks.soak [SEED]
"""

import contextlib
import random
import statistics
import sys
import time

from benchmarks.meter import resident_mib
from benchmarks.ridge_agents import scratch_shell
from peerfit_coordinator.demo import DATA, TARGET
from tests.harness import result_of

FAULTS, ITERATIONS, SPARED = 100, 6000, 4  # the first few agents are never killed, so their memory tells of a leak
MOST_GROWTH = 1.1
TIME_LIMIT = 1800
# Unpreconditioned, the model is still moving at the last iteration, so a wrong replay could not hide.
JOB = ("fit", DATA, "--loss", "poisson", "--target", TARGET, "--method", "adolf-edge", "--precondition", "none")
JOB += ("--tol", 0, "--max-iterations", ITERATIONS, "--json")


def scenario(seed: int) -> str:
    chance = random.Random(seed)
    kinds = {
        "latency": "pick = 5, delay_ms = 10, jitter_ms = 20",
        "bandwidth": "pick = 2, kbit_per_second = 64",
        "reset": "pick = 10",
        "blackhole": "pick = 2",
        "partition": "pick = 7",
        "freeze": "pick = 2",
        "kill": f"agents = {list(range(SPARED, 20))}, pick = 3",
    }
    faults = []
    for kind in chance.choices(list(kinds), k=FAULTS):
        seconds = 10 if chance.random() < 0.05 else chance.uniform(0, 1.5)  # a few outlast the keepalive
        faults.append(
            f'{{kind = "{kind}", {kinds[kind]}, round = {chance.randrange(ITERATIONS - 100)}, seconds = {seconds}}}'
        )
    return f"seed = {seed}\nfault = [{', '.join(faults)}]"


def main() -> None:
    with scratch_shell() as shell:
        calm = shell.peerfit(*JOB, "--runtime", "sim").summary(3)
        (shell.folder / "soak.toml").write_text(scenario(int(sys.argv[1]) if sys.argv[1:] else 0))
        run = shell.peerfit(*JOB, "--faults", "soak.toml", "--out", "out")
        pids, samples = [run.process.pid, *(shell.pid("out", agent) for agent in range(SPARED))], []
        for _ in range(TIME_LIMIT):
            if run.process.poll() is not None:
                break
            with contextlib.suppress(OSError, KeyError):  # they have just ended
                samples.append(list(map(resident_mib, pids)))
            time.sleep(1)
        stormy, faults = run.summary(3), run.stderr.count("Injected")
    same = result_of(stormy) == result_of(calm)
    print(f"{faults} faults in {stormy['seconds']:.0f} s. The bits are {'the same' if same else 'DIFFERENT'}.")
    quarter, growths = len(samples) // 4, []
    for name, series in zip(
        ["coordinator", *(f"agent {n}" for n in range(SPARED))], zip(*samples, strict=True), strict=True
    ):
        early, late = statistics.median(series[quarter : 2 * quarter]), statistics.median(series[-quarter:])
        print(f"{name}: {early:.1f} MiB in the second quarter, {late:.1f} MiB in the last")
        growths.append(late / early)
    sys.exit(not same or faults != FAULTS or max(growths) > MOST_GROWTH)


if __name__ == "__main__":
    main()
