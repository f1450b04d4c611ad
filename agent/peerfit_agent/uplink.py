"""The agent's stream to the coordinator. It is retried for ever, and no round waits for it."""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from peerfit.errors import InputError
from peerfit_agent.config import Config
from peerfit_agent.state import State
from peerfit_protos import PROTOCOL
from peerfit_protos.addresses import own_host_towards
from peerfit_protos.certificates import (
    COORDINATOR,
    MAX_NAME_LENGTH,
    Credentials,
    agent_identity,
    certified_key,
    private_pem,
    public_der,
)
from peerfit_protos.tokens import Token
from peerfit_protos.transport import STREAM_ENDED, open_channel
from peerfit_protos.v1.coordinator_pb2 import Arrival, Order, Report
from peerfit_protos.v1.coordinator_pb2_grpc import CoordinatorStub

log = logging.getLogger("peerfit")

_RETRY = 0.5
_TIMEOUT = 10.0
_REFUSALS = (grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.FAILED_PRECONDITION, grpc.StatusCode.ALREADY_EXISTS)


class Uplink:
    def __init__(
        self,
        config: Config,
        state: State,
        obey: Callable[[Order], Awaitable[None]],
        report: Callable[[], Report],
        on_refusal: Callable[[InputError], None],
    ) -> None:
        self.own_host = ""  # this machine's address, as the coordinator's network knows it
        self.absent_since: float | None = time.monotonic()
        self.report_every = 1.0
        self._config = config
        self._state = state
        self._obey = obey
        self._report = report
        self._on_refusal = on_refusal
        self._news = asyncio.Event()
        self._instance = secrets.token_hex(8)

    def report_now(self) -> None:
        self._news.set()

    async def keep_attending(self) -> None:
        said = ""
        while True:
            trouble = f"Waiting for the coordinator at {self._config.join}"
            try:
                await self._attend()
                trouble = said
            except InputError as refusal:
                self._on_refusal(refusal)
                trouble = str(refusal)
            except (_UnreachableError, *STREAM_ENDED):
                pass
            if self.absent_since is None:
                self.absent_since, said = time.monotonic(), ""
            elif trouble != said:
                log.info("%s", said := trouble)
            await asyncio.sleep(_RETRY)

    async def _attend(self) -> None:
        token, credentials = await asyncio.to_thread(self._prepare)
        async with open_channel(str(self._config.join), credentials, COORDINATOR) as channel:
            call = CoordinatorStub(channel).Attend()
            reporting = asyncio.create_task(self._keep_reporting(call, self._arrival(token)))
            try:
                while isinstance(order := await call.read(), Order):
                    self.absent_since = None
                    await self._obey(order)
                    self.report_now()
            except grpc.aio.AioRpcError as error:
                if error.code() in _REFUSALS:
                    raise InputError(error.details()) from None
                if self._config.insecure and await asyncio.to_thread(self._speaks_tls):
                    raise InputError(
                        f"The coordinator at {self._config.join} uses TLS. Leave out --insecure."
                    ) from None
                raise
            finally:
                reporting.cancel()

    async def _keep_reporting(self, call: Any, arrival: Arrival) -> None:
        outcome_sent = None
        with contextlib.suppress(*STREAM_ENDED):
            await call.write(Report(arrival=arrival))
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.report_every):
                        await self._news.wait()
                self._news.clear()
                report = self._report()
                if report.standing.outcome:
                    epoch = (report.standing.run, report.standing.epoch)
                    if epoch == outcome_sent:
                        report.standing.outcome = ""
                    outcome_sent = epoch
                await call.write(report)

    def _arrival(self, token: Token) -> Arrival:
        admission = self._state.load_admission()
        name = self._config.name or (admission.name if admission else socket.gethostname()[: MAX_NAME_LENGTH - 6])
        return Arrival(
            protocol=PROTOCOL,
            name=name,
            name_is_default=self._config.name is None,
            public_key=public_der(self._state.key),
            token_proof=token.proof(),
            instance=self._instance,
        )

    def _prepare(self) -> tuple[Token, Credentials | None]:
        """Find the coordinator, and make sure that it is the token's before anything is sent to it."""
        join, token = self._config.join, self._config.token
        try:
            token = token if isinstance(token, Token) else Token.parse(token.read_text(errors="replace"))
            self.own_host = own_host_towards(join)
            if self._config.insecure:
                return token, None
            authority = self._shown_certificate()
        except ssl.SSLError as error:
            if error.reason != "WRONG_VERSION_NUMBER":
                raise _UnreachableError from None
            cure = "Check the port, or pass --insecure if the coordinator runs with it."
            raise InputError(f"The server at {join} does not use TLS. {cure}") from None
        except PermissionError as error:
            raise InputError(f"Cannot join: {error}.") from None
        except OSError:
            raise _UnreachableError from None
        if not token.pins(certified_key(authority)):
            raise InputError(f"The token does not belong to the coordinator at {join}. Copy its join command again.")
        key = self._state.key
        return token, Credentials(
            private_pem(key), token.issuer().issue(agent_identity(""), public_der(key)), authority
        )

    def _shown_certificate(self) -> bytes:
        join = self._config.join
        return ssl.get_server_certificate((join.bare_host, join.port), timeout=_TIMEOUT).encode()

    def _speaks_tls(self) -> bool:
        try:
            return bool(self._shown_certificate())
        except OSError:
            return False


class _UnreachableError(Exception):
    pass
