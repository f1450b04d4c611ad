"""The coordinator container. It deals the rows to the agent containers, and runs `peerfit coordinate` with them.

However the run ends, the agent containers are told, so that `up` ends too. It then exits with the run's status.
"""

import hashlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen, check_output

from peerfit.comm.serialization import structure
from peerfit.errors import DivergedError, InputError, PeerfitError, describe_os_error
from peerfit.logs import start_logging
from peerfit.storage import read_record, write_record

from . import DEALER_PORT, POLL_EVERY
from .dealer import SILENT_AFTER, Dealer
from .output import Output
from .request import Request, read_request

log = logging.getLogger("peerfit")

_STATE = Path("/state")
_DEAL, _DEAL_VERSION = _STATE / "deal.json", 1  # which rows the recorded run is of, and which containers hold them
_INTERRUPTED = DivergedError.exit_status
_MOST_STARTS = 5
_SLOW_START, _SLOWEST_START = 30.0, 120.0  # seconds that Compose may take to start the agent containers


class Container:
    def __init__(self) -> None:
        self._size = int(os.environ["PEERFIT_AGENTS"])
        self._dealer = Dealer("", DEALER_PORT)
        self._output = Output()
        self._members: Sequence[str] = []
        self._missed: set[str] = set()
        self._started_at = time.monotonic()
        self._stopping = False

    def stop(self, *_: object) -> None:
        self._stopping = True

    def main(self) -> int:
        try:
            status = self._run(read_request(os.environ, Path("/run/secrets"), Path("/tmp")))
        except PeerfitError as error:
            self._output.fail(str(error))
            status = error.exit_status
        except OSError as error:
            self._output.fail(describe_os_error(error))
            status = InputError.exit_status
        except Exception:  # the agent containers must still be told
            log.exception("The coordinator container failed.")
            status = 1
        # A coordinator that is only being restarted leaves the agents at work.
        if not (self._stopping and status == _INTERRUPTED):
            self._dismiss()
        self._output.conclude()
        return status

    def _run(self, request: Request) -> int:
        """A restart policy would also repeat a run that ended badly, so a killed coordinator is started again here."""
        for _ in range(_MOST_STARTS):
            if not self._deal(request.shards):
                return _INTERRUPTED
            status = self._coordinate(request.flags)
            if status >= 0 or self._stopping:
                return status if status >= 0 else _INTERRUPTED
        self._output.fail(f"The coordinator was killed {_MOST_STARTS} times. Check whether memory has run out.")
        return 128 - status

    def _deal(self, shards: Sequence[bytes]) -> bool:
        """Give the containers their shards in the order of their numbers, as the graph has them. False if stopped."""
        rows = hashlib.sha256(b"".join(hashlib.sha256(shard).digest() for shard in shards)).hexdigest()
        token = check_output(["peerfit", "token", f"--state={_STATE}"], text=True).strip()
        last = read_record(_DEAL, _DEAL_VERSION)
        if last is not None and last["rows"] == rows and (_STATE / "run.json").exists() and not self._were_replaced():
            self._members = structure(list[str], last["containers"])
            self._dealer.deal(dict(zip(self._members, shards, strict=True)), token)
            return True

        (_STATE / "run.json").unlink(missing_ok=True)  # the agents' checkpoints are of other rows
        self._members = []
        while not self._wait(lambda: self._deal_to_running(shards, token), _SLOW_START):
            if self._stopping:
                return False
            log.info(
                "%d of the %d agent containers are running. Start the rest with `docker compose up`, without --scale.",
                len(self._dealer.running()),
                self._size,
            )
        write_record(_DEAL, _DEAL_VERSION, {"rows": rows, "containers": self._members})
        return True

    def _deal_to_running(self, shards: Sequence[bytes], token: str) -> bool:
        """Whether all hold their shards. Until then, one that outlived an earlier run may still hold that run's."""
        running = self._dealer.running()[: self._size]
        if len(running) == self._size and running != self._members:
            self._members = running
            self._dealer.deal(dict(zip(running, shards, strict=True)), token)
        return running == self._members != [] and self._dealer.all_hold_their_shards()

    def _coordinate(self, flags: Sequence[str]) -> int:
        """Run `peerfit coordinate` to its end. The status is negative if it was killed."""
        dashboard = f"--dashboard=0.0.0.0:{os.environ['PEERFIT_DASHBOARD']}"
        command = ["peerfit", "coordinate", *flags, f"--state={_STATE}", "--token-file=/tmp/token", dashboard]
        command += ["--no-relay", "--log-format=json"]
        with Popen(command, cwd="/results", stdout=PIPE, stderr=STDOUT, text=True) as child:
            reader = threading.Thread(target=self._output.follow, args=(child.stdout,))
            reader.start()
            while child.poll() is None and not self._stopping:
                time.sleep(0.1)
                self._name_stopped_containers()
                if self._were_replaced():
                    log.warning("An agent container was replaced by one with another name, so the run starts afresh.")
                    child.kill()
                    break
            child.terminate()
            reader.join()
        return child.returncode

    def _absent(self) -> list[str]:
        running = self._dealer.running()
        return [name for name in self._members if name not in running]

    def _were_replaced(self) -> bool:
        """Compose gives a new number to a container that it makes in place of a removed one."""
        return bool(self._absent()) and len(self._dealer.running()) >= self._size

    def _name_stopped_containers(self) -> None:
        # Compose may still be starting the containers of a run that is being resumed.
        patience = SILENT_AFTER if self._dealer.all_hold_their_shards() else _SLOW_START
        absent = self._absent() if time.monotonic() - self._started_at > patience else []
        if not self._missed.issuperset(absent):
            log.warning("Not every container answers. To start those that stopped: docker start %s", " ".join(absent))
        self._missed = set(absent)

    def _dismiss(self) -> None:
        if not self._members:  # bad input can end the run before Compose has started them all
            self._wait(lambda: len(self._dealer.running()) >= self._size, _SLOWEST_START)
        time.sleep(POLL_EVERY)  # with --exit-code-from, docker-compose 1.29 prints nothing after the first exit
        self._dealer.dismiss_all()
        self._wait(lambda: self._dealer.dismissed().issuperset(self._dealer.running()), _SLOW_START)
        time.sleep(2 * POLL_EVERY)  # for Compose to print that they have exited

    def _wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not (met := condition()) and not self._stopping and time.monotonic() < deadline:
            time.sleep(0.1)
        return met


def main() -> int:
    start_logging(os.environ.get("PEERFIT_LOG_FORMAT", "text"))
    container = Container()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, container.stop)
    return container.main()


if __name__ == "__main__":
    sys.exit(main())
