"""The settings that say how a data file is read and which of its columns are used."""

from dataclasses import dataclass

from peerfit.config.settings import Settings, setting

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}


@dataclass(frozen=True, kw_only=True)
class DataOptions(Settings):
    target: str | None = setting(
        None, str, "The column to predict; with no header, its position from 1.", metavar="COL"
    )
    drop: tuple[str, ...] = setting((), tuple, "Columns to leave out.", metavar="A,B")
    categorical: tuple[str, ...] = setting(
        (), tuple, "Columns whose values are levels, whatever they look like.", metavar="A,B"
    )
    missing: tuple[str, ...] = setting((), tuple, "Values that mean missing, besides blanks, NA and ?.", metavar="A,B")

    header: str = setting("auto", str, "Whether the file names its columns.", choices=("auto", "yes", "no"))
    delimiter: str = setting("auto", str, "What separates the fields.", choices=("auto", *DELIMITERS))
    decimal: str = setting("auto", str, "The decimal mark.", choices=("auto", "point", "comma"))
    encoding: str | None = setting(None, str, "The code page of a file that is not Unicode, as cp1250.", metavar="NAME")
    sheet: str | None = setting(None, str, "The sheet to read, if a workbook has several.", metavar="NAME")

    def only_columns(self) -> tuple[str, ...] | None:
        """The names of the only columns in use, or None if every column that is not dropped is."""
        return None
