import pytest

from peerfit.errors import InputError
from peerfit_protos.addresses import Address


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pi:80", "pi:80"),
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
