"""Imports point down, folders stay small, and every subcommand explains itself."""

import ast
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

from swath.runtime.backends import NAMES
from swath.scripts.main import COMMANDS

ROOT = Path(__file__).resolve().parents[1]
ROWS = ["formats", "cpp_ext metrics", "runtime models", "calib", "export", "bench train", "scripts"]
LEVEL = {folder: level for level, row in enumerate(ROWS) for folder in row.split()}
FLIGHT_SIDE = {"formats", "cpp_ext", "metrics", "runtime"}
# Each folder's sub-packages and loose modules, lowest first.
ORDER = {
    "formats": """errors paths limits progress new_file version normalisation
        text cubes annotations sensor navigation model run description""",
    "cpp_ext": "buffers loader ingest gpu boxes engine",
    "metrics": "semantic bootstrap instances retrieval image_quality class_order evaluation",
    "runtime": """clock timing processor processes signals isolation call_server watchdog output
        companion options geometry backends sources inference detection planning light pipeline
        monitor position downlink flight geo sharpening batch doctor""",
    "models": "segmentation sharpening loading detection catalogue",
    "calib": "int8 sensor light",
    "export": """graph streaming int8 native tensorrt steps targets pipeline segmentation detection
        exporter engine""",
    "train": """ranges optimisation data segmentation pretraining sharpening detection shrinking
        experiments""",
    "bench": """ratios board soak_camera suite selftest
        standalone deep_unets detector_grid detector_strip
        ingest patches classifiers soak faults sortie terrain
        view confidence light downlink finds""",
    "scripts": "options commands main",
}
MAX_MODULES = 15


def modules(folder):
    return [path for path in (ROOT / folder).rglob("*.py") if path.name != "__init__.py"]


def part(folder, path):
    return path.relative_to(ROOT / folder).parts[0].removesuffix(".py")


@cache
def _nodes(path):
    """A file's imports and comparisons."""
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom | ast.Compare)]


def imports(path):
    """The dotted name of everything a file imports, with relative names resolved."""
    package = ("swath", *path.relative_to(ROOT).parts[:-1])
    for node in _nodes(path):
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


@pytest.mark.parametrize("folder", LEVEL)
def test_imports_within_a_folder_point_left(folder):
    order = ORDER[folder].split()
    assert {
        path.relative_to(ROOT / folder).parts[0].removesuffix(".py") for path in modules(folder)
    } == {*order}
    for path in {*(ROOT / folder).rglob("*.py")} - {ROOT / folder / "__init__.py"}:
        own = order.index(part(folder, path))
        for name in imports(path):
            if name[:2] == ["swath", folder]:
                assert name[2] in order[: own + 1], (path, name)


@pytest.mark.parametrize("folder", LEVEL)
def test_packages_are_small_and_say_their_job(folder):
    for package, count in Counter(path.parent for path in modules(folder)).items():
        assert count <= MAX_MODULES or package == ROOT / "scripts" / "commands", package
        assert ast.get_docstring(ast.parse((package / "__init__.py").read_text())), package


def _outside_the_backends():
    paths = (path for folder in LEVEL for path in modules(folder))
    return [path for path in paths if not path.is_relative_to(ROOT / "runtime/backends")]


def test_only_the_backends_import_an_inference_library():
    libraries = {"onnxruntime", "openvino", "tensorrt", "tensorrt_rtx", "pycuda"}
    loaders = {"import_onnxruntime", "import_openvino", "openvino_core", "import_cuda"}
    for path in _outside_the_backends():
        for name in imports(path):
            assert name[0] not in libraries, path
            # The peers are bare loops over those libraries, which Swath is measured against.
            assert name[-1] not in loaders or path.is_relative_to(ROOT / "bench"), path


def test_only_the_backends_compare_a_backends_name():
    names = set(NAMES) - {"auto"}
    for path in _outside_the_backends():
        for node in _nodes(path):
            if isinstance(node, ast.Compare) and "family" not in (text := ast.unparse(node)):
                texts = {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}
                assert not texts & names and "CPU_NAMES" not in text, (path, text)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0 and "Example" in out and f"  swath {command}" in out
