import pytest

from peerfit.errors import InputError
from peerfit_protos.addresses import Address


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pi:80", "pi:80"),
        (" pi:80\r", "pi:80"),
        ("80", "here:80"),
        (":80", "here:80"),
        ("pi", "pi:7"),
        ("[::1]", "[::1]:7"),
        ("[::1]:80", "[::1]:80"),
    ],
)
def test_either_part_may_be_left_to_its_default(text, expected):
    assert str(Address.parse(text, "--listen", host="here", port=7)) == expected


@pytest.mark.parametrize("text", ["pi", "80", "pi:http", "pi:70000", "::1:80", "http://pi:80"])
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="--join must be HOST:PORT"):
        Address.parse(text, "--join")


@pytest.mark.parametrize("host", ["127.0.0..1", "10.0.0.256", "10.0.1", "pi..local", "my pi", "[fe80::g]", "a" * 64])
def test_a_misspelt_host_is_named(host):
    with pytest.raises(InputError, match="neither an IP address nor a host name"):
        Address.parse(f"{host}:80", "--join")


def test_a_zone_is_kept_and_only_a_link_local_address_takes_one():
    address = Address.parse("[fe80::1%eth0]:80", "--join")
    assert [str(address.in_zone(zone)) for zone in (address.zone, "")] == ["[fe80::1%eth0]:80", "[fe80::1]:80"]
    assert Address("[fd00::1]", 80).in_zone("eth0").host == "[fd00::1]"
