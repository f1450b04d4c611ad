"""Reading `model.json`. A document that passes here can be used without further checks."""

import json
import math
from pathlib import Path
from typing import Any

from peerfit.comm.serialization import Plain
from peerfit.data.schema.schema import feature_names
from peerfit.errors import InputError
from peerfit.models.document import FORMAT, INTERCEPT, VERSION
from peerfit.models.glm.losses import LOSSES, classifies

_CURE = "Give the model.json that a run wrote."


def read_model(path: Path) -> Plain:
    """The document in a file, or in a run's folder."""
    path = path / "model.json" if path.is_dir() else path
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. {_CURE}") from error
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        cause = "is damaged: it is not valid JSON" if FORMAT.encode() in content else "is not a peerfit model"
        raise InputError(f"{path} {cause}. {_CURE}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a peerfit model. {_CURE}")
    version = document.get("version")
    if _is_number(version) and document["version"] > VERSION:
        raise InputError(f"{path} has version {version}, and this peerfit reads up to {VERSION}. Upgrade peerfit.")
    for part, is_sound in _PARTS.items():
        try:
            sound = is_sound(document)
        except (AttributeError, KeyError, OverflowError, TypeError):
            sound = False
        if not sound:
            raise InputError(f"{path} is damaged: its {part!r} is missing or malformed. {_CURE}")
    return document


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


def _sound_schema(document: Plain) -> bool:
    loss, schema = document["loss"], document["schema"]
    if loss is None:
        return schema is None
    classes, numbered, columns = schema["classes"], schema["numbered"], schema["columns"]
    names = [column["name"] for column in columns]
    levels = [column["levels"] for column in columns if column["levels"] is not None]
    if classifies(loss):
        sound_classes = _are_names(classes) and (len(classes) == 2 or (loss == "softmax" and len(classes) > 2))
    else:
        sound_classes = classes is None
    if numbered:
        first, last, without = numbered["first"], numbered["last"], numbered["without"]
        sound_features = all(type(number) is int and 0 <= first <= number <= last for number in [first, last, *without])
    else:
        sound_features = bool(names) and set(names) <= set(schema["layout"])
    return (
        sound_classes
        and sound_features
        and _is_number(schema["version"])
        and isinstance(schema["named"], bool)
        and all(map(_are_names, [[schema["target"]], names, schema["layout"], schema["missing"], *levels]))
        and all(levels)
    )


def _sound_coefficients(document: Plain) -> bool:
    schema, coef = document["schema"], document["coef"]
    by_class = document["loss"] == "softmax"
    if by_class and sorted(coef) != sorted(schema["classes"]):
        return False
    outputs = list(coef.values()) if by_class else [coef]
    if not all(_is_number(value) and math.isfinite(value) for output in outputs for value in output.values()):
        return False
    if schema is None:
        return True
    numbered = schema["numbered"]
    if numbered and numbered["last"] - numbered["first"] > len(outputs[0]) + len(numbered["without"]):
        return False  # before listing that many names
    names = {INTERCEPT, *feature_names(schema)}
    return all(output.keys() == names for output in outputs)


_PARTS = {
    "version": lambda document: _is_number(document["version"]) and document["version"] >= 1,
    "loss": lambda document: document["loss"] in (*LOSSES, None),
    "delta": lambda document: _is_number(document["delta"]) and float(document["delta"]) > 0,
    "schema": _sound_schema,
    "coef": _sound_coefficients,
}
