"""What BIDS defines, read from the schema of bidsschematools: entities, suffixes, datatypes and associations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from bidsschematools.schema import load_schema

_SCHEMA = load_schema()
_DEFINED = _SCHEMA["objects"]["entities"]
_RAW_RULES = [rule for group in _SCHEMA["rules"]["files"]["raw"].values() for rule in group.values()]
_USUAL_FOLDERS = ("anat", "func", "perf")  # of a suffix that several datatypes have

#: The key in file names (acq) of each entity (acquisition), in the order that names have them.
ENTITY_KEYS: dict[str, str] = {name: _DEFINED[name]["name"] for name in _SCHEMA["rules"]["entities"]}
#: The keys alone, in that order.
ENTITIES = tuple(ENTITY_KEYS.values())
#: The keys whose values are numbers, so that run-01 is run-1.
INDEX_KEYS = frozenset(key for name, key in ENTITY_KEYS.items() if _DEFINED[name]["format"] == "index")
#: The folders that a participant or session may have.
DATATYPES = frozenset(datatype for rule in _RAW_RULES for datatype in rule["datatypes"])


@dataclass(frozen=True)
class FileRule:
    """Raw files with one of these suffixes and extensions may lie in these folders and have these entity keys."""

    suffixes: tuple[str, ...]
    extensions: tuple[str, ...]
    datatypes: tuple[str, ...]
    entities: tuple[str, ...]


def _file_rule(rule: Mapping[str, Any]) -> FileRule:
    allowed = set(rule["entities"])
    keys = tuple(key for name, key in ENTITY_KEYS.items() if name in allowed)
    return FileRule(tuple(rule["suffixes"]), tuple(rule["extensions"]), tuple(rule["datatypes"]), keys)


FILE_RULES = tuple(map(_file_rule, _RAW_RULES))
IMAGE_RULES = tuple(rule for rule in FILE_RULES if ".nii" in rule.extensions)


def _image_folders() -> dict[str, tuple[str, ...]]:
    found: dict[str, set[str]] = {}
    for rule in IMAGE_RULES:
        for suffix in rule.suffixes:
            found.setdefault(suffix, set()).update(rule.datatypes)
    return {suffix: tuple(sorted(own, key=lambda f: (f not in _USUAL_FOLDERS, f))) for suffix, own in found.items()}


#: The folders of each suffix of raw NIfTI files, the usual one first.
IMAGE_FOLDERS = _image_folders()


def suffix_title(suffix: str) -> str | None:
    """What BIDS calls the files with this suffix, raw or derived; None if it has no such suffix."""
    return _titles().get(suffix)


@cache
def _titles() -> dict[str, str]:
    return {suffix["value"]: suffix["display_name"] for suffix in _SCHEMA["objects"]["suffixes"].values()}


@dataclass(frozen=True)
class Association:
    """A kind of file that belongs to a data file, such as its ``events``.

    It may lie in a folder above if it is ``inherited``, and may have the ``free`` entities with any value.
    """

    name: str
    suffix: str
    extensions: tuple[str, ...]
    inherited: bool
    free: tuple[str, ...] = ()


@cache
def associations(suffix: str, extension: str, datatype: str) -> tuple[Association, ...]:
    """The kinds of file that BIDS associates with a data file, apart from its JSON sidecars."""
    from bidsschematools.expressions import parse

    context, found = {"suffix": suffix, "extension": extension, "datatype": datatype}, []
    for name, rule in _SCHEMA["meta"]["associations"].items():
        if all(_evaluate(parse(selector), context) for selector in rule["selectors"]):
            target, endings = rule["target"], rule["target"]["extension"]
            extensions = (endings,) if isinstance(endings, str) else tuple(endings)
            free = tuple(ENTITY_KEYS.get(entity, entity) for entity in target.get("entities", ()))
            found.append(Association(name, target.get("suffix", suffix), extensions, rule["inherit"], free))
    return tuple(found)


def _evaluate(node: Any, context: Mapping[str, str]) -> Any:
    """The value of a parsed selector. What needs more than a file's suffix, extension and datatype is None."""
    from bidsschematools.expressions import Array, BinOp, Function

    if isinstance(node, str):
        return node[1:-1] if node[0] in "'\"" else context.get(node)
    if isinstance(node, Array):
        return [_evaluate(element, context) for element in node.elements]
    if isinstance(node, BinOp):
        left, right = _evaluate(node.lh, context), _evaluate(node.rh, context)
        return {"==": left == right, "!=": left != right, "&&": left and right, "||": left or right}.get(node.op)
    if isinstance(node, Function) and node.name in ("match", "intersects"):
        first, second = (_evaluate(argument, context) for argument in node.args)
        return first and (re.search(second, first) if node.name == "match" else set(first) & set(second))
    return None
