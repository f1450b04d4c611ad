"""Loops that only pass vectors between neighbours, one process for each: the floors under an exchange's cost."""

import asyncio
import multiprocessing
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from typing import Any

import grpc
import numpy as np

from peerfit.network import Place
from tests.harness import free_port

_WARM_UP = 20
Peer = tuple[Callable[[bytes], Awaitable[Any]], Callable[[], Awaitable[bytes]]]  # write, read


def cpu_per_round(transport: str, places: Sequence[Place], rounds: int, columns: int = 500) -> float:
    """Seconds of CPU, in all processes, over "grpc" or "tcp"."""
    context = multiprocessing.get_context("fork")  # this process never starts gRPC itself
    ports, barrier, spent = [free_port() for _ in places], context.Barrier(len(places)), context.SimpleQueue()
    connect = {"grpc": _connect_grpc, "tcp": _connect_tcp}[transport]

    async def work(place: Place) -> None:
        async with AsyncExitStack() as stack:
            peers = await connect(place, ports, stack, lambda: asyncio.to_thread(barrier.wait, 60))
            vector = np.zeros(columns)
            for number in range(_WARM_UP + rounds):
                if number == _WARM_UP:
                    started = time.process_time()
                payload = vector.tobytes()
                done = await asyncio.gather(*(read() for _, read in peers), *(write(payload) for write, _ in peers))
                assert all(np.frombuffer(heard).size == columns for heard in done[: len(peers)])
            spent.put(time.process_time() - started)
            await asyncio.to_thread(barrier.wait, 60)

    processes = [context.Process(target=lambda place=place: asyncio.run(work(place)), daemon=True) for place in places]
    for process in processes:
        process.start()
    for process in processes:
        process.join(300)
        assert process.exitcode == 0
    return sum(spent.get() for _ in places) / rounds


async def _connect_grpc(place: Place, ports: Sequence[int], stack: AsyncExitStack, all_listen: Any) -> list[Peer]:
    accepted: asyncio.Queue[Any] = asyncio.Queue()
    over = asyncio.Event()

    async def serve(_: object, context: Any) -> None:
        accepted.put_nowait(context)
        await over.wait()

    server = grpc.aio.server()
    handlers = {"Pass": grpc.stream_stream_rpc_method_handler(serve)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Bare", handlers)])
    server.add_insecure_port(f"127.0.0.1:{ports[place.index]}")
    await server.start()
    stack.push_async_callback(server.stop, 1)
    stack.callback(over.set)
    await all_listen()
    streams = []
    for neighbour in (other for other in place.neighbours if other > place.index):
        channel = grpc.aio.insecure_channel(f"127.0.0.1:{ports[neighbour]}", [("grpc.enable_http_proxy", 0)])
        streams.append((await stack.enter_async_context(channel)).stream_stream("/Bare/Pass")())
    while len(streams) < len(place.neighbours):
        streams.append(await accepted.get())
    return [(stream.write, stream.read) for stream in streams]


async def _connect_tcp(place: Place, ports: Sequence[int], stack: AsyncExitStack, all_listen: Any) -> list[Peer]:
    accepted: asyncio.Queue[Any] = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", ports[place.index])
    stack.callback(server.close)
    await all_listen()
    ends = [
        await asyncio.open_connection("127.0.0.1", ports[other]) for other in place.neighbours if other > place.index
    ]
    while len(ends) < len(place.neighbours):
        ends.append(await accepted.get())

    def peer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Peer:
        async def write(payload: bytes) -> None:
            writer.write(len(payload).to_bytes(4) + payload)
            await writer.drain()

        async def read() -> bytes:
            return await reader.readexactly(int.from_bytes(await reader.readexactly(4)))

        stack.callback(writer.close)
        return write, read

    return [peer(*pair) for pair in ends]
