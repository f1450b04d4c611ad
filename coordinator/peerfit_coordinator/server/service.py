"""The Coordinator service: it checks who is calling, and connects the caller's stream to the run."""

import asyncio
import logging
from typing import Any

import grpc
from grpc import StatusCode

from peerfit.errors import InputError
from peerfit_coordinator.membership.run import Run
from peerfit_coordinator.server.authority import Authority
from peerfit_protos import OLDEST_PROTOCOL, PROTOCOL
from peerfit_protos.certificates import certified_key
from peerfit_protos.transport import STREAM_ENDED, peer_certificate
from peerfit_protos.v1.coordinator_pb2 import Admission, Order, Report
from peerfit_protos.v1.coordinator_pb2_grpc import CoordinatorServicer

log = logging.getLogger("peerfit")

Context = grpc.aio.ServicerContext[Any, Any]


class Service(CoordinatorServicer):
    def __init__(self, run: Run, authority: Authority, insecure: bool) -> None:
        self._run = run
        self._authority = authority
        self._insecure = insecure

    async def Attend(self, request_iterator: object, context: Context) -> None:
        first = await context.read()
        if not isinstance(first, Report):
            return
        admission = await self._admit(first, context)
        orders: asyncio.Queue[Order | None] = asyncio.Queue()
        orders.put_nowait(Order(admission=admission))
        self._run.arrive(admission.name, first.arrival, orders)
        listening = asyncio.create_task(self._listen(admission.name, context, orders))
        try:
            while (order := await orders.get()) is not None:
                await context.write(order)
        except STREAM_ENDED:
            pass
        finally:
            listening.cancel()
            self._run.depart(admission.name, orders)

    async def _admit(self, report: Report, context: Context) -> Admission:
        arrival = report.arrival
        owns_key = self._insecure or certified_key(peer_certificate(context)) == arrival.public_key
        if not (owns_key and self._authority.accepts(arrival)):
            log.warning("Refused an agent at %s: its token is wrong", context.peer())
            await context.abort(StatusCode.PERMISSION_DENIED, "The token is wrong. Copy the join command again.")
        if not OLDEST_PROTOCOL <= arrival.protocol <= PROTOCOL:
            message = (
                f"This agent speaks protocol {arrival.protocol}, and the coordinator {PROTOCOL}. Upgrade the older."
            )
            await context.abort(StatusCode.FAILED_PRECONDITION, message)
        try:
            return self._authority.admit(arrival, self._run.present())
        except (InputError, ValueError) as refusal:
            log.warning("Refused an agent at %s: %s", context.peer(), refusal)
            await context.abort(StatusCode.FAILED_PRECONDITION, str(refusal))

    async def _listen(self, name: str, context: Context, orders: asyncio.Queue[Order | None]) -> None:
        try:
            while isinstance(report := await context.read(), Report):
                self._run.hear(name, report)
        except STREAM_ENDED:
            pass
        finally:
            orders.put_nowait(None)
