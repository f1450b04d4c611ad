"""The certificate authority, its token, which key holds which name, and which devices are revoked.

All of them last as long as the state folder, so one join command serves job after job.
"""

import hmac
import itertools
from collections.abc import Container, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from peerfit.config.settings import did_you_mean
from peerfit.errors import InputError
from peerfit.storage import default_state_folder, locked_folder, write_atomically, write_record
from peerfit_protos.certificates import (
    COORDINATOR,
    Credentials,
    Issuer,
    agent_identity,
    check_name,
    load_or_create_key,
    private_pem,
    public_der,
)
from peerfit_protos.records import load_record
from peerfit_protos.tokens import Token, new_secret
from peerfit_protos.v1.coordinator_pb2 import Admission, Arrival

VERSION = 1


class TokenError(InputError):
    """The caller's token does not admit it."""


class IdentityError(InputError):
    """The caller's key or name is revoked, or in use by another device."""


@dataclass
class _Names:
    keys: dict[str, str] = field(default_factory=dict)  # public keys in hex, by name


@dataclass
class _Revocations(_Names):
    """Only `peerfit revoke` writes these, so it can run beside the coordinator."""

    passcodes: list[str] = field(default_factory=list)  # one for each revocation, in hex; the token holds the last


def default_folder(port: int) -> Path:
    """Each port has its own, so that several coordinators can share a machine."""
    return default_state_folder() / f"coordinator-{port}"


class Authority:
    def __init__(self, folder: Path) -> None:
        self._issuer = Issuer(COORDINATOR, load_or_create_key(folder / "key.pem"))
        self._certificate = self._issuer.own_certificate()
        self._own_key = public_der(self._issuer.key)
        self._names_path, self._revoked_path = folder / "names.json", folder / "revoked.json"
        self._names = load_record(self._names_path, VERSION, _Names) or _Names()
        self._revoked = _Revocations()

        self.token_path = folder / "token"
        stored = Token.read(self.token_path) if self.token_path.exists() else None
        self.token = stored if stored is not None and stored.pins(self._own_key) else Token.create(self._own_key)
        self.revoked_names()
        if self.token != stored:
            self.write_token(self.token_path)

    def credentials(self) -> Credentials:
        """The server shows the authority's own certificate, so an agent can check it against the token's pin."""
        return Credentials(private_pem(self._issuer.key), self._certificate, self.token.issuer().own_certificate())

    def write_token(self, path: Path) -> None:
        write_atomically(path, self.token.reveal() + "\n", secret=True)

    def enrolled_names(self) -> list[str]:
        return [name for name in self._names.keys if name not in self._revoked.keys]

    def revoked_names(self) -> list[str]:
        """They are read from disk each time, and bring the token up to date."""
        revoked = load_record(self._revoked_path, VERSION, _Revocations)
        if revoked is not None and revoked != self._revoked:
            self._revoked = revoked
            self.token = self.token.with_passcode(bytes.fromhex(revoked.passcodes[-1]), self._own_key)
        return list(self._revoked.keys)

    def revoke(self, name: str) -> list[str]:
        """Shut out the key that holds this name, and replace the token. Returns every name that the key holds."""
        with locked_folder(self._revoked_path.parent, "`peerfit revoke`", "wait for it", lock="revoked.lock"):
            already, keys = name in self.revoked_names(), self._names.keys
            if name not in keys:
                known = f"These have: {', '.join(self.enrolled_names()) or 'none'}.{did_you_mean(name, keys)}"
                raise InputError(f"No agent named {name!r} has joined this coordinator. {known}")
            held = {other: key for other, key in keys.items() if key == keys[name]}
            if not already:
                revoked = _Revocations(self._revoked.keys | held, [*self._revoked.passcodes, new_secret().hex()])
                write_record(self._revoked_path, VERSION, asdict(revoked))
                self.revoked_names()
                self.write_token(self.token_path)
        return list(held)

    def authenticate(self, arrival: Arrival) -> None:
        """Let in any key with the present token, and an enrolled key with an earlier one, unless it is revoked."""
        self.revoked_names()
        key = arrival.public_key.hex()
        tokens = [
            self.token.with_passcode(bytes.fromhex(code), self._own_key) for code in ["", *self._revoked.passcodes]
        ]
        if not any(hmac.compare_digest(arrival.token_proof, token.proof()) for token in [self.token, *tokens]):
            raise TokenError("The token is wrong. Copy the join command again.")
        if key in self._revoked.keys.values():
            raise IdentityError("This device has been revoked, and may not join this coordinator again.")
        if key not in self._names.keys.values() and not hmac.compare_digest(arrival.token_proof, self.token.proof()):
            raise TokenError("This token was replaced when a device was revoked. `peerfit token` prints the new one.")

    def holds(self, arrival: Arrival, name: str) -> bool:
        return self._names.keys.get(name) == arrival.public_key.hex()

    def claimable_names(self, arrival: Arrival) -> list[str]:
        """The names that the arrival has, or may have had before it lost its key."""
        name = check_name(arrival.name)
        if not arrival.name_is_default:
            return [name]
        taken = list(itertools.takewhile(self._names.keys.__contains__, _numbered(name)))
        taken = [each for each in taken if each not in self._revoked.keys]
        return [each for each in taken if self.holds(arrival, each)][:1] or taken

    def admit(self, arrival: Arrival, present: Container[str], vacant: Container[str] = ()) -> Admission:
        """Give the agent a name and a certificate.

        A new key takes over a name that it asks for unless that is `present`. A default name is numbered if it is
        taken, unless it is `vacant`: then this is most likely the same device with a new state folder.
        """
        claimable = self.claimable_names(arrival)
        if arrival.name_is_default:
            own = (name for name in claimable if self.holds(arrival, name) or name in vacant)
            unused = (name for name in _numbered(arrival.name) if name not in self._names.keys)
            name = next(itertools.chain(own, unused))
        elif (name := arrival.name) in self._revoked.keys:
            # The revoked device still has a certificate for it.
            raise IdentityError(f"The name {name} was revoked, and cannot be used again. Choose another --name.")
        if name in present and self.holds(arrival, name):
            raise IdentityError(
                f"Two devices have the same key as agent {name}, so one's state folder is a copy of the other's, "
                "as on a cloned SD card. On the copy, delete that folder, check --data, and start the agent again."
            )
        if name in present:
            raise IdentityError(f"Another agent is already named {name}. Give this one its own --name.")
        certificate = self._issuer.issue(agent_identity(name), arrival.public_key)
        if not self.holds(arrival, name):
            self._names.keys[name] = arrival.public_key.hex()
            write_record(self._names_path, VERSION, asdict(self._names))
        return Admission(name=name, certificate=certificate, authority=self._certificate)


def _numbered(name: str) -> Iterator[str]:
    return itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
