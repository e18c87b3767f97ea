"""Which attribute of a vector file holds the class, and the label that each feature gets."""

import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import SwathError
from ..limits import MAX_LABEL

log = logging.getLogger(__name__)

# The first that any field matches is the one that counts.
_FIELDS = (
    r"(class|label|category)(id|name|code|no|num|number|value|val|nam)?|classification",
    r"(land)?cover|crop|species|material|type|code|gridcode|dn|value",
    r"name",
)


def name_key(name: str) -> str:
    """Reduce a class name to a key that ignores case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.findall(r"[^\W_]+|[<>+]", plain)) or plain.strip()


def feature_labels(
    path: Path, attributes: Mapping[str, list[Any]], field: str | None, order: Sequence[str]
) -> tuple[list[int | None], tuple[str, ...], bool]:
    """Return each feature's label, the names of labels 1, 2, ..., and whether Swath chose them.

    Named classes take their numbers from `order` if it lists them all, and else by the alphabet.
    """
    columns = {
        name: [_value(each) for each in attributes[name]]
        for name in _fields(path, attributes, field)
    }
    numeric = [name for name, column in columns.items() if str not in map(type, column)]
    named = [name for name in columns if name not in numeric]
    keys = [[name_key(v) if isinstance(v, str) else v for v in c] for c in columns.values()]
    rows = set(zip(*keys, strict=True))
    if numeric[1:] or any(len(set(column)) != len(rows) for column in keys):
        raise _field_error(path, f"its classes could be in {' or '.join(columns)}", attributes)
    log.info("%s: taking the classes from %s", path, " and ".join(columns))
    names = [None if each is None else str(each) for each in columns[named[0]]] if named else []
    if numeric:
        labels = [_label(path, numeric[0], each) for each in columns[numeric[0]]]
        legend = dict(zip(labels, names, strict=False))
        top = max(filter(None, legend), default=0)
        return labels, tuple(legend.get(k) or f"class {k}" for k in range(1, top + 1)), False
    spelled = {name_key(name): name for name in reversed(names) if name}
    known = spelled.keys() <= set(map(name_key, order))
    listed = tuple(order) if known else tuple(spelled[key] for key in sorted(spelled))
    numbers = {name_key(name): _label(path, named[0], k) for k, name in enumerate(listed, 1)}
    return [numbers[name_key(name)] if name else None for name in names], listed, not known


def _fields(path: Path, attributes: Mapping[str, list[Any]], field: str | None) -> list[str]:
    if field is not None:
        found = [name for name in attributes if name == field]
        if found := found or [name for name in attributes if name.lower() == field.lower()]:
            return found
        raise _field_error(path, f"has no layer or field named {field!r}", attributes)
    filled = [
        name for name, column in attributes.items() if any(_value(v) is not None for v in column)
    ]
    for form in _FIELDS:
        if found := [
            name for name in filled if re.fullmatch(form, re.sub(r"[\W_]", "", name.lower()))
        ]:
            return found
    if len(filled) != 1:
        raise _field_error(path, "has no field that is plainly the class", attributes)
    return filled


def _field_error(path: Path, cause: str, attributes: Mapping[str, list[Any]]) -> SwathError:
    listed = ", ".join(name[:40] for name in list(attributes)[:20])
    fix = f"Write {path.name}:FIELD, with one of {listed}."
    return SwathError(path, cause, fix if listed else "Give each shape a field named class.")


def _value(cell: Any) -> float | str | None:
    if isinstance(cell, int | float):
        return cell if cell == cell else None
    text = "" if cell is None else " ".join(str(cell).split())
    return float(text) if re.fullmatch(r"[-+]?\d{1,20}(\.\d*)?", text) else text or None


def _label(path: Path, field: str, value: Any) -> int | None:
    if value is not None and not (0 <= value <= MAX_LABEL and value == int(value)):
        fix = f"Number the classes from 1 to at most {MAX_LABEL}, or name them."
        raise SwathError(path, f"has the label {str(value)[:20]} in its field {field}", fix)
    return None if value is None else int(value)
