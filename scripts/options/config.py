"""`--config FILE`: a command's arguments from its table in a TOML file."""

import argparse
import difflib
import sys
from collections.abc import Collection, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError, first_line
from ...formats.text.decoding import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

FORMAT_VERSION = 1
COMMANDS = ("run", "georef", "batch")
"""The commands that have a table of their own."""
TABLES = {name: name for name in COMMANDS} | {"engine": "run"}
"""The table that each command reads."""
_MAX_BYTES = 1 << 20


def add_config(parser: argparse.ArgumentParser, command: str, words: Sequence[str]) -> None:
    """Add the option, and make the file's values the defaults, so that the command line wins."""
    invoked = command
    command = TABLES[command]
    about = f"read arguments from the [{command}] table of a TOML file; the command line wins"
    parser.add_argument("--config", metavar="FILE", help=about)
    finder = argparse.ArgumentParser(parser.prog, add_help=False)
    finder.add_argument("--config")
    if (name := finder.parse_known_args(words)[0].config) is None:
        return
    actions = {action.dest: action for action in parser._actions}
    del actions["help"], actions["config"]
    for key, value in _table(Path(name), command).items():
        if key == "output" and invoked != command:  # That is the other command's to write.
            continue
        action = actions.get(key.replace("-", "_"))
        if action is None:
            fix = _suggest(key, actions) or f"Its keys are the options of swath {command} --help."
            raise SwathError(name, f"[{command}] has the unknown key {key!r}", fix)
        try:
            action.default = _convert(action, value)
            action.required = False
        except (argparse.ArgumentTypeError, ValueError) as error:
            cause = f"[{command}] {key}: {first_line(error)}"
            raise SwathError(name, cause, f"See swath {command} --help.") from error


def _suggest(key: str, known: Collection[str]) -> str:
    return "".join(f"Did you mean {k}?" for k in difflib.get_close_matches(key.lower(), known, 1))


def _table(path: Path, command: str) -> dict[str, Any]:
    try:
        data = tomllib.loads(read_text(path, _MAX_BYTES).replace("\r\n", "\n"))
    except (ValueError, RecursionError) as error:
        fix = "Mend that line. Text goes in straight quotes."
        raise SwathError(path, f"is not valid TOML: {first_line(error)}", fix) from error
    if (version := str(data.pop("format_version", FORMAT_VERSION))) != str(FORMAT_VERSION):
        cause = f"has format version {version}; this Swath reads {FORMAT_VERSION}"
        raise SwathError(path, cause, "Upgrade Swath.")
    fix = f"Put the keys of swath {command} under a line [{command}]."
    for key, value in data.items():
        if key not in COMMANDS or not isinstance(value, dict):
            raise SwathError(path, f"has {key!r} where a command's table is expected", fix)
    if command not in data:
        raise SwathError(path, f"has no table [{command}]", fix)
    return dict(data[command])


def _convert(action: argparse.Action, value: Any) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"expected true or false without quotes, got {value!r}")
        return value
    items = value if isinstance(value, list) else [value]
    if isinstance(value, bool | dict) or not items or "" in items:
        raise ValueError(f"expected text or a number, got {value!r}")
    texts = [item.isoformat() if isinstance(item, datetime) else str(item) for item in items]
    if action.nargs == "+":
        return texts
    if len(texts) > 1 and not callable(action.type):
        raise ValueError("expected one value, got a list")
    result = action.type(",".join(texts)) if callable(action.type) else texts[0]
    if action.choices and result not in action.choices:
        raise ValueError(f"expected one of {', '.join(action.choices)}, got {value!r}")
    return result
