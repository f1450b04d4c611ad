"""Every gRPC channel and server is made here. Only --insecure leaves them without credentials, in plaintext."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import quote

import grpc

from peerfit.errors import InputError
from peerfit_protos.addresses import Address
from peerfit_protos.certificates import Credentials

Context: TypeAlias = grpc.aio.ServicerContext[Any, Any]

# What a read or a write raises once its stream has ended, on either side of the call.
STREAM_ENDED = (grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError, ConnectionError)

HEARTBEAT_EVERY = 1.0  # seconds; two of these must pass before a keepalive ping is due
LONGEST_MESSAGE = 512 * 2**20  # gRPC's default of 4 MiB is half a million columns
RELAY_CHUNK = 2**16  # the most bytes of ciphertext in one message to the relay

_SHARED_OPTIONS = (
    ("grpc.max_receive_message_length", LONGEST_MESSAGE),
    # A ping goes out when nothing has come in for 3 s. gRPC's own threads answer it, so a slow agent is not taken for
    # dead. Whoever receives a long message sends heartbeats meanwhile, so that few pings have to wait behind one.
    ("grpc.keepalive_time_ms", 3000),
    # In effect this is TCP's limit on unacknowledged data, which finds a dead host or a cut cable.
    # A full queue in a slow link's router can hold an acknowledgement back for 10 s.
    ("grpc.keepalive_timeout_ms", 15_000),
    # This finds a frozen process or a stalled proxy. It leaves time for a slow link's queue to drain.
    ("grpc.http2.ping_timeout_ms", 30_000),
    # Probing sends pings of its own in the middle of a message, and grows the window to many seconds' worth.
    ("grpc.http2.bdp_probe", 0),
    # The fixed window: 40 Mbit/s at a round trip of 100 ms. It also bounds what the relay holds for a stream.
    ("grpc.http2.lookahead_bytes", 2**19),
    # By default, pings stop after two on a quiet stream.
    ("grpc.http2.max_pings_without_data", 0),
    # Nobody reads these statistics, and every message would pay for them.
    ("grpc.enable_channelz", 0),
)
_CHANNEL_OPTIONS = (
    # gRPC would send all traffic to a proxy in the environment, even to loopback. A caller names its own `Tunnel`.
    ("grpc.enable_http_proxy", 0),
    # Each attempt gets a new channel, and with this a new connection: no grown back-off, and no stale DNS answer.
    ("grpc.use_local_subchannel_pool", 1),
    # Streams are resumed by replay. gRPC's retries would only buffer them again.
    ("grpc.enable_retries", 0),
)
_SERVER_OPTIONS = (
    # By default, two agents could share a port without an error.
    ("grpc.so_reuseport", 0),
    # Never answer our own keepalive with too_many_pings.
    ("grpc.http2.max_ping_strikes", 0),
)


class Tunnel(NamedTuple):
    """An HTTP CONNECT request."""

    target: Address
    authorization: str | None  # the value of Proxy-Authorization


def open_channel(
    address: str, credentials: Credentials | None, identity: str, tunnel: Tunnel | None = None
) -> grpc.aio.Channel:
    """A channel to whoever holds a certificate for `identity`, at `address` or through the proxy that is there."""
    target = f"dns:///{quote(address, safe=':[]')}"  # an IPv6 zone holds a percent sign
    options: list[tuple[str, int | str]] = [*_SHARED_OPTIONS, *_CHANNEL_OPTIONS]
    if tunnel is not None:
        options.append(("grpc.http_connect_server", str(tunnel.target)))
        if tunnel.authorization:
            options.append(("grpc.http_connect_headers", f"Proxy-Authorization:{tunnel.authorization}"))
    if credentials is None:
        return grpc.aio.insecure_channel(target, options)
    tls = grpc.ssl_channel_credentials(credentials.trusted, credentials.key, credentials.certificate)
    # Addresses change and names do not, so the server's certificate is checked against its name.
    return grpc.aio.secure_channel(target, tls, [*options, ("grpc.default_authority", identity)])


def bind_server(address: Address, credentials: Credentials | None) -> tuple[grpc.aio.Server, Address]:
    """A server that is yet to be started, and the address that it got."""
    server = grpc.aio.server(options=[*_SHARED_OPTIONS, *_SERVER_OPTIONS])
    try:
        if credentials is None:
            port = server.add_insecure_port(str(address))
        else:
            pair = (credentials.key, credentials.certificate)
            tls = grpc.ssl_server_credentials([pair], credentials.trusted, require_client_auth=True)
            port = server.add_secure_port(str(address), tls)
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}: the port is busy, or the host is not this machine. Choose another --listen."
        ) from None
    return server, address._replace(port=port)


def peer_identities(context: Context) -> Sequence[str]:
    """The names in the caller's verified certificate."""
    return [identity.decode() for identity in context.peer_identities() or ()]


def peer_certificate(context: Context) -> bytes:
    return next(iter(context.auth_context()["x509_pem_cert"]))
