"""Handing a binary file to its reader, and turning whatever a library raises on a damaged one into a sentence."""

import zipfile
from typing import BinaryIO

from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.readers import arrays, excel, parquet
from peerfit.data.table import Table
from peerfit.errors import InputError

_EXTRAS = {"pyarrow": "parquet", "openpyxl": "excel"}


def read_binary(file: BinaryIO, head: bytes, name: str, options: DataOptions) -> Table:
    try:
        if head.startswith(b"PAR1"):
            return parquet.read(file, name)
        if head.startswith(b"PK"):
            return _read_zip(file, name, options)
        return arrays.read_npy(file, name, options)
    except InputError:
        raise
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRAS:
            raise
        raise InputError(
            f"Reading {name} needs {package}, from the extra peerfit[{_EXTRAS[package]}]. "
            f"In peerfit's folder, run: pip install '.[{_EXTRAS[package]}]'"
        ) from None
    except Exception as error:  # zip, XML and Arrow errors have no base in common
        raise InputError(f"{name} is damaged or incomplete ({error}). Save or copy it again.") from error


def _read_zip(file: BinaryIO, name: str, options: DataOptions) -> Table:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        limits.check_unpacked(sum(m.file_size for m in members), sum(m.compress_size for m in members), name)
        if members and all(member.filename.endswith(".npy") for member in members):
            return arrays.read_npz(archive, name, options)
    if any(member.filename == "xl/workbook.xml" for member in members):
        return excel.read(file, name, options)
    raise InputError(f"{name} is a zip archive, but not .xlsx or .npz. Unpack it, or save the table as .xlsx or CSV.")
