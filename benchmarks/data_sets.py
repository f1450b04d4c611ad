"""The real data sets on which exchanges are counted. All come with the project or with scikit-learn."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn import datasets

from peerfit.config.job import Job
from peerfit.data.files import read_table
from peerfit.data.memory import as_table
from peerfit.data.table import Table

DEMO = str(files("peerfit_coordinator") / "demo" / "randhie.csv"), "--loss", "poisson", "--target", "mdvis"


class DataSet(NamedTuple):
    name: str
    table: Table
    job: Job


def bundled() -> Iterator[DataSet]:
    def in_memory(name: str, loss: str, features: np.ndarray, target: np.ndarray) -> DataSet:
        job = Job(loss=loss)
        return DataSet(name, as_table(features, target, job), job)

    yield in_memory("diabetes", "squared", *datasets.load_diabetes(return_X_y=True, scaled=False))
    yield in_memory("breast cancer", "logistic", *datasets.load_breast_cancer(return_X_y=True))
    yield in_memory("iris", "softmax", *datasets.load_iris(return_X_y=True))
    yield in_memory("wine cultivars", "softmax", *datasets.load_wine(return_X_y=True))
    pixels, digit = datasets.load_digits(return_X_y=True)
    alike = np.isin(digit, (3, 8))
    yield in_memory("digits 3 and 8", "logistic", pixels[alike], digit[alike])
    exercises, body = datasets.load_linnerud(return_X_y=True)
    yield in_memory("linnerud waist", "squared", exercises, body[:, 1])
    grey = datasets.load_sample_image("china.jpg").mean(axis=2)
    patches = np.lib.stride_tricks.sliding_window_view(grey, (3, 3))[::10, ::10].reshape(-1, 9)
    yield in_memory("photo pixel", "squared", np.delete(patches, 4, axis=1), patches[:, 4])
    yield from_flags(*DEMO)._replace(name="RAND visits")


def from_flags(path: str, *flags: str) -> DataSet:
    """From a file and pairs of a flag and its value, as `peerfit fit` takes them."""
    settings = {flag.removeprefix("--"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}
    job = Job.from_mapping({key: float(value) if key in ("l2", "delta") else value for key, value in settings.items()})
    return DataSet(Path(path).stem, read_table(Path(path), job), job)
