import os
import pty
import re
import subprocess
from contextlib import suppress

from tests.harness import BIN


def test_the_demo_fits_one_screen_and_ends_with_the_match(tmp_path):
    screen, terminal = pty.openpty()
    size = {**os.environ, "TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    shown = b""
    with subprocess.Popen(
        [BIN / "peerfit", "demo", "--runtime", "sim"], cwd=tmp_path, stdout=terminal, stderr=terminal, env=size
    ):
        os.close(terminal)
        with suppress(OSError):  # raised once the command has closed the terminal
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    lines = []
    for line in shown.decode().split("\r\n"):
        erased = line.count("\x1b[1A")  # the cursor goes up over the progress line
        lines[len(lines) - erased :] = [re.sub(r"\x1b\[[\d;?]*\w|\r", "", line.rpartition("\x1b[2K")[2])]
    assert len(lines) < 24, lines  # the last is the next prompt's, and one more holds the command
    assert max(map(len, lines)) <= 80, lines
    assert float(re.search(r"from the centralized fit is (\S+)\.", "\n".join(lines[-3:]))[1]) < 1e-5
