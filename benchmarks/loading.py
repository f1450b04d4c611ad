"""Loading is linear: ten times the rows cost at most 13 times the CPU and the memory.

Each load runs in a fresh process, from the file to the design matrix. Exits with 1 if a ratio is missed.
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from peerfit.config.data_options import DataOptions
from peerfit.data.design import design
from peerfit.data.files import read_table
from peerfit.data.schema import schema

SIZES = (100_000, 1_000_000)
BLOCK_ROWS = 10_000
REPEATS = 3
MOST_RATIO = 13


def csv_rows(random: np.random.Generator) -> str:
    """Nine numbers, one of them sometimes missing, and a text column of five levels."""
    cells = random.normal(0, 100, (BLOCK_ROWS, 9)).round(4).astype(str)
    cells[random.random(BLOCK_ROWS) < 0.01, 0] = "NA"
    sites = random.choice(["north", "south", "east", "west", "centre"], BLOCK_ROWS)
    return "".join(f"{site},{','.join(row)}\n" for site, row in zip(sites, cells.tolist(), strict=True))


def libsvm_rows(random: np.random.Generator) -> str:
    """Ten entries a row among 50,000 features."""
    features = random.integers(1, 5_001, (BLOCK_ROWS, 10)) + np.arange(0, 50_000, 5_000)
    return "".join(f"1 {' '.join(f'{j}:{random.random():.4f}' for j in row)}\n" for row in features.tolist())


def european(text: str) -> str:
    return text.replace(",", ";").replace(".", ",")


HEADER = "site,a,b,c,d,e,f,g,h,label\n"
FORMS: dict[str, tuple[str, Callable[[np.random.Generator], str]]] = {
    "CSV": (HEADER, csv_rows),
    "CSV, decimal commas": (european(HEADER), lambda random: european(csv_rows(random))),
    "LIBSVM": ("", libsvm_rows),
}


def load(path: Path) -> None:
    """Print the CPU seconds that loading takes, and the MiB that it adds to the process's peak."""
    import scipy.sparse  # noqa: F401 - so that importing it is not timed

    options = DataOptions(target="label")
    memory, started = peak_mib(), time.process_time()
    table = read_table(path, options)
    design(table, schema.settle(schema.describe(table, options, "0", False), options, False))
    print(time.process_time() - started, peak_mib() - memory)


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)


def main() -> int:
    print("| File | Rows | File, MiB | CPU, s | Memory, MiB | CPU ratio | Memory ratio |\n|" + "---|" * 7)
    linear = True
    for form, (header, make_rows) in FORMS.items():
        block = make_rows(np.random.default_rng(0))
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, str(rows)) for rows in SIZES]
            for path, rows in zip(paths, SIZES, strict=True):
                with path.open("w") as file:
                    file.writelines([header, *[block] * (rows // BLOCK_ROWS)])
            runs = [
                [subprocess.check_output([sys.executable, __file__, path], text=True).split() for path in paths]
                for _ in range(REPEATS)
            ]
            best = np.array(runs, float).min(axis=0)
            cpu_ratio, memory_ratio = best[1] / best[0]
            ratios = ["|", f"{cpu_ratio:.1f} | {memory_ratio:.1f}"]
            for path, rows, (cpu, memory), ratio in zip(paths, SIZES, best, ratios, strict=True):
                print(f"| {form} | {rows:,} | {path.stat().st_size / 2**20:.0f} | {cpu:.2f} | {memory:.0f} | {ratio} |")
        linear = linear and max(cpu_ratio, memory_ratio) <= MOST_RATIO
    print("\nLoading is linear." if linear else "\nMISSED: loading is not linear.")
    return 0 if linear else 1


if __name__ == "__main__":
    if len(sys.argv) > 1:
        load(Path(sys.argv[1]))
    else:
        sys.exit(main())
