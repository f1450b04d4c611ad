"""The agent processes of a local run. They are forked by the agent package's forkserver, and end when it does."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from peerfit.errors import AgentError

_PASSED_ON = ("PEERFIT_CHECKPOINT_EVERY",)  # the other PEERFIT_* variables are for an agent started by hand


class Processes:
    """Make this before gRPC starts and before the data is read: the forkserver then does its imports meanwhile."""

    def __init__(self) -> None:
        self.pids: dict[int, int] = {}
        self._folders: dict[int, Path] = {}
        self._unread = b""
        self._forkserver = subprocess.Popen(
            [sys.executable, "-P", "-m", "peerfit_agent.forkserver"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env={
                key: value for key, value in os.environ.items() if not key.startswith("PEERFIT_") or key in _PASSED_ON
            },
            start_new_session=True,  # Ctrl-C goes to the launcher alone, which stops the agents in good order
        )
        assert self._forkserver.stdin is not None and self._forkserver.stdout is not None
        self._requests, self._news = self._forkserver.stdin, self._forkserver.stdout

    def follow(self, on_exit: Callable[[int, int], None], on_collapse: Callable[[AgentError], None]) -> None:
        """From now on, call `on_exit(agent, status)` in the running event loop."""

        def read() -> None:
            if not (chunk := self._news.read(65536)):
                asyncio.get_running_loop().remove_reader(self._news)
                on_collapse(AgentError("The process that starts the agents has died. Run again with --resume."))
            *lines, self._unread = (self._unread + chunk).split(b"\n")
            for news in map(json.loads, lines):
                if "pid" in news:
                    self._note_start(news["agent"], news["pid"])
                else:
                    del self.pids[news["agent"]]
                    on_exit(news["agent"], news["status"])

        asyncio.get_running_loop().add_reader(self._news, read)

    def start(self, agent: int, folder: Path, arguments: Sequence[str]) -> None:
        self._folders[agent] = folder
        request = {"agent": agent, "arguments": arguments, "log": str(folder / "log")}
        with contextlib.suppress(BrokenPipeError):  # `follow` reports it
            self._requests.write(json.dumps(request).encode() + b"\n")

    def signal(self, agent: int, number: int) -> None:
        with contextlib.suppress(KeyError, ProcessLookupError):
            os.kill(self.pids[agent], number)

    def close(self) -> None:
        """Stop every agent, and wait until all have gone."""
        if self._forkserver.returncode is None:
            self._forkserver.communicate()

    def _note_start(self, agent: int, pid: int) -> None:
        self.pids[agent] = pid
        draft = self._folders[agent] / ".pid"
        with contextlib.suppress(OSError):  # on a full disk, the agent has more to say
            draft.write_text(f"{pid}\n")
            draft.replace(draft.with_name("pid"))
