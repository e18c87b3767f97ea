"""Reads a configuration written in Python, as MMDetection's are, without running any of it."""

import ast
import json
import operator
import re
from pathlib import Path
from typing import Any

from ....formats.errors import SwathError, first_line

Config = dict[str, Any]
UNKNOWN = "<an expression that Swath does not evaluate>"
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_MAX_BYTES, _MAX_BASES, _MAX_REPEATS = 1 << 22, 16, 64
_FIX = "Give --config a plain config: names, literals and dict(...), as MMDetection prints it."


def _value(node: ast.expr, names: Config) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names.get(name, UNKNOWN)
        case ast.List(items) | ast.Tuple(items):
            return [_value(item, names) for item in items]
        case ast.Dict(keys, values):
            return _mapping([key and _value(key, names) for key in keys], values, names)
        case ast.Call(ast.Name("dict"), [], keywords):
            return _mapping(
                [each.arg for each in keywords], [each.value for each in keywords], names
            )
        case ast.ListComp(
            item, [ast.comprehension(ast.Name(name), ast.Call(ast.Name("range"), [stop], []), [])]
        ) if isinstance(count := _value(stop, names), int) and count <= _MAX_REPEATS:
            return [_value(item, names | {name: UNKNOWN})] * count
        case ast.UnaryOp(ast.USub(), operand) if isinstance(
            number := _value(operand, names), int | float
        ):
            return -number
        case ast.BinOp(left, op, right):
            a, b = _value(left, names), _value(right, names)
            if all(isinstance(n, int | float) and abs(n) < 1e12 for n in (a, b)):
                if isinstance(op, ast.Div) and b:
                    return a / b
                if type(op) in _ARITHMETIC:
                    return _ARITHMETIC[type(op)](a, b)
    return UNKNOWN


def _mapping(keys: list[Any], values: list[ast.expr], names: Config) -> Config:
    result: Config = {}
    for key, node in zip(keys, values, strict=True):
        value = _value(node, names)
        result |= value if key is None and isinstance(value, dict) else {str(key): value}
    return result


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)) or over.get("_delete_"):
        return over
    return base | {key: _merged(base.get(key), value) for key, value in over.items()}


def parse_config(text: str, subject: object) -> Config:
    """Return the top-level assignments. Anything else, and any call but `dict`, is skipped."""
    try:
        if len(text) > _MAX_BYTES:
            raise ValueError("it is far too long")
        if text.lstrip().startswith("{"):
            return dict(json.loads(text))
        # Early checkpoints hold each inherited file in turn, after a line with its path.
        names: Config = {}
        for statement in ast.parse(re.sub(r"(?m)^[\w./\\:-]+\.py\s*$", "", text)).body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    names[name] = _merged(names.get(name), _value(value, names))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = f"its config cannot be read: {first_line(error)}"
        raise SwathError(subject, cause, _FIX) from error
    return names


def read_config(path: Path, depth: int = 0) -> Config:
    """Read a config file, merged over those that its `_base_` names."""
    if not path.is_file() or depth > _MAX_BASES:
        cause = "inherits from itself" if path.is_file() else "is not a config file"
        raise SwathError(path, cause, _FIX)
    data = path.read_bytes()
    own = parse_config(data.decode(json.detect_encoding(data), errors="replace"), path)
    bases = own.pop("_base_", [])
    config = Config()
    for base in bases if isinstance(bases, list) else [bases]:
        config = _merged(config, read_config(path.parent / str(base), depth + 1))
    merged: Config = _merged(config, own)
    return merged
