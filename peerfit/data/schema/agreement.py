"""Checking that the agents' tables fit together, and naming the agents that differ from most."""

from collections import Counter
from collections.abc import Callable

from peerfit.config.settings import did_you_mean
from peerfit.data.schema.description import Group
from peerfit.errors import InputError


def who(groups: list[Group]) -> str:
    names = [name for group in groups for name in group["agents"]][:5]
    others = _count(groups) - len(names)
    return f"agent{'s' * (len(names) > 1)} {', '.join(names)}" + (f" and {others} more" if others else "")


def check_agreement(groups: list[Group], spelling: dict[str, str]) -> None:
    _require_same(groups, _form, "Save the files in the same form.")
    _require_same(groups, lambda group: f"the target {spelling[group['target']]!r}", "Give it one name everywhere.")
    having = [{*group["numeric"], *group["text"], *group["empty"]} for group in groups]
    filled = {key for group in groups for key in group["numeric"] + group["text"]}
    if differing := filled - set.intersection(*having):
        # A renamed column is both missing and extra. Missing says more, so take the one that most agents have.
        holders = Counter[str]()
        for group, has in zip(groups, having, strict=True):
            holders.update(dict.fromkeys(sorted(has & differing), group["count"]))
        key = holders.most_common(1)[0][0]
        lacking = [group for group, has in zip(groups, having, strict=True) if key not in has]
        others = [spelling[other] for other in differing - {key}]
        raise _column_error(spelling[key], [group for group in groups if group not in lacking], lacking, others)
    for key in sorted({key for group in groups for key in group["text"]}):
        text, numeric = ([group for group in groups if key in group[kind]] for kind in ("text", "numeric"))
        if numeric:
            raise InputError(
                f"Column {spelling[key]!r} holds text on {who(text)} (first in {text[0]['first_word'][key]}) but "
                f"numbers on {who(numeric)}. Correct it on {who(min(text, numeric, key=_count))}, or name it in "
                "--categorical if its values are levels."
            )


def _column_error(name: str, having: list[Group], lacking: list[Group], others: list[str]) -> InputError:
    if _count(having) < _count(lacking):
        return InputError(
            f"Column {name!r} is on {who(having)}, but not on the other agents. "
            "Remove it there, or leave it out with --drop."
        )
    instead = did_you_mean(name, (other for other in others if other in lacking[0]["layout"]))
    hint = instead.replace("Did you mean", "Is it the one named")
    return InputError(
        f"Column {name!r} is missing on {who(lacking)}, but is on {who(having)}.{hint} "
        "Add or rename it, or leave it out with --drop."
    )


def _form(group: Group) -> str:
    if group["range"]:
        return "LIBSVM data" if group["width"] is None else f"an array of {group['width']:,} features"
    return "a table with a header" if group["named"] else f"a table of {len(group['layout'])} columns with no header"


def _require_same(groups: list[Group], trait: Callable[[Group], str], cure: str) -> None:
    sides: dict[str, list[Group]] = {}
    for group in groups:
        sides.setdefault(trait(group), []).append(group)
    if len(sides) > 1:
        usual, *_, odd = sorted(sides, key=lambda side: -_count(sides[side]))
        raise InputError(
            f"The data of {who(sides[odd])} has {odd}, but that of {who(sides[usual])} has {usual}. {cure}"
        )


def _count(groups: list[Group]) -> int:
    return sum(group["count"] for group in groups)
