import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives.asymmetric import ec

from peerfit.errors import InputError
from peerfit_coordinator.cli import revoke
from peerfit_coordinator.server.authority import Authority, IdentityError, TokenError
from peerfit_protos.certificates import CURVE, public_der
from peerfit_protos.tokens import Token
from peerfit_protos.v1.coordinator_pb2 import Arrival


def device(name, token, *, default=False, like=None):
    key = like.public_key if like else public_der(ec.generate_private_key(CURVE))
    return Arrival(name=name, name_is_default=default, public_key=key, token_proof=token.proof())


def join(authority, arrival, present=(), vacant=()):
    authority.authenticate(arrival)
    return authority.admit(arrival, present, vacant).name


def test_a_default_name_is_numbered_unless_its_place_is_vacant(tmp_path):
    authority = Authority(tmp_path)
    first, second, third, reinstalled = (device("pi", authority.token, default=True) for _ in range(4))
    assert [join(authority, each) for each in (first, second, third, second)] == ["pi", "pi-2", "pi-3", "pi-2"]
    assert join(authority, reinstalled, vacant={"pi-2"}) == "pi-2"
    assert join(authority, third, vacant={"pi"}) == "pi-3"
    with pytest.raises(IdentityError, match="same key as agent pi,"):
        join(authority, first, present={"pi"})


def test_revoking_shuts_out_one_device_under_any_name_and_touches_no_other(tmp_path):
    running = Authority(tmp_path)
    old = running.token
    kept, stolen, later = (device(name, old) for name in ("kept", "stolen", "later"))
    for each in (kept, stolen, later, device("alias", old, like=stolen)):
        join(running, each)
    assert "Revoked: stolen, alias" in CliRunner().invoke(revoke.command, ["stolen", "--state", tmp_path]).output
    middle = Token.read(tmp_path / "token")
    newcomer = device("newcomer", middle)
    join(running, newcomer)
    Authority(tmp_path).revoke("later")
    new = Token.read(tmp_path / "token")

    for authority in (running, Authority(tmp_path)):
        assert [join(authority, each) for each in (kept, newcomer, device("fresh", new))] == [
            "kept",
            "newcomer",
            "fresh",
        ]
        for refused in (stolen, later, device("other", new, like=stolen), device("stolen", new)):
            with pytest.raises(IdentityError, match="revoked"):
                join(authority, refused)
        for token in (old, middle):
            with pytest.raises(TokenError, match="replaced"):
                join(authority, device("disguised", token))
    assert join(running, device("stolen", new, default=True), vacant={"stolen"}) == "stolen-2"


def test_revoking_an_unknown_name_lists_the_known_and_keeps_the_token(tmp_path):
    authority = Authority(tmp_path)
    join(authority, device("barn", authority.token))
    with pytest.raises(InputError, match="Did you mean 'barn'"):
        authority.revoke("bran")
    assert Authority(tmp_path).token == authority.token
