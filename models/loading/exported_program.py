"""Reads a `torch.export` archive as data. `torch.export.load` would unpickle and evaluate it."""

import json
import zipfile
from pathlib import Path
from typing import Any

import torch

from .operators import ON_SIZES, Forward, UnreadableError, aten

MARK = "models/model.json"
_DTYPES = {
    1: torch.uint8,
    2: torch.int8,
    3: torch.int16,
    4: torch.int32,
    5: torch.int64,
    6: torch.float16,
    7: torch.float32,
    8: torch.float64,
    12: torch.bool,
    13: torch.bfloat16,
}
_LITERALS = ("int", "float", "bool", "string")


def read_exported_program(path: Path) -> Forward:
    with zipfile.ZipFile(path) as archive:
        members = {name.partition("/")[2]: name for name in archive.namelist()}
        if MARK not in members:
            raise UnreadableError("a PyTorch before 2.8 wrote it, with its weights as a pickle")
        module = json.loads(archive.read(members[MARK]))["graph_module"]
        stored = {}
        for kind in "weights", "constants":
            listing = archive.read(members[f"data/{kind}/model_{kind}_config.json"])
            for name, entry in json.loads(listing)["config"].items():
                if entry["use_pickle"]:
                    raise UnreadableError(f"it stores {name} as a pickle")
                data = archive.read(members[f"data/{kind}/{entry['path_name']}"])
                stored[name] = _tensor(data, entry["tensor_meta"])
    graph, signature = module["graph"], module["signature"]
    known, sources = {}, []
    for ((kind, spec),) in map(dict.items, signature["input_specs"]):
        if kind == "user_input":
            sources.append(spec["arg"]["as_tensor"]["name"])
        else:
            known[spec["arg"]["name"]] = stored[spec[f"{kind}_name"]]
    if len(sources) != 1:
        raise UnreadableError(f"it takes {len(sources)} inputs")
    if any("user_output" not in spec for spec in signature["output_specs"]):
        raise UnreadableError("it changes its own weights, as a network does before eval()")
    steps = [(_function(n["target"]), n) for n in graph["nodes"] if "_assert" not in n["target"]]

    def call(image: torch.Tensor) -> Any:
        values = known | {sources[0]: image}
        for function, node in steps:
            given = [(each, _value(each["arg"], values)) for each in node["inputs"]]
            by_name = {each["name"]: value for each, value in given if each.get("kind") == 2}
            result = function(*(v for each, v in given if each["name"] not in by_name), **by_name)
            outputs = node["outputs"]
            for output, value in zip(outputs, result if outputs[1:] else [result], strict=False):
                _assign(output, value, values)
        return [_value(each, values) for each in graph["outputs"]]

    return Forward(call, tuple(map(_size, graph["tensor_values"][sources[0]]["sizes"])))


def _size(entry: dict[str, Any]) -> int:
    return int((entry["as_expr"]["hint"] if "as_expr" in entry else entry)["as_int"])


def _tensor(data: bytes, meta: dict[str, Any]) -> torch.Tensor:
    shape, strides = (list(map(_size, meta[key])) for key in ("sizes", "strides"))
    flat = torch.frombuffer(bytearray(data or bytes(8)), dtype=_DTYPES[meta["dtype"]])
    return flat.as_strided(shape, strides, _size(meta["storage_offset"])).clone()


def _function(target: str) -> Any:
    if target.startswith("_operator.") and target[10:] in ON_SIZES:
        return ON_SIZES[target[10:]]
    name, _, overload = target.removeprefix("torch.ops.aten.").rpartition(".")
    if overload not in aten(name).overloads():
        raise UnreadableError(f"it uses the operator {target}")
    return getattr(aten(name), overload)


def _value(argument: dict[str, Any], values: dict[str, Any]) -> Any:
    ((kind, content),) = argument.items()
    kind = kind.removeprefix("as_")
    if kind == "tensor":
        return values[content["name"]]
    if kind == "name":
        return values[content]
    if kind == "tensors":
        return [values[each["name"]] for each in content]
    if kind.startswith("sym_"):
        many = kind.endswith("s")
        return [_value(each, values) for each in content] if many else _value(content, values)
    if kind.removesuffix("s") in _LITERALS:
        return float(content) if kind == "float" else content
    if kind == "scalar_type":
        return _DTYPES[content]
    if kind in ("none", "memory_format", "layout", "device"):  # All runs on the CPU, as it lies.
        return {"memory_format": torch.contiguous_format, "device": torch.device("cpu")}.get(kind)
    raise UnreadableError(f"it has an argument of the kind {kind}")


def _assign(output: dict[str, Any], value: Any, values: dict[str, Any]) -> None:
    ((kind, content),) = output.items()
    if kind == "as_tensors":
        values.update(zip((each["name"] for each in content), value, strict=True))
    elif kind != "as_none":
        values[content.get("name") or content["as_name"]] = value
