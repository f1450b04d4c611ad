"""What an agent tells the others about its table, and how such descriptions merge. Nothing else of the table is shared.

A description is a list of groups. Agents whose tables have the same shape (target, columns, and which of those are text
or empty) share a group, so a description does not grow with the network. Groups are kept apart because rows in use
cannot be known locally: an agent counts its rows as if its empty columns were ignored, and that holds only if they
turn out to be empty everywhere.

A group holds:

    target, numeric, text, empty   the shape, as sorted keys of column names
    named, width                   whether there is a header; the matrix's width, or None if it has none or any
    range                          the matrix's first and last feature numbers, or None
    agents, count                  the first few agents' names, and how many there are
    layout                         the first agent's column names, in its order and spelling
    rows, complete, gaps           rows; those with no missing value; missing values in each column
    levels                         the levels of each text column, and the classes, in the complete rows
    first_word                     for each text column, the file and line of its first word
    declared                       the text columns that need no more screening
    unmatched, notices             names in --drop or --categorical that no agent has; what the readers assumed
"""

from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from peerfit.comm.serialization import Plain
from peerfit.config.data_options import DataOptions
from peerfit.config.settings import did_you_mean
from peerfit.data import numbered
from peerfit.data.names import Roles, assign_roles, keys, no_such_column
from peerfit.data.schema.screening import screen
from peerfit.data.table import Table
from peerfit.errors import InputError

Group: TypeAlias = dict[str, Any]

_SHAPE = ("target", "numeric", "text", "empty", "named", "width")
_MOST_AGENTS = 5
_MOST_NOTICES = 10


def describe(table: Table, options: DataOptions, agent: str, classify: bool) -> Plain:
    try:
        roles = assign_roles(table, options)
        if not table.screened:
            _screen(table, roles, options, classify)
        return [_group(table, roles, options, agent, classify)]
    except InputError as error:
        raise InputError(f"Agent {agent}: {error}" if agent else str(error)) from None


def merge(a: Plain, b: Plain) -> Plain:
    """Associative and commutative, so the spanning tree's form changes nothing."""
    groups: dict[str, Group] = {}
    for group in sorted([*a, *b], key=lambda group: _rank(group["agents"][0])):
        shape = repr([group[key] for key in _SHAPE] + [group["range"] is None])
        groups[shape] = _join(groups[shape], group) if shape in groups else group
    return list(groups.values())


def _screen(table: Table, roles: Roles, options: DataOptions, classify: bool) -> None:
    try:
        screen(table, roles, options.drop, classify)
    except InputError:
        # A column is likely to be refused because the flag that should have dealt with it is misspelt.
        names = [column.name for column in roles.features if column.words]
        for flag, typed in roles.unmatched:
            if did_you_mean(typed, names):
                raise no_such_column(typed, flag, names, table.named, table.source) from None
        raise


def _group(table: Table, roles: Roles, options: DataOptions, agent: str, classify: bool) -> Group:
    layout = [column.name for column in table.columns]
    key = dict(zip(layout, keys(layout), strict=True))
    columns = [roles.target, *roles.features]
    gaps = {key[column.name]: table.rows - int(column.present.sum()) for column in columns}
    filled = [column for column in columns if gaps[key[column.name]] < table.rows]
    text = [column for column in filled if column.words or column.name in roles.categorical]
    complete = np.ones(table.rows, bool)
    for column in filled:
        complete &= column.present

    unmatched, feature_range = roles.unmatched, None
    if table.matrix is not None:
        feature_range = list(table.feature_range())
        matrix_gaps, matrix_complete = numbered.gaps(table, options)
        gaps |= matrix_gaps
        complete &= matrix_complete
        unmatched = [pair for pair in unmatched if not numbered.has_feature(table, *pair)]

    levelled = [column for column in text if column is not roles.target] + [roles.target] * classify
    return {
        "target": key[roles.target.name],
        "numeric": sorted(key[column.name] for column in set(filled) - set(text)),
        "text": sorted(key[column.name] for column in text),
        "empty": sorted(name for name, count in gaps.items() if count == table.rows),
        "named": table.named,
        "width": None if feature_range is None or table.open_ended else feature_range[1],
        "range": feature_range,
        "agents": [agent],
        "count": 1,
        "layout": layout,
        "rows": table.rows,
        "complete": int(complete.sum()),
        "gaps": {name: count for name, count in gaps.items() if count},
        "levels": {key[column.name]: column.take(complete).levels()[0] for column in levelled},
        "first_word": {key[column.name]: table.place(int(column.is_word.argmax())) for column in text},
        "declared": sorted(key[column.name] for column in text if table.screened or column.name in roles.categorical),
        "unmatched": [list(pair) for pair in unmatched],
        "notices": sorted(table.notices),
    }


def _join(first: Group, second: Group) -> Group:
    ends = first["range"] and first["range"] + second["range"]
    return first | {
        "range": ends and [min(ends[::2]), max(ends[1::2])],
        "agents": sorted(first["agents"] + second["agents"], key=_rank)[:_MOST_AGENTS],
        **{key: first[key] + second[key] for key in ("count", "rows", "complete")},
        "gaps": dict(Counter(first["gaps"]) + Counter(second["gaps"])),
        "levels": {name: sorted({*levels, *second["levels"][name]}) for name, levels in first["levels"].items()},
        "unmatched": [pair for pair in first["unmatched"] if pair in second["unmatched"]],
        "notices": sorted({*first["notices"], *second["notices"]})[:_MOST_NOTICES],
    }


def _rank(agent: str) -> tuple[int, str]:
    return len(agent), agent  # 2 before 10
