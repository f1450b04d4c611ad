"""What only shows on a terminal, where a live line is redrawn under everything else."""

import os
import pty
import re
import signal
import subprocess
from contextlib import suppress

from tests.harness import BIN


def screen_of(folder, *arguments, columns, until=None):
    """The lines that a command leaves on a terminal by the time it exits, or prints `until`."""
    screen, terminal = pty.openpty()
    env = {**os.environ, "TERM": "xterm", "COLUMNS": str(columns)}
    shown = b""
    with subprocess.Popen([BIN / "peerfit", *arguments], cwd=folder, stdout=terminal, stderr=terminal, env=env) as run:
        os.close(terminal)
        try:
            with suppress(OSError):  # raised once the command has closed the terminal
                while not (until and until in shown) and (chunk := os.read(screen, 4096)):
                    shown += chunk
        finally:
            run.send_signal(signal.SIGINT)
    os.close(screen)
    lines = []
    for line in shown.decode(errors="replace").split("\r\n"):
        climbed = line.count("\x1b[1A")  # the cursor goes up a line
        kept = line.rpartition("\x1b[2K")[2]  # this erases the line so far
        lines[len(lines) - climbed :] = [re.sub(r"\x1b\[[\d;?]*\w|\r", "", kept)]
    return lines


def test_the_join_command_has_a_line_of_its_own(tmp_path):
    flags = ("--loss", "squared", "--target", "y", "--listen", "127.0.0.1:0", "--state", "state")
    lines = screen_of(tmp_path, "coordinate", *flags, columns=60, until=b"--data FILE")
    assert any(re.fullmatch(r"peerfit-agent --join \S+ --token \S+ --data FILE", line) for line in lines), lines


def test_the_demo_fits_one_screen_and_ends_with_how_closely_it_matched(tmp_path):
    lines = screen_of(tmp_path, "demo", "--runtime", "sim", columns=80)
    assert len(lines) < 24, lines  # the last is the next prompt's, and one more holds the command
    assert max(map(len, lines)) <= 80, lines
    assert float(re.search(r"from the centralized fit is (\S+)\.", "\n".join(lines[-3:]))[1]) < 1e-5
