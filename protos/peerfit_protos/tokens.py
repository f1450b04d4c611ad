"""The join token: a secret that admits an agent, and a pin that tells the agent its coordinator from any other.

Both ends derive a signing key from the secret. The agent signs its own first certificate with it, so even its first
connection is mutual TLS, and a stranger is turned away in the handshake. The secret itself never crosses the network.

Revoking a device adds a new passcode to the token. The handshake stays the same, so that enrolled agents are untouched,
but only a proof that covers the newest passcode enrols a new key.
"""

import base64
import hashlib
import hmac
import secrets
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

from peerfit.errors import InputError
from peerfit.storage import read_text
from peerfit_protos.certificates import CURVE, Issuer

_PART_BYTES = 20  # of the secret, the pin and the passcode
_PARTS = {"pf1-": 2, "pf2-": 3}  # by the format's version


@dataclass(frozen=True, repr=False)
class Token:
    secret: bytes
    pin: bytes
    passcode: bytes = b""

    @classmethod
    def create(cls, authority_key: bytes) -> "Token":
        return cls(new_secret(), b"").with_passcode(b"", authority_key)

    @classmethod
    def parse(cls, text: str, source: str = "That") -> "Token":
        text = "".join(text.split()).strip("\"'\ufeff").lower()  # mail wraps long lines, and Windows' echo keeps quotes
        try:
            raw = base64.b32decode(text[4:], casefold=True)
        except ValueError:
            raw = b""
        if not raw or len(raw) != _PART_BYTES * _PARTS.get(text[:4], 0):
            raise InputError(
                f"{source} is not a peerfit token. Copy all of what `peerfit token` prints on the coordinator."
            )
        return cls(*(raw[start : start + _PART_BYTES] for start in range(0, len(raw), _PART_BYTES)))

    @classmethod
    def read(cls, path: Path) -> "Token":
        return cls.parse(read_text(path), f"The text in {path}")

    def reveal(self) -> str:
        prefix = "pf2-" if self.passcode else "pf1-"
        return prefix + base64.b32encode(self.secret + self.pin + self.passcode).decode().lower()

    def with_passcode(self, passcode: bytes, authority_key: bytes) -> "Token":
        return Token(self.secret, _derive(self.secret + passcode, b"pin" + authority_key)[:_PART_BYTES], passcode)

    def pins(self, authority_key: bytes) -> bool:
        """The pin covers the secrets too, so that an agent can tell by itself that any part of its token is wrong."""
        return hmac.compare_digest(self.pin, self.with_passcode(self.passcode, authority_key).pin)

    def proof(self) -> bytes:
        return _derive(self.secret + self.passcode, b"proof")

    def issuer(self) -> Issuer:
        # 31 bytes are always below the curve's order.
        scalar = int.from_bytes(_derive(self.secret, b"issuer")[:31]) + 1
        return Issuer("token.peerfit", ec.derive_private_key(scalar, CURVE))


def _derive(secret: bytes, purpose: bytes) -> bytes:
    return hmac.digest(secret, purpose, hashlib.sha256)


def new_secret() -> bytes:
    return secrets.token_bytes(_PART_BYTES)
