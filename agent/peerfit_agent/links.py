"""A link keeps one lane on a live gRPC stream, for as long as the epoch lasts.

Either end may dial, so a neighbour that has moved, or that a firewall hides, still connects. The end with the lower
number dials at once; the other joins in only if the link stays down.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from peerfit_agent.replay import Lane, Mailbox, ReplayGapError
from peerfit_protos import PROTOCOL
from peerfit_protos.certificates import Credentials, agent_identity
from peerfit_protos.transport import STREAM_ENDED, open_channel
from peerfit_protos.v1.agent_pb2 import Failure, Frame, Hello

log = logging.getLogger("peerfit")

HELLO_TIMEOUT = 5.0
_SECOND_DIALLER_DELAY = 2.0
_FIRST_RETRY, _SLOWEST_RETRY = 0.05, 1.0
_INBOX_LIMIT = 256  # frames; beyond it, HTTP/2 flow control holds the neighbour back


class Stream(Protocol):
    """A client's call, or a server's context. Frames are written already serialized."""

    async def read(self) -> Any: ...

    async def write(self, frame: bytes, /) -> None: ...


class Home(NamedTuple):
    """What all of an agent's links share."""

    name: str
    number: int
    credentials: Credentials | None
    mailbox: Mailbox
    on_failure: Callable[[Failure], None]
    on_replay_gap: Callable[[], None]


class _Connection:
    """One stream's queue of frames to write, and its end."""

    def __init__(self) -> None:
        self.queue: deque[bytes] = deque()
        self.queued = asyncio.Event()
        self.ended = asyncio.Event()
        self.refusal: str | None = None

    def send(self, frame: bytes) -> None:
        self.queue.append(frame)
        self.queued.set()

    def refuse(self, reason: str) -> None:
        self.refusal = reason
        self.ended.set()


class Link:
    def __init__(self, home: Home, lane: Lane, neighbour: str, address: str) -> None:
        self.lane = lane
        self.neighbour = neighbour
        self.address = address
        self.round_trip: float | None = None
        self.up = asyncio.Event()
        self._home = home
        self._connection: _Connection | None = None
        self._down = asyncio.Event()
        self._down.set()
        self._down_since = time.monotonic()
        self._failure: Failure | None = None

    @property
    def dials_first(self) -> bool:
        return self._home.number < self.lane.neighbour

    def down_for(self) -> float | None:
        """Seconds without a stream that brings usable frames, or None while there is one."""
        return None if self.up.is_set() and not self.lane.refusals else time.monotonic() - self._down_since

    def hello(self) -> bytes:
        return self._home.mailbox.frame(hello=Hello(name=self._home.name, protocol=PROTOCOL))

    def ping(self) -> None:
        self._send(ping=time.monotonic())

    def announce(self, failure: Failure) -> None:
        """Tell the neighbour of a failure, now and on any later stream."""
        self._failure = failure
        self._send(failure=failure)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.ended.set()

    async def keep_dialling(self) -> None:
        retry = _FIRST_RETRY
        while True:
            await self._down.wait()
            if not self.dials_first:
                await asyncio.sleep(_SECOND_DIALLER_DELAY)
            if self._down.is_set() and self.address:
                with contextlib.suppress(TimeoutError, *STREAM_ENDED):
                    if await self._dial():
                        retry = _FIRST_RETRY
            await asyncio.sleep(retry)
            retry = min(2 * retry, _SLOWEST_RETRY)

    async def carry(self, stream: Stream, greeting: Frame) -> str | None:
        """Serve the lane, once both Hellos have passed, until the stream ends. Returns the reason if it was refused."""
        connection = _Connection()
        try:
            self.lane.attach(connection, greeting.round)
        except ReplayGapError:
            self._home.on_replay_gap()
            return f"round {greeting.round} is no longer kept"
        self._adopt(connection)
        pumps = [asyncio.create_task(pump(stream, connection)) for pump in (self._read, self._write)]
        for pump in pumps:
            pump.add_done_callback(lambda _: connection.ended.set())
        try:
            await connection.ended.wait()
        finally:
            for pump in pumps:
                pump.cancel()
            self._abandon(connection)
        if connection.refusal:
            log.warning("Refused a message from %s: %s", self.neighbour, connection.refusal)
        return connection.refusal

    async def _dial(self) -> bool:
        async with open_channel(self.address, self._home.credentials, agent_identity(self.neighbour)) as channel:
            call: Any = channel.stream_stream(f"/peerfit.v1.Agent/{self.lane.rpc}", None, Frame.FromString)()
            async with asyncio.timeout(HELLO_TIMEOUT):
                await call.write(self.hello())
                greeting = await call.read()
            if not isinstance(greeting, Frame) or greeting.hello != Hello(name=self.neighbour, protocol=PROTOCOL):
                return False
            return await self.carry(call, greeting) is None

    def _adopt(self, connection: _Connection) -> None:
        self.close()
        self._connection = connection
        self.up.set()
        self._down.clear()
        if self._failure is not None:
            self._send(failure=self._failure)

    def _abandon(self, connection: _Connection) -> None:
        if self._connection is not connection:
            return
        # A neighbour whose every payload is refused reconnects at once, and must still come to count as lost.
        if self.lane.refusals <= 1:
            self._down_since = time.monotonic()
        self._connection = self.lane.wire = None
        self.up.clear()
        self._down.set()

    def _send(self, **body: Any) -> None:
        if self._connection is not None:
            self._connection.send(self._home.mailbox.frame(**body))

    async def _write(self, stream: Stream, connection: _Connection) -> None:
        with contextlib.suppress(*STREAM_ENDED):
            while True:
                while connection.queue:
                    await stream.write(connection.queue.popleft())
                connection.queued.clear()
                await connection.queued.wait()

    async def _read(self, stream: Stream, connection: _Connection) -> None:
        with contextlib.suppress(*STREAM_ENDED):
            while isinstance(frame := await stream.read(), Frame) and not connection.ended.is_set():
                self._receive(frame, connection)
                while len(self.lane.inbox) > _INBOX_LIMIT:
                    await asyncio.sleep(0.005)

    def _receive(self, frame: Frame, connection: _Connection) -> None:
        mailbox = self._home.mailbox
        if frame.run != mailbox.run or frame.epoch != mailbox.epoch:
            connection.refuse("it is for another run or epoch")
            return
        match frame.WhichOneof("body"):
            case "payload":
                self.lane.deliver(frame)
            case "failure":
                self._home.on_failure(frame.failure)
            case "ping":
                self._send(pong=frame.ping)
            case "pong":
                self.round_trip = time.monotonic() - frame.pong
