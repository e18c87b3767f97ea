"""Reads and edits an ONNX file without the onnx package, which a flight install does not have."""

import itertools
import mmap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from .protobuf import as_integer, as_text, encode, fields, values

# Field numbers from onnx.proto, each group for one kind of message.
_GRAPH = 7
_NODE, _CONSTANT, _INPUT, _OUTPUT, _VALUE_INFO = 1, 5, 11, 12, 13
_READS, _WRITES, _OPERATOR, _ATTRIBUTE = 1, 2, 4, 5
_ATTRIBUTE_NAME, _INTEGER, _SUBGRAPH, _INTEGERS, _ATTRIBUTE_TYPE = 1, 3, 6, 8, 20
_DIMENSIONS, _DATA_TYPE, _CONSTANT_NAME, _RAW_DATA = 1, 2, 8, 9
_PORT_NAME, _PORT_TYPE = 1, 2
_TENSOR_TYPE = 1
_ELEMENT_TYPE, _SHAPE = 1, 2
_DIMENSION = _SIZE = 1

_IS_INTEGER, _IS_INTEGERS = 2, 7
TYPES = {"float32": 1, "uint8": 2, "int8": 3, "int32": 6, "int64": 7, "bool": 9, "float16": 10}
_DTYPES = {number: name for name, number in TYPES.items()}


class FilePort(NamedTuple):
    name: str
    dtype: str
    shape: tuple[int, ...]
    """-1 stands for a size that the graph leaves open."""


class _FileNode(NamedTuple):
    reads: list[str]
    writes: list[str]
    settings: bytes
    """Its other fields, as they are encoded."""


def read_ports(path: Path) -> tuple[list[FilePort], list[FilePort]]:
    """Read a graph's inputs and outputs, in order, without reading its weights."""
    with path.open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    (graph,) = values(content, _GRAPH)
    return [*map(_port, values(graph, _INPUT))], [*map(_port, values(graph, _OUTPUT))]


class GraphFile:
    """A graph that can be given other nodes and ports, and then be serialised again."""

    def __init__(self, content: bytes) -> None:
        model = memoryview(content)
        (graph,) = values(model, _GRAPH)
        self.inputs = [_port(each) for each in values(graph, _INPUT)]
        self.outputs = [_port(each) for each in values(graph, _OUTPUT)]
        self._nodes = [_node(each) for each in values(graph, _NODE)]
        self._constants = {_constant_name(each): each for each in values(graph, _CONSTANT)}
        taken = {*self._constants, *(name for node in self._nodes for name in node.writes)}
        names = (f"added:{number}" for number in itertools.count())
        self._new_names = (name for name in names if name not in taken)
        self._around = _without(model, _GRAPH)
        # The shapes of inner tensors are dropped, as they may no longer hold.
        self._inside = _without(graph, _NODE, _CONSTANT, _INPUT, _OUTPUT, _VALUE_INFO)

    def holds(self, dtype: str) -> bool:
        """Tell whether any constant is of this type."""
        kinds = (kind for each in self._constants.values() for kind in values(each, _DATA_TYPE))
        return TYPES[dtype] in map(as_integer, kinds)

    def constant(self, array: NDArray[Any]) -> str:
        name = next(self._new_names)
        encoded = b"".join(encode(_DIMENSIONS, size) for size in array.shape)
        encoded += encode(_DATA_TYPE, TYPES[array.dtype.name]) + encode(_CONSTANT_NAME, name)
        self._constants[name] = memoryview(encoded + encode(_RAW_DATA, array.tobytes()))
        return name

    def add(
        self, operator: str, *reads: str, writes: Sequence[str] = (), **attributes: int | list[int]
    ) -> str:
        """Append a node and return its first result's name, which is made up without `writes`."""
        settings = encode(_OPERATOR, operator)
        settings += b"".join(encode(_ATTRIBUTE, _attribute(*each)) for each in attributes.items())
        self._nodes.append(_FileNode([*reads], [*writes] or [next(self._new_names)], settings))
        return self._nodes[-1].writes[0]

    def pass_results_through(self, *operators: str) -> None:
        """Send every result of every node through these operators, one after another."""
        nodes, self._nodes = self._nodes, []
        for node in nodes:
            raw = [name and f"{name}:raw" for name in node.writes]
            self._nodes.append(node._replace(writes=raw))
            for name in filter(None, node.writes):
                value = f"{name}:raw"
                for operator in operators[:-1]:
                    value = self.add(operator, value)
                self.add(operators[-1], value, writes=[name])

    def to_bytes(self) -> bytes:
        """Serialise the model, without the nodes and constants that no output needs."""
        needed, nodes = {port.name for port in self.outputs}, []
        for node in reversed(self._nodes):
            if needed.intersection(node.writes):
                needed.update(_all_reads(node))
                nodes.append(node)
        parts = [self._inside, *(encode(_NODE, _encoded_node(node)) for node in reversed(nodes))]
        parts += [encode(_CONSTANT, bytes(c)) for n, c in self._constants.items() if n in needed]
        parts += [encode(_INPUT, _encoded_port(port)) for port in self.inputs]
        parts += [encode(_OUTPUT, _encoded_port(port)) for port in self.outputs]
        return self._around + encode(_GRAPH, b"".join(parts))


def _without(message: memoryview, *numbers: int) -> bytes:
    return b"".join(field.encoded for field in fields(message) if field.number not in numbers)


def _constant_name(constant: memoryview) -> str:
    return as_text(values(constant, _CONSTANT_NAME)[0])


def _port(info: memoryview) -> FilePort:
    (tensor,) = values(info, _PORT_TYPE, _TENSOR_TYPE)
    sizes = (values(each, _SIZE) for each in values(tensor, _SHAPE, _DIMENSION))
    shape = tuple(as_integer(size[0]) if size else -1 for size in sizes)
    dtype = _DTYPES[as_integer(values(tensor, _ELEMENT_TYPE)[0])]
    return FilePort(as_text(values(info, _PORT_NAME)[0]), dtype, shape)


def _encoded_port(port: FilePort) -> bytes:
    sizes = (encode(_DIMENSION, encode(_SIZE, size) if size >= 0 else b"") for size in port.shape)
    tensor = encode(_ELEMENT_TYPE, TYPES[port.dtype]) + encode(_SHAPE, b"".join(sizes))
    return encode(_PORT_NAME, port.name) + encode(_PORT_TYPE, encode(_TENSOR_TYPE, tensor))


def _node(node: memoryview) -> _FileNode:
    reads, writes = ([*map(as_text, values(node, number))] for number in (_READS, _WRITES))
    return _FileNode(reads, writes, _without(node, _READS, _WRITES))


def _encoded_node(node: _FileNode) -> bytes:
    names = [encode(_READS, name) for name in node.reads]
    return b"".join([*names, *(encode(_WRITES, name) for name in node.writes), node.settings])


def _all_reads(node: _FileNode) -> list[str]:
    """List the tensors that a node reads, including those read in a loop's or branch's body."""
    inner = values(memoryview(node.settings), _ATTRIBUTE, _SUBGRAPH, _NODE)
    return [name for name in node.reads if name] + [n for e in inner for n in _all_reads(_node(e))]


def _attribute(name: str, value: int | list[int]) -> bytes:
    if isinstance(value, int):
        content = encode(_INTEGER, value) + encode(_ATTRIBUTE_TYPE, _IS_INTEGER)
    else:
        content = b"".join(encode(_INTEGERS, each) for each in value)
        content += encode(_ATTRIBUTE_TYPE, _IS_INTEGERS)
    return encode(_ATTRIBUTE_NAME, name) + content
