"""Drives a solver: each request that it yields becomes one round of frames in the mailbox."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from peerfit import plain
from peerfit.network import Exchange, Gather, Place, Request, Talk, hops, require_finite
from peerfit.plain import FLOAT, Array, Plain
from peerfit.solver import Solver
from peerfit_agent.checkpoints import Checkpoint
from peerfit_agent.replay import EXCHANGE, TREE, Lane, Mailbox

Compute: TypeAlias = Callable[[Callable[[], Any]], Awaitable[Any]]


class Runner:
    def __init__(self, run: str, epoch: int, place: Place, start: Checkpoint, compute: Compute) -> None:
        self.mailbox = Mailbox(run, epoch, place, start.round, start.kept)
        self.exchanges, self.messages, self.bytes = start.traffic
        self._place = place
        self._compute = compute
        self._last_stage = start._replace(kept=())
        lanes = self.mailbox.lanes
        self._neighbours = [lanes[EXCHANGE, neighbour] for neighbour in place.neighbours]
        self._children = [lanes[TREE, child] for child in place.children]
        self._parent = [] if place.parent is None else [lanes[TREE, place.parent]]

    async def advance(self, solver: Solver) -> None:
        """Take the solver through its next stage."""
        talk = solver.advance()
        answer = None
        while (request := await self._compute(partial(_resume, talk, answer))) is not None:
            answer = await (self._exchange(request) if isinstance(request, Exchange) else self._gather(request))
            self.exchanges += hops(request, self._place)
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

    async def _gather(self, request: Gather) -> Plain:
        shape = request.value.shape if isinstance(request.value, np.ndarray) else None
        parts = await self.mailbox.collect(self._children, partial(_parse_plain, shape))
        total = await self._compute(partial(request.fold, [value for value, _ in parts]))
        if self._parent:
            self._post(self._parent, plain.encode(total))
            parser = partial(_parse_plain, None if request.decide else shape)
            [(answer, payload)] = await self.mailbox.collect(self._parent, parser)
        else:
            payload = await self._compute(partial(request.conclude, total))
            answer = plain.decode(payload)
        self._post(self._children, payload)
        return answer

    def _post(self, lanes: Sequence[Lane], payload: bytes) -> None:
        self.mailbox.post(lanes, payload)
        self.messages += len(lanes)
        self.bytes += len(lanes) * len(payload)


def _resume(talk: Talk[None], answer: Any) -> Request | None:
    try:
        return talk.send(answer)
    except StopIteration:
        return None


def _check_vector(size: int, payload: bytes) -> bytes:
    if len(payload) != size:
        raise ValueError(f"it has {len(payload)} bytes, and {size} are due")
    _refuse_unless_finite(np.frombuffer(payload, FLOAT))
    return payload


def _parse_plain(shape: tuple[int, ...] | None, payload: bytes) -> tuple[Plain, bytes]:
    value = plain.decode(payload)
    if shape is not None and getattr(value, "shape", None) != shape:
        raise ValueError(f"it is not an array of shape {shape}")
    _refuse_unless_finite(value)
    return value, payload


def _refuse_unless_finite(value: Plain) -> None:
    if not plain.is_finite(value):
        raise ValueError("it holds a NaN or an infinity")
