"""A bare grpc.aio loop that passes adolf-local's messages and computes its gradient: the floor under an exchange."""

import asyncio
import contextlib
import multiprocessing
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, NoReturn

import grpc
import numpy as np

from benchmarks.meter import Running
from benchmarks.ridge import Ridge
from peerfit.comm.requests import Neighbourhood
from tests.harness import wait_until

_LENGTHS = 1, 500  # of adolf-local's two messages in an iteration, in doubles
_WARM_UP = 10
Peer = tuple[Callable[[bytes], Awaitable[Any]], Callable[[], Awaitable[bytes]]]  # write, read
Meet = Callable[[int], Awaitable[list[int]]]  # from a process's own port to those that it is to dial


@contextlib.contextmanager
def bare_running(neighbourhoods: Sequence[Neighbourhood]) -> Iterator[Running]:
    """A process for each agent."""
    context = multiprocessing.get_context("fork")  # this process never starts gRPC itself
    ports, rounds = context.RawArray("i", len(neighbourhoods)), context.RawArray("q", len(neighbourhoods))
    all_listen = context.Barrier(len(neighbourhoods))

    async def work(neighbourhood: Neighbourhood) -> NoReturn:
        async def meet(port: int) -> list[int]:
            ports[neighbourhood.index] = port
            await asyncio.to_thread(all_listen.wait, 60)
            return [ports[other] for other in neighbourhood.neighbours if other > neighbourhood.index]

        _server, peers = await _connect(len(neighbourhood.neighbours), meet)
        ridge = Ridge(neighbourhood.index)
        while True:
            gradient = ridge.gradient(ridge.x0)
            for length in _LENGTHS:
                payload = gradient[:length].tobytes()
                done = await asyncio.gather(*(read() for _, read in peers), *(write(payload) for write, _ in peers))
                assert all(np.frombuffer(heard).size == length for heard in done[: len(peers)])
                rounds[neighbourhood.index] += 1

    def run(neighbourhood: Neighbourhood) -> None:
        with contextlib.suppress(OSError, EOFError, TypeError, grpc.RpcError, grpc.aio.BaseError):  # a neighbour's end
            asyncio.run(work(neighbourhood))

    processes = [context.Process(target=run, args=(neighbourhood,), daemon=True) for neighbourhood in neighbourhoods]
    try:
        for process in processes:
            process.start()
        wait_until(lambda: min(rounds) > _WARM_UP, "the bare loop to warm up")
        yield Running([process.pid for process in processes], lambda: max(rounds))
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()


async def _connect(degree: int, meet: Meet) -> tuple[object, list[Peer]]:
    accepted: asyncio.Queue[Any] = asyncio.Queue()

    async def serve(_: object, context: Any) -> None:
        accepted.put_nowait(context)
        await asyncio.Future()

    server = grpc.aio.server()
    handlers = {"Pass": grpc.stream_stream_rpc_method_handler(serve)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Bare", handlers)])
    own_port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    streams = [
        grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]).stream_stream("/Bare/Pass")()
        for port in await meet(own_port)
    ]
    while len(streams) < degree:
        streams.append(await accepted.get())
    return server, [(stream.write, stream.read) for stream in streams]
