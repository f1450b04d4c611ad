"""LIBSVM (svmlight) files: a label, then INDEX:VALUE pairs. Comments and `qid:` are skipped.

Features keep the file's own numbers. The rows stay compressed, however wide they are.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from peerfit.comm.serialization import Array
from peerfit.data import limits
from peerfit.data.readers.numerals import POINT, tidy
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.text import Text
from peerfit.data.table import Indices, Sparse, Table
from peerfit.errors import InputError

LABEL = "label"
_BATCH_ROWS = 1_000
_ROW = re.compile(r"\s*(?:[^\s:;]+\s+)?(?:qid:\d+\s+)?\d+:[^\s:,;|]+(?:\s+\d+:\S+|\s*$|\s*#)")
_PAIRS = re.compile(r"(?:\d{1,18}+:[^\s:_]++\s*+)*+")


def recognize(text: Text) -> bool:
    """Whether most of the first lines start as LIBSVM rows. A label alone, a row of zeros, tells nothing."""
    telling = [line for line in text.head(100) if line.lstrip()[0] != "#" and not re.fullmatch(r"[-+.\d\s]+", line)]
    return 2 * sum(bool(_ROW.match(line)) for line in telling) > len(telling)


def read(text: Text, reading: Reading) -> Table:
    (labels,) = reading.builders([LABEL])
    lines: list[Indices] = []
    counts: list[Indices] = []
    features: list[Indices] = []
    values: list[Array] = []
    rows, entries = _rows(text), 0
    while batch := list(islice(rows, _BATCH_ROWS)):
        batch_lines, batch_labels, pairs = zip(*batch, strict=True)
        labels.add(batch_labels, POINT)
        lines.append(np.array(batch_lines))
        counts.append(np.array([row.count(":") for row in pairs]))
        parsed = _parse(" ".join(pairs).lstrip())
        if parsed is None:
            raise next(_bad_pairs(batch, text.name))
        limits.FEATURES.check(int(parsed[0].max(initial=0)), text.name)
        limits.VALUES.check(entries := entries + len(parsed[1]), text.name)
        features.append(parsed[0].astype(np.int32))
        values.append(parsed[1])

    starts = np.concatenate([[0], np.cumsum(np.concatenate(counts))])
    numbers, all_lines = np.concatenate(features), np.concatenate(lines)
    matrix = Sparse(starts, numbers, np.concatenate(values), int(numbers.max(initial=0)), open_ended=True)
    label = labels.finish(POINT)
    labelled = bool(label.present.any())
    return Table(
        source=text.name,
        lines=all_lines,
        columns=(label,) if labelled else (),
        named=False,
        matrix=_ascending(matrix, all_lines, text.name),
        target=LABEL if labelled else None,
        notices=tuple(reading.notices),
        dialect=(("format", "LIBSVM"),),
    )


def _rows(text: Text) -> Iterator[tuple[int, str, str]]:
    """Each row's line, label and pairs."""
    for number, line in enumerate(text.lines(), 1):
        content = line.partition("#")[0].strip().strip("\x1a")
        if content := content if content.isascii() else tidy(content).replace("−", "-"):
            label, pairs = (*content.split(None, 1), "")[:2]
            if ":" in label:
                label, pairs = "", content
            if pairs.startswith("qid:"):
                pairs = (*pairs.split(None, 1), "")[1]
            yield number, label, pairs


def _parse(pairs: str) -> tuple[Array, Array] | None:
    if not _PAIRS.fullmatch(pairs):
        return None
    tokens = pairs.replace(":", " ").split()
    try:
        numbers = np.fromiter(map(float, tokens), np.float64, len(tokens))
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else (numbers[::2], numbers[1::2].copy())


def _bad_pairs(batch: list[tuple[int, str, str]], source: str) -> Iterator[InputError]:
    for line, _, pairs in batch:
        for pair in pairs.split():
            if _parse(pair) is None:
                yield InputError(
                    f"{source}, line {line}: {pair[:30]!r} is not a feature's number and a finite value, "
                    "as in 3:0.5. Correct it."
                )


def _ascending(matrix: Sparse, lines: Indices, source: str) -> Sparse:
    rows = matrix.entry_rows()
    order = rows * (matrix.last + 1) + matrix.features
    if np.all(order[1:] > order[:-1]):
        return matrix
    entries = np.argsort(order)
    features = matrix.features[entries]
    if len(twice := np.flatnonzero(np.diff(order[entries]) == 0)):
        raise InputError(
            f"{source}, line {lines[rows[twice[0]]]} gives feature {features[twice[0]]} twice. Remove one."
        )
    return matrix._replace(features=features, values=matrix.values[entries])
