"""Starts the agents of a local run: `python -m peerfit_agent.forkserver`.

Importing numpy and gRPC is most of an agent's start. This process imports them once and forks each agent, which is safe
because it never starts gRPC or a thread itself. An agent then runs exactly what `peerfit-agent` runs.

It reads JSON lines {"agent", "arguments", "log"}, and writes {"agent", "pid"} and later {"agent", "status"}, where a
negative status is a signal. No agent outlives it, and it does not outlive the end of its input.
"""

import contextlib
import gc
import json
import os
import select
import signal
import threading
import time
import traceback
from typing import NoReturn, TypedDict

from peerfit_agent import cli

_GRACE = 5.0  # seconds that an agent gets for its last checkpoint


class _Request(TypedDict):
    agent: int
    arguments: list[str]
    log: str


class ForkServer:
    def __init__(self) -> None:
        self._agents: dict[int, int] = {}  # by process id
        # Nothing is written to this pipe. Agents see it close when this process ends, however it ends.
        self._lifeline, self._lifeline_holder = os.pipe()

    def serve(self) -> None:
        pending = b""
        try:
            while True:
                if select.select([0], [], [], 0.05)[0]:
                    if not (chunk := os.read(0, 65536)):
                        return
                    *lines, pending = (pending + chunk).split(b"\n")
                    for line in lines:
                        self._start(json.loads(line))
                self._reap()
        finally:
            self._stop_all()

    def _start(self, request: _Request) -> None:
        pid = os.fork()
        if pid == 0:
            self._become_agent(request["arguments"], request["log"])
        self._agents[pid] = request["agent"]
        _say(agent=request["agent"], pid=pid)

    def _become_agent(self, arguments: list[str], log_path: str) -> NoReturn:
        try:
            os.close(self._lifeline_holder)
            log = os.open(log_path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(log, 1)
            os.dup2(log, 2)
            threading.Thread(target=self._follow_forkserver, daemon=True).start()
            cli.main(arguments)
        except BaseException:
            traceback.print_exc()
        os._exit(1)

    def _follow_forkserver(self) -> None:
        os.read(self._lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE)
        os._exit(1)

    def _reap(self) -> None:
        while self._agents:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if pid == 0:
                return
            _say(agent=self._agents.pop(pid), status=os.waitstatus_to_exitcode(status))

    def _stop_all(self) -> None:
        for signals in ((signal.SIGTERM, signal.SIGCONT), (signal.SIGKILL,)):
            for pid in self._agents:
                for number in signals:
                    os.kill(pid, number)
            deadline = time.monotonic() + _GRACE
            while self._agents and time.monotonic() < deadline:
                time.sleep(0.01)
                self._reap()


def _say(**news: int) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(1, json.dumps(news).encode() + b"\n")


if __name__ == "__main__":
    gc.freeze()  # or the collector would touch, and so copy, every page that the agents share
    ForkServer().serve()
