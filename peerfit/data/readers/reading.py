"""What every reader is told about the file at hand, and where it leaves its notices.

Only the columns in use may decide how a file is read, or make reading fail. `Reading.uses` says which those are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerfit.config.data_options import DataOptions
from peerfit.config.job import Job
from peerfit.data import limits
from peerfit.data.names import fold, locate
from peerfit.data.readers.cells import ColumnBuilder, Use
from peerfit.data.readers.numerals import COMMA, MISSING, POINT, UNKNOWN, MarkPoll
from peerfit.data.table import Column, Table
from peerfit.errors import InputError

_CELLS_KEPT_AS_TEXT = 100_000  # over all columns; see `ColumnBuilder`


class FittedColumns(NamedTuple):
    """The columns of the file that a model was fitted to, for reading rows to predict."""

    layout: Sequence[str]  # all of them, in order
    named: bool
    target: str
    features: Sequence[str]


@dataclass
class Reading:
    source: str
    options: DataOptions
    fitted: FittedColumns | None = None  # given when predicting
    fitting: bool | None = None  # None if only the options can tell
    notices: list[str] = field(default_factory=list)

    @property
    def mark(self) -> str:
        """The decimal mark, if the user gave it."""
        return {"point": POINT, "comma": COMMA}.get(self.options.decimal, UNKNOWN)

    @cached_property
    def not_missing(self) -> frozenset[str]:
        recoded = [old for pairs in self.options.recodes().values() for old in pairs]
        return MISSING.intersection([*self.options.not_missing, *recoded]) - {""}

    def target_names(self) -> list[str]:
        """What the file itself may call the target."""
        if (target := self.options.target) is None:
            return []
        return [old for old, new in self.options.renames().items() if fold(new) == fold(target)] + [target]

    def uses(self, names: Sequence[str], named: bool = True) -> list[Use]:
        options, known_as = self.options, self._known_as(names, named)

        def find(typed: Sequence[str]) -> set[int]:
            return {index for found in locate(known_as, typed, by_position=not named) for index in found}

        only = self.fitted.features if self.fitted else options.only_columns()
        target = self.fitted.target if self.fitted else options.target
        used = (find(only or ()) or set(range(len(names)))) - find(options.drop) | find([target] if target else [])
        categorical = find(options.categorical)
        if self.fitted and self.fitted.named and named:
            needed = used
        elif isinstance(options, Job) and options.loss is not None:
            needed = used | find([options.split.removeprefix("by:")])
        else:
            needed = set(range(len(names)))  # a user's objective, or a later job, may want any column
        needed = needed | find(list(options.recodes()))
        quantities = used - categorical if self.fitted else set()
        return [
            Use(name, at in used, at in categorical, at in needed, at in quantities) for at, name in enumerate(names)
        ]

    def builders(self, names: Sequence[str], named: bool = True) -> list[ColumnBuilder]:
        limits.COLUMNS.check(len(names), self.source)
        return [self.builder(use, len(names)) for use in self.uses(names, named)]

    def builder(self, use: Use, width: int = 1) -> ColumnBuilder:
        return ColumnBuilder(
            use,
            missing=self.options.missing,
            not_missing=self.not_missing,
            most_distinct=2 * limits.LEVELS.most if use.categorical else _CELLS_KEPT_AS_TEXT // max(width, 100),
            say=lambda remark: self._say(use, *remark),
        )

    def finish_typed(self, builder: ColumnBuilder, *, is_text: bool = False, ordered: bool = False) -> Column:
        """The column of a source with types, where text has a decimal point unless the user says otherwise."""
        if builder.use.used and not builder.use.categorical:
            poll = MarkPoll(COMMA, self.mark)
            poll.add(builder.new_cells())
            self.notices += [guess for guess in poll.conclude(self.source)[1] if guess not in self.notices]
        return builder.finish(self.mark or POINT, is_text=is_text, ordered=ordered)

    def refuse(self, use: Use, cause: str) -> None:
        """Refuse a column that is in use. Until a target is named, nothing is being fitted, and a notice will do."""
        self._say(use, cause, "refusal")

    def advise(self, use: Use, advice: str) -> None:
        self._say(use, advice, "advice")

    def table(self, columns: Sequence[Column], form: str, named: bool = True) -> Table:
        """The table of a source that has rows but no lines."""
        if len(lengths := {len(column.numbers) for column in columns}) > 1:
            raise InputError(
                f"The columns of {self.source} differ in length, from {min(lengths):,} to {max(lengths):,}."
            )
        return Table(
            source=self.source,
            lines=np.arange(1, max(lengths, default=0) + 1),
            line_word="row",
            columns=tuple(columns),
            named=named,
            notices=tuple(self.notices),
            dialect=(("format", form),),
        )

    def _say(self, use: Use, text: str, kind: str) -> None:
        if not use.used or (kind != "assumption" and (self.fitting is False or self.fitted)):
            return
        sentence = f"Column {use.name!r} of {self.source} {text}"
        if kind == "refusal" and (self.fitting or self.options.target or self.options.only_columns()):
            raise InputError(sentence)
        self.notices.append(sentence)

    def _known_as(self, names: Sequence[str], named: bool) -> list[str]:
        """What the settings call each column."""
        known_as, renames = list(names), self.options.renames()
        for found, new in zip(locate(names, list(renames), by_position=not named), renames.values(), strict=True):
            for index in found:
                known_as[index] = new
        if self.fitted is None or (self.fitted.named and (named or known_as != list(names))):
            return known_as
        whole, _, target, features = self.fitted
        layouts = [whole, [name for name in whole if name != target], features]
        layouts.append([name for name in whole if name == target or name in features])
        return next((list(layout) for layout in layouts if len(layout) == len(names)), known_as)
