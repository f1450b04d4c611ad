"""The schema: the columns, levels and classes that all agents agree on, through one tree pass.

Each agent calls `describe`, descriptions `merge` up the tree, and the root calls `settle`. The schema depends on the
rows, not on who holds them. It is JSON, is stored in the model, and is all that `design` needs:

    version
    target     its name
    classes    in order, or None if the target is a quantity
    columns    [{"name": ..., "levels": [...] or None}], in the order of the features; a first level is the baseline
    numbered   instead of columns: {"first": ..., "last": ..., "without": [...]}, or None
    layout     every column of the file in order, to read a file with no header
    named      whether the file had a header
    missing    the user's own marks for a missing value
    rows       how many are in use
    notices
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NotRequired, TypedDict

from peerfit.comm.serialization import Plain
from peerfit.config.data_options import DataOptions
from peerfit.data import limits
from peerfit.data.names import counted, fold, keys, no_such_column, quoted
from peerfit.data.numbered import numbers_in
from peerfit.data.schema.agreement import check_agreement, who
from peerfit.data.schema.description import Group, describe, merge
from peerfit.data.schema.screening import mostly_distinct, refuse_as_levels
from peerfit.data.table import in_order
from peerfit.errors import InputError

__all__ = ["classes", "describe", "feature_names", "has_intercept", "merge", "notices", "reference_levels", "settle"]


class SchemaColumn(TypedDict):
    name: str
    levels: list[str] | None  # None for a quantity. The first is the reference level


class Numbered(TypedDict):
    """The features of an array or a LIBSVM file, which are known by number."""

    first: int
    last: int
    without: list[int]


class Schema(TypedDict):
    version: int
    target: str
    classes: list[str] | None  # None if the target is a quantity
    columns: list[SchemaColumn]  # those that the features are made from
    numbered: Numbered | None  # instead of columns
    layout: list[str]  # every column of the file in order, to read a file with no header
    named: bool  # whether the file had a header
    missing: list[str]  # the user's own marks for a missing value
    rows: int  # how many are in use
    notices: list[str]
    intercept: NotRequired[bool]  # true if absent


VERSION = 1
_IDENTIFIER = r"(?i:(.*[ _.-])?id|index|unnamed: 0)|.*[a-z]I[dD]"


def settle(merged: Plain, options: DataOptions, classify: bool) -> Plain:
    groups: list[Group] = merged
    spelling = {
        key: name for group in groups[::-1] for key, name in zip(keys(group["layout"]), group["layout"], strict=True)
    }
    _check_flags(groups)
    check_agreement(groups, spelling)

    first, target = groups[0], groups[0]["target"]
    empty = {key for group in groups for key in group["empty"]}
    ignored = {key for key in empty if all(_lacks_values(group, key) for group in groups)} - {target}
    counting = [group for group in groups if ignored.issuperset(group["empty"])]
    rows = sum(group["complete"] for group in counting)
    if all(target in group["empty"] for group in groups):
        raise InputError(f"The target {spelling[target]!r} has no values. Fill it in, or choose another --target.")
    if not rows:
        raise InputError(
            f"Every row has a missing value ({_gaps(groups, ignored, spelling)}). "
            "Fill them in, or leave such columns out with --drop."
        )

    levels = {
        key: in_order({level for group in counting for level in group["levels"][key]}) for key in counting[0]["levels"]
    }
    labels = levels.pop(target, None)
    limits.CLASSES.check(len(labels or ()), f"The target {spelling[target]!r}")
    _check_levels(levels, counting[0]["declared"], rows, spelling, options)

    in_use = {*counting[0]["numeric"], *counting[0]["text"]} - {target}
    schema = {
        "version": VERSION,
        "target": spelling[target],
        "classes": labels if classify else None,
        "columns": [{"name": spelling[k], "levels": levels.get(k)} for k in keys(first["layout"]) if k in in_use],
        "numbered": _numbered(groups, [*options.drop, *ignored]),
        "layout": first["layout"],
        "named": first["named"],
        "missing": list(options.missing),
        "rows": rows,
    }
    _check_features(schema)
    assumed = sorted({notice for group in groups for notice in group["notices"]})
    return schema | {"notices": [*assumed, *_left_out(groups, ignored, rows, spelling), *_doubts(schema)]}


def feature_names(schema: Schema) -> list[str]:
    if numbered := schema["numbered"]:
        without = set(numbered["without"])
        return [str(number) for number in range(numbered["first"], numbered["last"] + 1) if number not in without]
    names = []
    for column in schema["columns"]:
        name, levels = column["name"], column["levels"]
        names += [name] if levels is None else [f"{name}={level}" for level in levels[1:]]
    return names


def has_intercept(schema: Schema) -> bool:
    return schema.get("intercept", True)


def reference_levels(schema: Schema) -> dict[str, str]:
    """For each column with levels, the level that the others are compared with."""
    return {column["name"]: column["levels"][0] for column in schema["columns"] if column["levels"]}


def classes(schema: Schema) -> list[str]:
    return list(schema["classes"] or ())


def notices(schema: Schema) -> list[str]:
    return list(schema["notices"])


def _lacks_values(group: Group, key: str) -> bool:
    if group["range"]:
        return key in group["empty"]
    return key not in group["numeric"] and key not in group["text"]


def _numbered(groups: list[Group], left_out: list[str]) -> Plain:
    if groups[0]["range"] is None:
        return None
    first, last = min(group["range"][0] for group in groups), max(group["range"][1] for group in groups)
    return {"first": first, "last": last, "without": sorted({n for n in numbers_in(left_out) if first <= n <= last})}


def _check_flags(groups: list[Group]) -> None:
    first = groups[0]
    for flag, typed in first["unmatched"]:
        if all([flag, typed] in group["unmatched"] for group in groups):
            if first["range"]:
                raise InputError(f"{flag} names {typed!r}, but the data has no feature with that number.")
            raise no_such_column(typed, flag, first["layout"], first["named"], "the data")


def _check_levels(
    levels: dict[str, list[str]], declared: list[str], rows: int, spelling: dict[str, str], options: DataOptions
) -> None:
    """What only the union can show: agents with a few rows each cannot tell identifiers from levels."""
    for key, values in levels.items():
        limits.LEVELS.check(len(values), f"Column {spelling[key]!r}")
        if key not in declared and mostly_distinct(len(values), rows):
            raise refuse_as_levels({spelling[key]: "free text or identifiers"}, "the agents' data", options.drop)


def _check_features(schema: Plain) -> None:
    if numbered := schema["numbered"]:
        count = numbered["last"] + 1 - numbered["first"] - len(numbered["without"])
    else:
        names = Counter([*feature_names(schema), "(intercept)"])
        if clashes := [name for name, times in names.items() if times > 1]:
            raise InputError(f"Two coefficients would be named {clashes[0]!r}. Rename that column, or --drop it.")
        count = len(names) - 1
    limits.FEATURES.check(count, "The data")
    if count < 1:
        raise InputError(f"No column is left to predict {schema['target']!r} from. Check --drop and --delimiter.")


def _gaps(groups: list[Group], ignored: set[str], spelling: dict[str, str]) -> str:
    gaps = sum((Counter(group["gaps"]) for group in groups), Counter[str]())
    worst = sorted((-count, key) for key, count in gaps.items() if key not in ignored)
    listed = [f"{-count:,} in {spelling.get(key, key)!r}" for count, key in worst[:5]]
    return ", ".join(listed + ["…"] * (len(worst) > 5))


def _left_out(groups: list[Group], ignored: set[str], rows: int, spelling: dict[str, str]) -> Iterator[str]:
    if ignored:
        names = quoted(spelling.get(key, key) for key in in_order(ignored))
        yield f"Ignored {counted(len(ignored), 'column')} with no values: {names}."
    if (total := sum(group["rows"] for group in groups)) > rows:
        yield f"Left out {total - rows:,} of {total:,} rows for a missing value ({_gaps(groups, ignored, spelling)})."
    for group in groups:
        if empty := [spelling.get(key, key) for key in group["empty"] if key not in ignored]:
            yield f"No row of {who([group])} is used: there are no values in {quoted(empty)} there."


def _doubts(schema: Plain) -> Iterator[str]:
    if not schema["named"] and schema["columns"] and schema["target"].isdecimal():
        yield f"The data has no header, so its columns are numbered from 1; the target is column {schema['target']}."
    for column in [*schema["columns"], {"name": schema["target"], "levels": classes(schema)}]:
        name, levels = column["name"], column["levels"]
        if levels is None:
            if re.fullmatch(_IDENTIFIER, name):
                yield f"Column {name!r} is used as a quantity. If it is an identifier, leave it out with --drop."
        elif len(levels) == 1 and name != schema["target"]:
            yield f"Column {name!r} has a single level, so it gives no feature."
        elif alike := [level for level, key in zip(levels, keys(levels), strict=True) if key != fold(level)]:
            yield f"Column {name!r} has levels that differ only in case or typing, such as {alike[0]!r}; each counts."
