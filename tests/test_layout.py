"""A folder imports only from the rows below its own, and every subcommand explains itself."""

import ast
from pathlib import Path

import pytest

from swath.scripts.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
ROWS = ["formats", "cpp_ext metrics", "runtime models", "calib", "export", "bench train", "scripts"]
LEVEL = {folder: level for level, row in enumerate(ROWS) for folder in row.split()}
FLIGHT_SIDE = {"formats", "cpp_ext", "metrics", "runtime"}


def imports(path):
    """The dotted name of everything a file imports, with relative names resolved."""
    package = ("swath", *path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("folder", LEVEL)
def test_imports_point_down(folder):
    names = [(path, name) for path in (ROOT / folder).rglob("*.py") for name in imports(path)]
    assert names
    for path, (top, *rest) in names:
        assert top != "swath" or rest[0] == folder or LEVEL[rest[0]] < LEVEL[folder], path
        assert folder not in FLIGHT_SIDE or top not in ("torch", "onnx"), path


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0 and "Example" in out and f"  swath {command}" in out
