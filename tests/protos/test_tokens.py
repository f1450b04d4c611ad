import pytest

from peerfit.errors import InputError
from peerfit_protos.tokens import Token, new_secret

FIRST = Token.create(b"key")
LATER = FIRST.with_passcode(new_secret(), b"key")


@pytest.mark.parametrize("token", [FIRST, LATER], ids=["first", "later"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_reads_the_same_however_it_was_saved(tmp_path, token, encoding):
    text = token.reveal()
    for saved in (text, f"{text}\r\n\r\n", f'"{text}" ', f"{text[:40]}\n{text[40:]}", text.upper()):
        (tmp_path / "token").write_bytes(saved.encode(encoding))
        assert Token.read(tmp_path / "token") == token


@pytest.mark.parametrize(
    "text",
    ["", "pf1-", FIRST.reveal()[:-8], "pf1-" + LATER.reveal()[4:], "pf3-" + "a" * 64, "pf1-é"],
    ids=lambda text: f"{len(text)} characters",
)
def test_other_text_is_refused_with_the_files_name(tmp_path, text):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(InputError, match="mine is not a peerfit token"):
        Token.read(tmp_path / "mine")


def test_the_pin_covers_the_passcode():
    assert LATER.pins(b"key")
    assert not Token(LATER.secret, LATER.pin, new_secret()).pins(b"key")
