"""Faults must change no bit, and memory must stay flat. Exits with 1 on a miss.

First 100 random faults strike 20 local agents. Then agents and the coordinator are killed under relayed links.

Usage: python -m benchmarks.soak [SEED]
"""

import contextlib
import random
import statistics
import sys
import time

from benchmarks.meter import resident_mib
from benchmarks.ridge_agents import FIT_DEMO_DATA, scratch_shell
from tests.harness import free_port, result_of, write_rows

FAULTS, ITERATIONS, SPARED = 100, 6000, 4  # the first few agents are never killed, so their memory tells of a leak
MOST_GROWTH = 1.1
TIME_LIMIT = 1800
# Unpreconditioned, the model is still moving at the last iteration, so a wrong replay could not hide.
METHOD = ("--method", "adolf-edge", "--precondition", "none", "--tol", 0, "--max-iterations", ITERATIONS, "--json")
JOB = (*FIT_DEMO_DATA, *METHOD)
SITES, HIDDEN_SITES, KILLS = 6, 4, 12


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
        seconds = 35 if chance.random() < 0.05 else chance.uniform(0, 1.5)  # a few outlast the keepalive
        faults.append(
            f'{{kind = "{kind}", {kinds[kind]}, round = {chance.randrange(ITERATIONS - 100)}, seconds = {seconds}}}'
        )
    return f"seed = {seed}\nfault = [{', '.join(faults)}]"


def survives_faults(seed: int) -> bool:
    with scratch_shell() as shell:
        calm = shell.peerfit(*JOB, "--runtime", "sim").summary(3)
        (shell.folder / "soak.toml").write_text(scenario(seed))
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
    return same and faults == FAULTS and max(growths) <= MOST_GROWTH


def run_sites(hidden: int, kills: list[int | None]) -> tuple[dict[str, object], int]:
    """A ring's result, and its count of relayed links. The `hidden` first sites advertise a closed port.

    `kills` are the sites to kill and restart in turn, where None is the coordinator.
    """
    with scratch_shell() as shell:
        job = ("coordinate", "--loss", "squared", "--target", "y", "--agents", SITES, "--graph", "ring", *METHOD)
        job += ("--listen", f"127.0.0.1:{free_port()}", "--dashboard", 0)
        running = {None: shell.peerfit(*job)}
        for site in range(SITES):
            write_rows(shell.folder / f"{site}.csv", 200, site, [f"x{column}" for column in range(30)])
            hiding = ("--listen", "127.0.0.1:0", "--advertise", f"127.0.0.1:{free_port()}") * (site < hidden)
            running[site] = shell.agent(*running[None].join_flags(), "--name", site, "--data", f"{site}.csv", *hiding)
        relayed = sum(link["relayed"] for link in running[None].reaches(100)["links"])
        for number, victim in enumerate(kills, 1):
            running[None].reaches(number * ITERATIONS // (len(kills) + 3))
            running[victim].kill()
            running[victim] = shell.start(*running[victim].arguments)
        for tenth in range(1, 9):  # each wait has its own time limit
            running[None].reaches(tenth * ITERATIONS // 10)
        return result_of(running[None].summary(3)), relayed


def survives_under_the_relay(seed: int) -> bool:
    chance = random.Random(seed)
    kills = [chance.randrange(SITES) if number % 3 else None for number in range(KILLS)]
    (calm, _), (stormy, relayed) = run_sites(0, []), run_sites(HIDDEN_SITES, kills)
    print(
        f"{relayed} of {SITES} links relayed, and {KILLS} kills, {kills.count(None)} of them of the coordinator. "
        f"The bits are {'the same' if stormy == calm else 'DIFFERENT'}."
    )
    return stormy == calm and relayed == HIDDEN_SITES - 1


def main() -> None:
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    sys.exit(not all([survives_faults(seed), survives_under_the_relay(seed)]))


if __name__ == "__main__":
    main()
