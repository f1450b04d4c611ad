"""The join token: a secret that admits an agent, and a pin that tells the agent its coordinator from any other.

Both ends derive a signing key from the secret. The agent signs its own first certificate with it, so even its first
connection is mutual TLS, and a stranger is turned away in the handshake. The secret itself never crosses the network.
"""

import base64
import hashlib
import hmac
import secrets
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import ec

from peerfit.errors import InputError
from peerfit_protos.certificates import CURVE, Issuer

_PREFIX = "pf1-"  # the format's version
_SECRET_BYTES = 20
_PIN_BYTES = 20


@dataclass(frozen=True, repr=False)
class Token:
    secret: bytes
    pin: bytes

    @classmethod
    def create(cls, authority_key: bytes) -> "Token":
        secret = secrets.token_bytes(_SECRET_BYTES)
        return cls(secret, _pin(secret, authority_key))

    @classmethod
    def parse(cls, text: str) -> "Token":
        text = text.strip()
        try:
            raw = base64.b32decode(text.removeprefix(_PREFIX), casefold=True)
        except ValueError:
            raw = b""
        if not text.startswith(_PREFIX) or len(raw) != _SECRET_BYTES + _PIN_BYTES:
            raise InputError("That is not a peerfit token. Copy all of it from the coordinator's join command.")
        return cls(raw[:_SECRET_BYTES], raw[_SECRET_BYTES:])

    def reveal(self) -> str:
        return _PREFIX + base64.b32encode(self.secret + self.pin).decode().lower()

    def pins(self, authority_key: bytes) -> bool:
        """The pin covers the secret too, so that an agent can tell by itself that any part of its token is wrong."""
        return hmac.compare_digest(self.pin, _pin(self.secret, authority_key))

    def proof(self) -> bytes:
        return _derive(self.secret, b"proof")

    def issuer(self) -> Issuer:
        # 31 bytes are always below the curve's order.
        scalar = int.from_bytes(_derive(self.secret, b"issuer")[:31]) + 1
        return Issuer("token.peerfit", ec.derive_private_key(scalar, CURVE))


def _derive(secret: bytes, purpose: bytes) -> bytes:
    return hmac.digest(secret, purpose, hashlib.sha256)


def _pin(secret: bytes, authority_key: bytes) -> bytes:
    return _derive(secret, b"pin" + authority_key)[:_PIN_BYTES]
