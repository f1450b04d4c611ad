import contextlib

import pytest

pytest.register_assert_rewrite("tests.harness")

from tests.harness import Shell  # noqa: E402


@pytest.fixture
def shell(tmp_path):
    with contextlib.closing(Shell(tmp_path)) as shell:
        yield shell
