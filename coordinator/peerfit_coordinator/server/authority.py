"""The certificate authority, its token, and which key holds which name.

All three last as long as the state folder, so one join command serves job after job.
"""

import hmac
import itertools
from collections.abc import Container
from pathlib import Path

from peerfit.errors import InputError
from peerfit.storage import default_state_folder, read_record, write_atomically, write_record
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
from peerfit_protos.tokens import Token
from peerfit_protos.v1.coordinator_pb2 import Admission, Arrival

VERSION = 1


def default_folder(port: int) -> Path:
    """Each port has its own, so that several coordinators can share a machine."""
    return default_state_folder() / f"coordinator-{port}"


class Authority:
    def __init__(self, folder: Path) -> None:
        self._issuer = Issuer(COORDINATOR, load_or_create_key(folder / "key.pem"))
        self._certificate = self._issuer.own_certificate()
        self._names_path = folder / "names.json"
        self._keys: dict[str, str] = (read_record(self._names_path, VERSION) or {"keys": {}})["keys"]

        self.token_path = folder / "token"
        own_key = public_der(self._issuer.key)
        stored = Token.parse(self.token_path.read_text()) if self.token_path.exists() else None
        self.token = stored if stored is not None and stored.pins(own_key) else Token.create(own_key)
        if self.token != stored:
            write_atomically(self.token_path, self.token.reveal() + "\n", secret=True)

    def credentials(self) -> Credentials:
        """The server shows the authority's own certificate, so an agent can check it against the token's pin."""
        return Credentials(private_pem(self._issuer.key), self._certificate, self.token.issuer().own_certificate())

    def accepts(self, arrival: Arrival) -> bool:
        return hmac.compare_digest(arrival.token_proof, self.token.proof())

    def admit(self, arrival: Arrival, present: Container[str]) -> Admission:
        """Give the agent a name and a certificate. A new key may take a name over only while its holder is away."""
        key, name = arrival.public_key.hex(), check_name(arrival.name)
        if arrival.name_is_default:
            numbered = (f"{name}-{number}" for number in itertools.count(2))
            name = next(free for free in itertools.chain([name], numbered) if self._keys.get(free, key) == key)
        elif name in present and self._keys.get(name) != key:
            raise InputError(f"Another agent is already named {name}. Give this one its own --name.")
        certificate = self._issuer.issue(agent_identity(name), arrival.public_key)
        if self._keys.get(name) != key:
            self._keys[name] = key
            write_record(self._names_path, VERSION, {"keys": self._keys})
        return Admission(name=name, certificate=certificate, authority=self._certificate)
