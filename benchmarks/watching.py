"""What watching costs: the coordinator's CPU time as a share of the whole run's, with and without a viewer.

Everything that is shown is computed in the coordinator, so its share bounds the loss of speed on a machine that it
shares with the agents. The viewer asks for the picture and for /metrics once a second. Linux only: it reads /proc.
"""

import sys
import tempfile
import time
import urllib.request
from contextlib import closing
from importlib.resources import files
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

from tests.harness import Shell

AGENTS, SPELLS, SPELL_SECONDS, TARGET = 20, 3, 4, 0.05


def cpu_ticks(pid: int) -> int:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return int(fields[11]) + int(fields[12])


def main() -> None:
    data = files("peerfit_coordinator") / "demo" / "randhie.csv"
    with tempfile.TemporaryDirectory() as folder, closing(Shell(folder)) as shell:
        job = ("--loss", "poisson", "--target", "mdvis", "--method", "adolf-edge", "--tol", 0, "--agents", AGENTS)
        run = shell.peerfit("fit", data, *job, "--dashboard", 0, "--out", "out")
        metrics = run.says(r"Dashboard: (\S+)")[1] + "metrics"
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def look() -> None:
            run.picture()
            direct.open(metrics).read()

        run.reaches(100)
        look()
        pids = [run.process.pid, *(shell.pid("out", agent) for agent in range(AGENTS))]
        own, total = {False: 0, True: 0}, {False: 0, True: 0}
        for watched in [False, True] * SPELLS:
            before = list(map(cpu_ticks, pids))
            for _ in range(SPELL_SECONDS):
                if watched:
                    look()
                time.sleep(1)
            spent = [cpu_ticks(pid) - ticks for pid, ticks in zip(pids, before, strict=True)]
            own[watched] += spent[0]
            total[watched] += sum(spent)
        run.process.terminate()
        run.process.wait()
    alone, viewed = (own[watched] / total[watched] for watched in (False, True))
    print(f"The coordinator's share of CPU: {alone:.1%} with no viewer, {viewed:.1%} with one (target {TARGET:.0%}).")
    sys.exit(viewed > TARGET)


if __name__ == "__main__":
    main()
