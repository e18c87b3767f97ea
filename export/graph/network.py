"""An ONNX graph in a form that is easy to rewrite. Passes take a Network and return a new one."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

OPSET = 17
ML_DOMAIN = "ai.onnx.ml"
TO_NCHW, TO_NHWC = [0, 3, 1, 2], [0, 2, 3, 1]


@dataclass(frozen=True)
class Node:
    op: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attrs: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    domain: str = ""

    @property
    def output(self) -> str:
        return self.outputs[0]

    @property
    def reads(self) -> tuple[str, ...]:
        """Its inputs, and whatever its subgraphs take from around them."""
        graphs = (value for value in self.attrs.values() if isinstance(value, onnx.GraphProto))
        return (*self.inputs, *(name for graph in graphs for name in outer_names(graph)))

    def __str__(self) -> str:
        return f"{self.op} node {self.name or self.output!r}"


@dataclass(frozen=True)
class Port:
    """A graph input or output."""

    name: str
    dtype: str
    shape: tuple[int | str, ...]


def image_port(name: str, channels: int) -> Port:
    """Return a float32 NCHW port for any batch and size."""
    return Port(name, "float32", ("batch", channels, "height", "width"))


@dataclass
class Network:
    nodes: list[Node]
    constants: dict[str, NDArray[Any]]
    inputs: list[Port]
    outputs: list[Port]
    opset: int = OPSET
    _names: set[str] = field(default_factory=set, repr=False)
    _counts: dict[str, int] = field(default_factory=dict, init=False, repr=False, compare=False)

    @staticmethod
    def empty(*inputs: Port) -> Network:
        """Return a network with these inputs and nothing else."""
        return Network([], {}, list(inputs), []).blank()

    def blank(self) -> Network:
        """Return a copy without nodes, for a pass to fill. Its fresh names avoid this one's."""
        names = {*self.producers(), *self._names, *self.constants, *(p.name for p in self.inputs)}
        constants = dict(self.constants)
        return Network([], constants, list(self.inputs), list(self.outputs), self.opset, names)

    def extended(self) -> Network:
        """Return a copy with its nodes, for a pass to add to."""
        return replace(self.blank(), nodes=list(self.nodes))

    def fresh(self, hint: str) -> str:
        name, count = hint, self._counts.get(hint, 0)  # A deep network asks thousands of times.
        while name in self._names:
            count += 1
            name = f"{hint}_{count}"
        self._names.add(name)
        self._counts[hint] = count
        return name

    def constant(self, value: Any, dtype: Any = None, hint: str = "constant") -> str:
        name = self.fresh(hint)
        self.constants[name] = np.asarray(value, dtype)
        return name

    def add(self, op: str, *inputs: str, output: str | None = None, **attrs: Any) -> str:
        """Append a node with one output, and return that output's name."""
        output = output or self.fresh(op.lower())
        self.nodes.append(Node(op, inputs, (output,), attrs, output))
        return output

    def producers(self) -> dict[str, Node]:
        return {name: node for node in self.nodes for name in node.outputs if name}

    def consumers(self) -> dict[str, list[Node]]:
        found = defaultdict(list)
        for node in self.nodes:
            for name in dict.fromkeys(node.inputs):
                found[name].append(node)
        return found

    def renamed(self, names: dict[str, str]) -> Network:
        def swap(tensors: Sequence[str]) -> tuple[str, ...]:
            return tuple(names.get(name, name) for name in tensors)

        def inner(value: Any) -> Any:
            if isinstance(value, onnx.GraphProto):
                value = copy.deepcopy(value)
                for node in _nested(value):
                    node.input[:] = swap(node.input)
            return value

        result = self.blank()
        result.nodes = [
            replace(
                node,
                inputs=swap(node.inputs),
                outputs=swap(node.outputs),
                attrs={key: inner(value) for key, value in node.attrs.items()},
            )
            for node in self.nodes
        ]
        result.constants = {names.get(name, name): value for name, value in self.constants.items()}
        for ports in (result.inputs, result.outputs):
            ports[:] = [replace(port, name=names.get(port.name, port.name)) for port in ports]
        return result

    def pruned(self) -> Network:
        """Return a copy without the nodes and constants that no output needs."""
        needed = {port.name for port in self.outputs}
        result = self.blank()
        for node in reversed(self.nodes):
            if needed.intersection(node.outputs):
                result.nodes.append(node)
                needed.update(node.reads)
        result.nodes.reverse()
        result.constants = {name: value for name, value in self.constants.items() if name in needed}
        return result

    def to_onnx(self) -> onnx.ModelProto:
        names = Network.empty()  # node names must be unique too, apart from tensor names
        nodes = [
            helper.make_node(
                n.op, n.inputs, n.outputs, names.fresh(n.name), domain=n.domain or None, **n.attrs
            )
            for n in self.nodes
        ]
        graph = helper.make_graph(
            nodes,
            "swath",
            [_value_info(port) for port in self.inputs],
            [_value_info(port) for port in self.outputs],
            [numpy_helper.from_array(value, name) for name, value in self.constants.items()],
        )
        opsets = [helper.make_opsetid("", self.opset)]
        version = helper.find_min_ir_version_for(opsets)
        every = list(_nested(graph))
        # The fifth version of that domain replaces the operators for trees.
        versions = {ML_DOMAIN: 5 if any(n.op_type == "TreeEnsemble" for n in every) else 3}
        domains = sorted({n.domain for n in every} - {""})
        opsets += [helper.make_opsetid(domain, versions.get(domain, 1)) for domain in domains]
        return helper.make_model(
            graph, opset_imports=opsets, ir_version=version, producer_name="swath"
        )

    def as_body(self, scope: str) -> onnx.GraphProto:
        """Return it as the body of a Scan. A name in a subgraph may not occur outside it."""
        own = (*self.producers(), *self.constants, *(port.name for port in self.inputs))
        body = self.renamed({name: f"{scope}/{name}" for name in own}).to_onnx().graph
        for port in body.input:  # OpenVINO wants to infer the sizes for itself.
            port.type.tensor_type.ClearField("shape")
        return body

    def to_bytes(self) -> bytes:
        return bytes(self.to_onnx().SerializeToString())

    @staticmethod
    def from_onnx(model: onnx.ModelProto) -> Network:
        constants = {each.name: numpy_helper.to_array(each) for each in model.graph.initializer}
        nodes = []
        for proto in model.graph.node:
            attrs = {each.name: _attribute(each) for each in proto.attribute}
            attrs = {key: value for key, value in attrs.items() if value != []}  # It has no type.
            if proto.op_type == "Constant" and "value" in attrs:
                constants[proto.output[0]] = numpy_helper.to_array(attrs["value"])
                continue
            name = proto.name or proto.output[0]
            inputs, outputs = tuple(proto.input), tuple(proto.output)
            nodes.append(Node(proto.op_type, inputs, outputs, attrs, name, proto.domain))
        return Network(
            nodes,
            constants,
            [_port(each) for each in model.graph.input if each.name not in constants],
            [_port(each) for each in model.graph.output],
            default_opset(model),
        )


def default_opset(model: onnx.ModelProto) -> int:
    return max(int(each.version) for each in model.opset_import if each.domain in ("", "ai.onnx"))


def outer_names(graph: onnx.GraphProto) -> list[str]:
    """Return the tensors that a subgraph reads and does not make."""
    nodes = list(_nested(graph))
    graphs = [graph, *(each.g for node in nodes for each in node.attribute)]
    own = {each.name for inner in graphs for each in (*inner.input, *inner.initializer)}
    own.update(name for node in nodes for name in node.output)
    return [name for node in nodes for name in node.input if name and name not in own]


def _nested(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from _nested(attribute.g)


def _attribute(proto: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(proto)
    return value.decode() if isinstance(value, bytes) else value


def _port(info: onnx.ValueInfoProto) -> Port:
    kind = info.type.tensor_type
    shape = tuple(dim.dim_value or dim.dim_param or "any" for dim in kind.shape.dim)
    return Port(info.name, helper.tensor_dtype_to_np_dtype(kind.elem_type).name, shape)


def _value_info(port: Port) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(port.dtype))
    return helper.make_tensor_value_info(port.name, kind, port.shape)
