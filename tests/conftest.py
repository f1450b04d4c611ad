import contextlib
import signal

import pytest

pytest.register_assert_rewrite("tests.harness")

from tests.harness import Shell  # noqa: E402

# Under nohup, or in the background of a script, children would inherit these as ignored. No child inherits a handler.
for number in (signal.SIGHUP, signal.SIGINT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


@pytest.fixture
def shell(tmp_path):
    with contextlib.closing(Shell(tmp_path)) as shell:
        yield shell
