"""Data past a limit is refused, with the limit in the message, before it fills the memory."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest

from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.files import read_table
from peerfit.errors import InputError
from tests.data.pipeline import agree


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.BYTES.most + 1)  # a hole, which takes no space
    with pytest.raises(InputError, match="4,294,967,296 bytes"):
        read_table(tmp_path / "huge", DataOptions())


def test_a_gzip_bomb_is_refused_in_little_memory(read):
    bomb = gzip.compress(b"1,2\n" * (1 << 20)) * 2_000
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="500 times its size"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()


def test_a_zip_bomb_is_refused(read):
    file = io.BytesIO()
    np.savez_compressed(file, X=np.zeros((9_000, 1_000)))
    with pytest.raises(InputError, match="500 times its size"):
        read(file.getvalue())


def test_an_array_is_judged_by_its_header(read):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="500,000,000 values"):
        read(file.getvalue())


def test_too_many_columns_or_features(read):
    with pytest.raises(InputError, match="100,000 columns"):
        read("1," * 100_000 + "1\n")
    with pytest.raises(InputError, match="10,000,000 features"):
        read("1 99999999999:1\n")


def test_too_many_levels_or_classes_even_if_declared(read):
    table = read("c,y\n" + "".join(f"{index},{index}\n" for index in range(10_001)))
    with pytest.raises(InputError, match="10,000 levels"):
        agree([table], target="y", categorical="c")
    with pytest.raises(InputError, match="1,000 classes"):
        agree([table], True, target="y", categorical="y")
    with pytest.raises(InputError, match="10,000 levels"):
        agree([table.take(half) for half in np.array_split(np.arange(10_001), 2)], target="y", categorical="c")


@pytest.mark.parametrize(
    ("limit", "content"),
    [("VALUES", "1,2\n" * 60), ("VALUES", "1 1:2 2:3\n" * 60), ("LINE_BYTES", "1," * 60)],
    ids=["cells", "entries", "line"],
)
def test_limits_that_only_reading_can_show(read, monkeypatch, limit, content):
    monkeypatch.setattr(limits, limit, getattr(limits, limit)._replace(most=100))
    with pytest.raises(InputError, match="more than 100 "):
        read(content)
