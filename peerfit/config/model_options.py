"""The settings that say how a table's columns enter the model."""

from dataclasses import dataclass

from peerfit.config.data_options import DataOptions
from peerfit.config.settings import setting


@dataclass(frozen=True, kw_only=True)
class ModelOptions(DataOptions):
    formula: str | None = setting(
        None, str, "The target and the terms, as in 'y ~ age*sex + log(income)'.", metavar="FORMULA"
    )
    weights: str | None = setting(None, str, "The column that holds each row's weight.", metavar="COL")
    offset: str | None = setting(None, str, "A column that enters the model with the coefficient 1.", metavar="COL")
    exposure: str | None = setting(None, str, "The time or size over which each row was counted.", metavar="COL")
    trials: str | None = setting(None, str, "The number of trials; the target then counts successes.", metavar="COL")
    event: str | None = setting(None, str, "For cox: 1 if the event happened, 0 if it was censored.", metavar="COL")
    no_intercept: bool = setting(False, bool, "Fit the model without an intercept.")
