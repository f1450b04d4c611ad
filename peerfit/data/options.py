"""The settings that say how a data file is read and which of its columns are used."""

from dataclasses import dataclass

from peerfit.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class DataOptions(Settings):
    target: str | None = setting(None, str, "The column to predict.", metavar="COL")
    drop: tuple[str, ...] = setting((), tuple, "Columns to leave out.", metavar="A,B")
