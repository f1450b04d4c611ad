"""Lets the agent, and a user's objective in it, outlive the terminal or the SSH connection that started it."""

import io
import signal
import sys
import threading
from typing import Any


class _Output(io.FileIO):
    """What can no longer be written is dropped, so that a `print` in a gradient does not end the run."""

    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except OSError:
            return len(content)


def outlive_terminal() -> None:
    """Call it from the main thread, once SIGHUP has a handler."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if isinstance(stream, io.TextIOWrapper) and stream is getattr(sys, f"__{name}__"):
            output = io.BufferedWriter(_Output(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(output, stream.encoding, stream.errors, line_buffering=True))
    # A hang-up reaches the whole process group. A spawned child inherits no handler, but it does inherit a blocked
    # signal. So SIGHUP is blocked in every thread that can start a child, and one idle thread is left to receive it.
    threading.Thread(target=threading.Event().wait, daemon=True).start()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
