"""What only shows on a terminal, where a live line is redrawn under everything else."""

import os
import pty
import re
import signal
import subprocess

from tests.harness import BIN


def test_the_join_command_has_a_line_of_its_own(tmp_path):
    screen, terminal = pty.openpty()
    command = [BIN / "peerfit", "coordinate", "--loss", "squared", "--listen", "127.0.0.1:0", "--state", "state"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=terminal, stderr=terminal, env={**os.environ, "TERM": "xterm", "COLUMNS": "60"}
    ) as process:
        os.close(terminal)
        shown = b""
        try:
            while b"--data FILE" not in shown:
                shown += os.read(screen, 4096)
        finally:
            process.send_signal(signal.SIGINT)
    os.close(screen)
    lines = re.split(rb"\r\n|\x1b\[2K", shown)  # the second erases the line
    assert any(re.fullmatch(rb"peerfit-agent --join \S+ --token \S+ --data FILE", line) for line in lines), shown
