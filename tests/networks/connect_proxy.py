"""An HTTP CONNECT proxy that asks for a password: python connect_proxy.py PORT USER:PASSWORD."""

import asyncio
import base64
import contextlib
import sys


async def copy(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while chunk := await reader.read(2**16):
            writer.write(chunk)
            await writer.drain()


async def serve(reader, writer):
    request = await reader.readuntil(b"\r\n\r\n")
    if base64.b64encode(sys.argv[2].encode()) not in request:
        writer.write(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
        writer.close()
        return
    host, _, port = request.split()[1].decode().rpartition(":")
    # Only the proxy knows this name, as at a site whose own DNS does not reach outside.
    far_reader, far_writer = await asyncio.open_connection({"coordinator.test": "10.9.0.1"}[host], int(port))
    writer.write(b"HTTP/1.1 200 Connection established\r\nVia: test\r\n\r\n")
    await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


async def main():
    server = await asyncio.start_server(serve, port=int(sys.argv[1]))
    print("listening", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
