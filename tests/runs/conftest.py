import pytest

from tests.harness import write_rows


@pytest.fixture
def fit(shell):
    """Starts `peerfit fit` on a small regression, with any further flags."""
    write_rows(shell.folder / "rows.csv", 200)

    def start(*flags, env=None):
        base = ("--loss", "squared", "--target", "y", "--agents", 4, "--graph", "ring", "--json")
        return shell.peerfit("fit", "rows.csv", *base, *flags, env=env)

    return start
