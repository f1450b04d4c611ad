"""The settings that say how a table's columns enter the model."""

from dataclasses import dataclass

from peerfit.config.data_options import DataOptions


@dataclass(frozen=True, kw_only=True)
class ModelOptions(DataOptions):
    pass
