"""Telling a file's format from its first bytes."""

import io
from dataclasses import replace
from typing import BinaryIO

from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.readers import delimited, libsvm
from peerfit.data.readers.text import Text
from peerfit.data.table import Table
from peerfit.errors import InputError

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"BZh91AY": "is packed with bzip2. Unpack it first",
    b"\xfd7zXZ": "is packed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "is packed with zstd. Unpack it first",
    b"%PDF-": "is a PDF. Save the table as CSV",
    b"SQLite format 3": "is a database. Export the table as CSV",
}


def read_any(file: BinaryIO, head: bytes, name: str, options: DataOptions) -> Table:
    """Read an open file, of which `head` has been read already."""
    for magic, complaint in _UNREAD.items():
        if head.startswith(magic):
            raise InputError(f"{name} {complaint}.")
    if not file.seekable():
        file = _spool(file, head, name)
    file.seek(0)
    if head.startswith((b"PK\x03\x04", b"PAR1", b"\x93NUMPY")):
        from peerfit.data.readers.binary import read_binary

        return read_binary(file, head, name, options)
    text = Text(file, name, options.encoding)
    table = libsvm.read(text) if libsvm.recognize(text) else delimited.read(text, options)
    return replace(table, notices=text.notices + table.notices)


def _spool(pipe: BinaryIO, head: bytes, name: str) -> BinaryIO:
    copy = io.BytesIO()
    copy.write(head)
    while block := pipe.read(1 << 20):
        copy.write(block)
        limits.BYTES.check(copy.tell(), name)
    return copy
