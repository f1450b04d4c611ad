"""Notices about what is allowed, but is often a mistake."""

import re
from collections.abc import Iterator

from peerfit.data.names import fold, quoted
from peerfit.data.schema.agreement import who
from peerfit.data.schema.description import Description
from peerfit.data.schema.schema import Schema, SchemaColumn, classes

_IDENTIFIER = r"(?i:(.*[ _.-])?id|index|unnamed: 0)|.*[a-z]I[dD]"


def about_agents(description: Description, ignored: set[str], spelling: dict[str, str]) -> Iterator[str]:
    if without_rows := [group for group in description if not group["has_rows"]]:
        yield f"The data of {who(without_rows)} has no rows, so it adds nothing to the model."
    for group in description:
        if empty := [spelling.get(key, key) for key in group["empty"] if key not in ignored]:
            yield f"No row of {who([group])} is used: there are no values in {quoted(empty)} there."


def about_columns(schema: Schema, apart: dict[str, list[list[str]]]) -> Iterator[str]:
    """`apart` has each column's levels, as sets that no site's levels connect."""
    if not schema["named"] and schema["columns"] and schema["target"].isdecimal():
        yield f"The data has no header, so its columns are numbered from 1; the target is column {schema['target']}."
    for column in [*schema["columns"], SchemaColumn(name=schema["target"], levels=classes(schema))]:
        name, levels = column["name"], column["levels"]
        sets = apart.get(name, [])
        if levels is None:
            if "formula" not in schema and re.fullmatch(_IDENTIFIER, name):
                yield f"Column {name!r} is used as a quantity. If it is an identifier, leave it out with --drop."
        elif len(levels) == 1 and name != schema["target"]:
            yield f"Column {name!r} has a single level, so it tells the model nothing."
        elif alike := _alike(levels):
            yield (
                f"Column {name!r} has levels that differ only in case or typing, such as {alike[0]!r} and "
                f"{alike[1]!r}, and each counts as a level of its own. If they are the same, use "
                f"--recode {f'{name}:{alike[1]}={alike[0]}'!r} where the file is read."
            )
        elif len(sets) > 1 and max(map(len, sets)) > 1:  # with one level for each site, the column names the site
            yield (
                f"Column {name!r} has the levels {quoted(sets[0], 3)} at some sites and {quoted(sets[1], 3)} at "
                "others, and no site has levels of both. If they are codes for the same things, start the agents that "
                f"differ with --recode {f'{name}:OLD=NEW,...'!r}."
            )


def _alike(levels: list[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, spacing or full stops. A point before a digit is a decimal mark."""
    seen: dict[str, str] = {}
    for level in levels:
        if (first := seen.setdefault(re.sub(r"\s|\.(?!\d)", "", fold(level)), level)) != level:
            return first, level
    return None
