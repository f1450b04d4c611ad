"""Notices about what is allowed, but is often a mistake."""

import re
from collections.abc import Iterator

from peerfit.data.names import fold, quoted, unit_key
from peerfit.data.schema.agreement import who
from peerfit.data.schema.description import Description
from peerfit.data.schema.schema import Schema, SchemaColumn, classes

_IDENTIFIER = r"(?i:(.*[ _.-])?id|index|unnamed: 0)|.*[a-z]I[dD]"
_IN_UNIT = r"Column (.+?) of .* is read as numbers in (.+?)(?:, not as fractions)?\. If "


def about_agents(description: Description, ignored: set[str], spelling: dict[str, str]) -> Iterator[str]:
    if without_rows := [group for group in description if not group["has_rows"]]:
        yield f"The data of {who(without_rows)} has no rows, so it adds nothing to the model."
    for group in description:
        if empty := [spelling.get(key, key) for key in group["empty"] if key not in ignored]:
            yield f"No row of {who([group])} is used: there are no values in {quoted(empty)} there."
    yield from _about_units([notice for group in description for notice in group["notices"]])


def _about_units(notices: list[str]) -> Iterator[str]:
    """Each site's reader takes a column's unit off its numbers, and only its notice says which that was."""
    units: dict[str, dict[str, str]] = {}
    for found in filter(None, (re.match(_IN_UNIT, notice) for notice in sorted(notices))):
        units.setdefault(fold(found[1]), {})[unit_key(found[2])] = found[2]
    for name, spelt in units.items():
        if len(spelt) > 1:
            yield (
                f"Column {name} has different units at different sites ({quoted(spelt.values(), 3)}), and nothing is "
                "converted. Unless they mean the same, the model is wrong: convert the files to one unit."
            )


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
        elif sets and (short := _abbreviated(levels)):
            yield (
                f"Column {name!r} has the levels {short[0]!r} and {short[1]!r}. If some sites write one for the other, "
                f"start those agents with --recode {f'{name}:{short[0]}={short[1]}'!r}."
            )


def _abbreviated(levels: list[str]) -> tuple[str, str] | None:
    """A letter and a word that starts with it. Sites that differ so may still share a level, such as Unknown."""
    letters = {level.casefold(): level for level in levels if len(level) == 1 and level.isalpha()}
    words = (level for level in levels if level.isalpha() and (len(level) > 2 or level[1:].islower()))
    return next(((letters[word[0].casefold()], word) for word in words if word[0].casefold() in letters), None)


def _alike(levels: list[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, spacing or full stops. A point before a digit is a decimal mark."""
    seen: dict[str, str] = {}
    for level in levels:
        if (first := seen.setdefault(re.sub(r"\s|\.(?!\d)", "", fold(level)), level)) != level:
            return first, level
    return None
