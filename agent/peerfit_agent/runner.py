"""Drives a solver: each request that it yields becomes one round of frames in the mailbox."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from peerfit.comm import serialization
from peerfit.comm.requests import AllReduce, Computation, Exchange, Neighbourhood, Request, hops, require_finite
from peerfit.comm.serialization import FLOAT, Array, Plain
from peerfit.runtime.solver import Solver
from peerfit_agent.checkpoints import Checkpoint
from peerfit_agent.replay import EXCHANGE, TREE, Lane, Mailbox

Compute: TypeAlias = Callable[[Callable[[], Any]], Awaitable[Any]]


class Runner:
    def __init__(self, run: str, epoch: int, neighbourhood: Neighbourhood, start: Checkpoint, compute: Compute) -> None:
        self.mailbox = Mailbox(run, epoch, neighbourhood, start.round, start.kept)
        self.exchanges, self.messages, self.bytes = start.traffic
        self._neighbourhood = neighbourhood
        self._compute = compute
        self._last_stage = start._replace(kept=())
        lanes = self.mailbox.lanes
        self._neighbours = [lanes[EXCHANGE, neighbour] for neighbour in neighbourhood.neighbours]
        self._children = [lanes[TREE, child] for child in neighbourhood.children]
        self._parent = [] if neighbourhood.parent is None else [lanes[TREE, neighbourhood.parent]]

    async def advance(self, solver: Solver) -> None:
        """Take the solver through its next stage."""
        computation = solver.advance()
        answer = None
        while (request := await self._compute(partial(_resume, computation, answer))) is not None:
            answer = await (self._exchange(request) if isinstance(request, Exchange) else self._all_reduce(request))
            self.exchanges += hops(request, self._neighbourhood)
            self.mailbox.round += 1
        self._last_stage = Checkpoint(self.mailbox.round, (self.exchanges, self.messages, self.bytes), solver.save())

    def checkpoint(self) -> Checkpoint:
        """The state after the last whole stage. It may be asked for at any moment."""
        return self._last_stage._replace(kept=self.mailbox.kept_before(self._last_stage.round))

    async def _exchange(self, request: Exchange) -> Array:
        payload = require_finite(request.vector).astype(FLOAT, copy=False).tobytes()
        self._post(self._neighbours, payload)
        rows = await self.mailbox.collect(self._neighbours, partial(_check_vector, len(payload)))
        return np.frombuffer(b"".join(rows), FLOAT).reshape(len(rows), request.vector.size)

    async def _all_reduce(self, request: AllReduce) -> Plain:
        shape = request.value.shape if isinstance(request.value, np.ndarray) else None
        parts = await self.mailbox.collect(self._children, partial(_parse_plain, shape))
        total = await self._compute(partial(request.reduce, [value for value, _ in parts]))
        if self._parent:
            self._post(self._parent, serialization.encode(total))
            parser = partial(_parse_plain, None if request.decide else shape)
            [(answer, payload)] = await self.mailbox.collect(self._parent, parser)
        else:
            payload = await self._compute(partial(request.answer, total))
            answer = serialization.decode(payload)
        self._post(self._children, payload)
        return answer

    def _post(self, lanes: Sequence[Lane], payload: bytes) -> None:
        self.mailbox.post(lanes, payload)
        self.messages += len(lanes)
        self.bytes += len(lanes) * len(payload)


def _resume(computation: Computation[None], answer: Any) -> Request | None:
    try:
        return computation.send(answer)
    except StopIteration:
        return None


def _check_vector(size: int, payload: bytes) -> bytes:
    if len(payload) != size:
        raise ValueError(f"it has {len(payload)} bytes, and {size} are due")
    _refuse_unless_finite(np.frombuffer(payload, FLOAT))
    return payload


def _parse_plain(shape: tuple[int, ...] | None, payload: bytes) -> tuple[Plain, bytes]:
    value = serialization.decode(payload)
    if shape is not None and getattr(value, "shape", None) != shape:
        raise ValueError(f"it is not an array of shape {shape}")
    _refuse_unless_finite(value)
    return value, payload


def _refuse_unless_finite(value: Plain) -> None:
    if not serialization.is_finite(value):
        raise ValueError("it holds a NaN or an infinity")
