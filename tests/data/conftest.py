import pytest

from peerfit.data.files import read_table
from peerfit.data.options import DataOptions


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it."""

    def save_and_read(content, name="data.csv", **settings):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, DataOptions(**settings))

    return save_and_read
