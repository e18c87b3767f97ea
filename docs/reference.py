"""Rewrites docs/python.md from the docstrings. Run: .venv/bin/python docs/reference.py"""

import ast
import functools
import importlib
import inspect
import re
import textwrap
import typing
from pathlib import Path

PAGE = Path(__file__).with_name("python.md")
PACKAGES = """runtime runtime.sources runtime.monitor runtime.geo runtime.position
    runtime.downlink runtime.sharpening runtime.batch formats calib export models
    train train.detection metrics bench"""
OTHERS = {"export.engine": ["build_engine"], "formats.normalisation": ["Normalisation"]}
INTRODUCTION = """# Python reference

These names are the public interface; anything else may change. `swath.__version__` is the installed
version. Paths are `str` or `os.PathLike`. Bad input raises `swath.formats.SwathError`. A result's
`to_json` gives plain data, and `from_json` takes it back.

This page is made from the docstrings by `.venv/bin/python docs/reference.py`.
"""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", re.M)


def public():
    """Each module's public names and their values."""
    for name in [*PACKAGES.split(), *OTHERS]:
        module = importlib.import_module(f"swath.{name}")
        yield (
            module.__name__,
            {key: getattr(module, key) for key in OTHERS.get(name) or module.__all__},
        )


@functools.cache
def tree(value):
    return ast.parse(inspect.getsource(value)).body[0]


def methods(node):
    found = (each for each in node.body if isinstance(each, ast.FunctionDef))
    return [each for each in found if not re.fullmatch("_.*|(to|from)_json", each.name)]


def constructor(node):
    return next((each for each in node.body if getattr(each, "name", "") == "__init__"), None)


def fields(node):
    """A class's annotated attributes, each with the docstring under it."""
    for each, after in zip(node.body, [*node.body[1:], None], strict=True):
        if isinstance(each, ast.AnnAssign) and not each.target.id.startswith("_"):
            yield each, " ".join(after.value.value.split()) if isinstance(after, ast.Expr) else ""


def text(node):
    """The docstring, followed for a class by those of its constructor and its fields."""
    parts = [ast.get_docstring(node)]
    if isinstance(node, ast.ClassDef):
        parts.append(constructor(node) and ast.get_docstring(constructor(node)))
        parts.append("\n".join(f"- `{f.target.id}`: {about}" for f, about in fields(node) if about))
    return "\n\n".join(_SECTION.sub(_section, part).strip() for part in parts if part)


def _section(match):
    entries = re.sub(r"\n {8}", " ", match[2])
    if match[1] == "Returns":
        return f"Returns: {' '.join(entries.split())}\n"
    if match[1] == "Raises":
        return re.sub(r"^ {4}(\w+):", r"Raises `\1`:", entries, flags=re.M)
    return re.sub(r"^ {4}(\w+):", r"- `\1`:", entries, flags=re.M)


def _parameters(node):
    """As in the source, with names for the constants among the defaults."""
    if isinstance(node, ast.FunctionDef):
        return re.sub("^self(, )?", "", ast.unparse(node.args))
    if constructor(node):
        return _parameters(constructor(node))
    return ", ".join(ast.unparse(field) for field, _ in fields(node))


def _entry(level, name, node, constants):
    listed = re.sub(
        r"(?<==) ?_?[A-Z][A-Z_]+(\.\w+)?\b", lambda m: _value(m[0], constants), _parameters(node)
    )
    is_property = any("property" in ast.unparse(each) for each in node.decorator_list)
    call = name if is_property else f"{name}({listed})"
    call += f" -> {ast.unparse(node.returns)}" if getattr(node, "returns", None) else ""
    # Lines break only after a parameter.
    words = re.sub(r"(?<!,) |(?<=,) (?!\*|\w+:)", "\0", call)
    indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    call = textwrap.fill(words, 100, break_long_words=False, **indents).replace("\0", " ")
    return f"{'#' * level} {name}\n\n{call}\n\n{text(node)}\n"


def _value(name, constants):
    value = eval(name, constants)
    return (
        name.replace(name.strip(), repr(value))
        if isinstance(value, int | float | tuple | str)
        else name
    )


def _options(names, group):
    """List those of a group's options that are among `names`, with their help."""
    lines = (
        f"- `{field.name}={field.default!r}`: {declaration.help}"
        + (f" ({', '.join(declaration.choices)})" if declaration.choices else "")
        for field, declaration in group.declared()
        if field.name in names
    )
    return "\n".join(lines) + "\n"


def page():
    parts = [INTRODUCTION]
    for module, values in public():
        parts.append(f"## {module}\n")
        for name, value in values.items():
            if typing.is_typeddict(value):
                listed = _options(value.__annotations__, value.options)
                parts.append(f"### {name}\n\n{value.__doc__}\n\n{listed}")
                continue
            node, constants = tree(value), vars(inspect.getmodule(value))
            parts.append(_entry(3, name, node, constants))
            taker = value.__init__ if inspect.isclass(value) else value
            if group := getattr(taker, "options", None):
                listed = _options(inspect.signature(taker).parameters, group)
                parts.append(f"Its other keywords are these options:\n\n{listed}")
            members = methods(node) if inspect.isclass(value) else []
            parts += [_entry(4, f"{name}.{each.name}", each, constants) for each in members]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
