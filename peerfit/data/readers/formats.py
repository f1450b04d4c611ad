"""Telling a file's format from its first bytes, and handing it to its reader. Each reader is imported when needed."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from peerfit.data import limits
from peerfit.data.readers import compression, delimited, json_lines, libsvm
from peerfit.data.readers.reading import Reading
from peerfit.data.readers.text import Text
from peerfit.data.table import Table
from peerfit.errors import InputError

_BINARY = {
    "zip": rb"PK\x03\x04",
    "Parquet": rb"PAR1",
    "NumPy": rb"\x93NUMPY",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]@",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_UNREAD: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "is packed with zstd. Unpack it first",
    b"%PDF-": "is a PDF. Save the table as CSV",
    b"SQLite format 3": "is a database. Export the table as CSV",
    b"ARROW1": "is an Arrow or Feather file. Save it as Parquet",
    (b"RDX2\n", b"RDX3\n", b"X\n\0\0"): "is one of R's own files. Save the table with write.csv",
}
_EXTRAS = {"pyarrow": "parquet", "openpyxl": "excel", "pyreadstat": "readstat"}


def read_file(file: BinaryIO, head: bytes, reading: Reading) -> Table:
    """Read an open file, of which `head` has been read already."""
    return _read(file if file.seekable() else _spool(file, head, reading.source), reading, in_archive=False)


def read_folder(folder: Path, reading: Reading) -> Table:
    from peerfit.data.readers import parquet

    with _library_errors(reading.source):
        return parquet.read_folder(folder, reading)


def _read(file: BinaryIO, reading: Reading, in_archive: bool) -> Table:
    name, packer = reading.source, compression.packer(file)
    if packer and in_archive:
        raise InputError(f"{name} is packed twice. Unpack it first.")
    head = next(compression.blocks(file, name), b"")
    for magic, complaint in _UNREAD.items():
        if head.startswith(magic):
            raise InputError(f"{name} {complaint}.")
    if head[257:262] == b"ustar" and b"\0" in head[:257]:
        raise InputError(f"{name} is a tar archive. Unpack it first.")
    kind = next((kind for kind, magic in _BINARY.items() if re.match(magic, head)), None)
    if kind is None:
        table = _read_text(Text(file, name, reading.options.encoding), reading)
    else:
        if packer or in_archive:  # these readers jump about, which is slow in a packed stream
            size = sum(map(len, compression.blocks(file, name)))
            file = io.BytesIO(compression.unpacked(file).read(size))
        file.seek(0)
        with _library_errors(name):
            table = _read_binary(file, kind, reading, in_archive or packer is not None)
    return replace(table, dialect=(*table.dialect, ("packed with", packer))) if packer else table


def _read_text(text: Text, reading: Reading) -> Table:
    reading.notices += text.notices
    if json_lines.recognize(text):
        table = json_lines.read(text, reading)
    else:
        table = libsvm.read(text, reading) if libsvm.recognize(text) else delimited.read(text, reading)
    return replace(table, dialect=(*table.dialect, ("encoding", text.encoding.removesuffix("-sig"))))


def _read_binary(file: BinaryIO, kind: str, reading: Reading, was_packed: bool) -> Table:
    import zipfile

    from peerfit.data.readers import archive, arrays, excel, parquet, readstat

    if kind == "Parquet":
        return parquet.read(file, reading)
    if kind == "NumPy":
        return arrays.read_npy(file, reading)
    if kind != "zip":
        return readstat.read(file, kind, reading)
    with zipfile.ZipFile(file) as zipped:
        members = zipped.infolist()
        sizes = sum(member.file_size for member in members), sum(member.compress_size for member in members)
        limits.check_unpacked(*sizes, reading.source)
        if members and all(member.filename.endswith(".npy") for member in members):
            return arrays.read_npz(zipped, reading)
        if excel.recognize(zipped, reading.source):
            return excel.read(file, zipped, reading)
        if was_packed:
            raise InputError(f"{reading.source} is packed twice. Unpack it first.")
        with archive.open_only_table(zipped, reading.source) as member:
            table = _read(member, reading, in_archive=True)
    return replace(table, dialect=(*table.dialect, ("packed with", "zip")))


@contextmanager
def _library_errors(name: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file, or by being absent, into a sentence."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRAS:
            raise
        raise InputError(
            f"Reading {name} needs {package}. Install it with: pip install 'peerfit[{_EXTRAS[package]}]'"
        ) from None
    except Exception as error:  # zip, XML, Arrow and ReadStat errors have no base in common
        raise InputError(f"{name} is damaged or incomplete ({error}). Save or copy it again.") from error


def _spool(pipe: BinaryIO, head: bytes, name: str) -> BinaryIO:
    copy = io.BytesIO()
    copy.write(head)
    while block := pipe.read(compression.BLOCK):
        copy.write(block)
        limits.BYTES.check(copy.tell(), name)
    return copy
