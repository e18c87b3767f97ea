"""Reads a traced TorchScript file as a list of operators. `torch.jit.load` would run its code.

A trace has no branches and no loops. A scripted file that has any is not read.
"""

import ast
import functools
import itertools
import math
import zipfile
from pathlib import Path
from typing import Any

import torch

from .operators import ON_SIZES, Forward, UnreadableError, aten
from .torch_file import Opaque, StoredTensor, read_member

MARK = "constants.pkl"
_MAX_STEPS = 1_000_000
_ON_SIZES = ON_SIZES | {"floor_divide": ON_SIZES["floordiv"], "remainder": ON_SIZES["mod"]}
_ON_SIZES |= {"floor": math.floor, "detach": lambda size: size, "to": lambda size, *_: size}


def read_torchscript(path: Path) -> Forward:
    with zipfile.ZipFile(path) as archive:
        members = {name.partition("/")[2]: name for name in archive.namelist()}
        sources = {
            name[5:-3].replace("/", "."): archive.read(member)
            for name, member in members.items()
            if name.startswith("code/") and name.endswith(".py")
        }
        root, constants = read_member(archive, "data"), read_member(archive, "constants")
        traced = read_member(archive, "traced_inputs") if "traced_inputs.pkl" in members else {}
    trace = _Trace(sources, [each.load() for each in constants])
    examples = traced.get("forward", ())
    shape = tuple(examples[0].shape) if len(examples) == 1 else None
    return Forward(functools.partial(trace.run, root), shape)


class _Trace:
    def __init__(self, sources: dict[str, bytes], constants: list[torch.Tensor]) -> None:
        self._methods = {
            (module, owner.name, method.name): method
            for module, source in sources.items()
            for owner in ast.parse(source).body
            if isinstance(owner, ast.ClassDef)
            for method in owner.body
            if isinstance(method, ast.FunctionDef)
        }
        # A trace holds each Python number, and each size, as a tensor of no dimensions.
        self._constants = {f"c{k}": t if t.dim() else t.item() for k, t in enumerate(constants)}
        self._load = functools.cache(lambda stored: stored.load().clone())

    def run(self, root: Opaque, image: torch.Tensor) -> Any:
        self._steps = itertools.count()
        return self._method(root, "forward", [image])

    def _method(self, owner: Any, name: str, arguments: list[Any]) -> Any:
        method = self._methods[owner.module, owner.name, name]
        names = dict(zip((each.arg for each in method.args.args), [owner, *arguments], strict=True))
        for statement in method.body:
            if next(self._steps) > _MAX_STEPS:
                raise UnreadableError(f"it has over {_MAX_STEPS} steps")
            match statement:
                case ast.Return(value=ast.expr() as value):
                    return self._value(value, names)
                case ast.Assign([ast.Name(target)], value):
                    names[target] = self._value(value, names)
                case ast.Assign([ast.Tuple(targets)], value):
                    keys = map(ast.unparse, targets)
                    names.update(zip(keys, self._value(value, names), strict=True))
                case _:
                    raise UnreadableError("it was scripted, and has branches or loops")
        return None

    def _value(self, node: ast.expr, names: dict[str, Any]) -> Any:
        match node:
            case ast.Constant() | ast.UnaryOp(ast.USub(), ast.Constant()):
                return ast.literal_eval(node)
            case ast.Name(name) if name in names:
                return names[name]
            case ast.List(items) | ast.Tuple(items):
                return [self._value(each, names) for each in items]
            case ast.Dict(values=items):
                return [self._value(each, names) for each in items]
            case ast.Attribute(ast.Name("CONSTANTS"), name):
                return self._constants[name]
            case ast.Attribute(owner, name) if not ast.unparse(owner).startswith("__torch__"):
                return self._member(self._value(owner, names), name)
            case ast.Call(ast.Name("annotate"), [_, value]):
                return self._value(value, names)
            case ast.Call(function, given, keywords):
                by_name = {str(each.arg): self._value(each.value, names) for each in keywords}
                return self._call(function, [self._value(x, names) for x in given], by_name, names)
        raise UnreadableError(f"it was scripted, and uses {ast.unparse(node)[:60]}")

    def _member(self, owner: Any, name: str) -> Any:
        value = owner.state[name]
        return self._load(value) if isinstance(value, StoredTensor) else value

    def _call(
        self, function: ast.expr, given: list[Any], by_name: dict[str, Any], names: dict[str, Any]
    ) -> Any:
        spelt = ast.unparse(function)
        if spelt == "getattr":
            return self._member(*given)
        if spelt in ("int", "float", "ops.prim.NumToTensor"):
            return {"int": int, "float": float}.get(spelt, lambda size: size)(*given)
        if spelt == "torch.device":
            return torch.device("cpu")
        if spelt.startswith("torch."):
            name = spelt.removeprefix("torch.")
            if not given or not isinstance(given[0], int | float):
                return aten(name)(*given, **by_name)
            if any(isinstance(each, torch.Tensor) for each in given):
                return aten(name)(torch.tensor(given[0]), *given[1:], **by_name)
            if name == "div":
                rounding: dict[Any, Any] = {"floor": math.floor, "trunc": math.trunc, None: float}
                return rounding[by_name.get("rounding_mode")](given[0] / given[1])
            return _ON_SIZES[name.removesuffix("_")](*given)
        if isinstance(function, ast.Attribute) and function.attr.startswith("forward"):
            return self._method(self._value(function.value, names), function.attr, given)
        raise UnreadableError(f"it was scripted, and calls {spelt[:60]}")
