import pytest

pytest.register_assert_rewrite("tests.networks.network")

from tests.networks.network import Network  # noqa: E402


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as network:
        yield network.build()
