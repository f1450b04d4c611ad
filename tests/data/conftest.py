import pytest

from peerfit.config.data_options import DataOptions
from peerfit.data.files import read_table


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it."""

    def save_and_read(content, name="data.csv", **settings):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, DataOptions(**settings))

    return save_and_read
