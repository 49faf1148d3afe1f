"""An ONNX graph, recorded while PyTorch's operations run on real tensors.

PyTorch's own exporter takes ten milliseconds an operation, and a network has up to 100,000. With
fixed shapes much less is needed: what no input reaches is a constant, and is simply computed.
"""

import itertools
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any

import torch
from onnx import ModelProto, helper, numpy_helper
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfold.errors import InputError

OPSET, IR_VERSION = 18, 8
# The attribute of a tensor that an input reaches, with its name in the graph.
NAME = "onnx_name"
# Decompositions that are nested deeper than this go round in a circle.
DEEPEST = 16
RECORDING: ContextVar["Graph"] = ContextVar("recording")


def varies(*values: Any) -> bool:
    """Whether an input reaches any tensor among these."""
    return any(hasattr(value, NAME) for value in tree_leaves(values))


def _stored(dtype: torch.dtype) -> torch.dtype:
    """Runtimes have few operations for the short integers."""
    is_whole = not (dtype.is_floating_point or dtype == torch.bool)
    return torch.int64 if is_whole else dtype


def _code(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=_stored(dtype)).numpy().dtype)


def _described(name: str, value: Tensor) -> Any:
    return helper.make_tensor_value_info(name, _code(value.dtype), list(value.shape))


class Graph(TorchDispatchMode):
    """While it is entered, it gains nodes for each operation on a tensor that varies.

    Args:
        rules: By an operation's name, a function of this graph, the result and the arguments. It
            adds nodes and gives the result's name, or None if the result is a constant.
        substitutes: By name, the same operation in simpler ones. PyTorch's own serve for the rest.
    """

    def __init__(self, rules: Mapping[str, Any], substitutes: Mapping[str, Any]) -> None:
        super().__init__()
        self.rules, self.substitutes, self.depth = rules, substitutes, 0
        self.nodes: list[Any] = []
        self.constants: dict[Any, Any] = {}
        self.names = map("#{}".format, itertools.count())

    def record(self, function: Callable[..., Any], inputs: Mapping[str, Tensor]) -> ModelProto:
        """The model for a ``function`` of these inputs, in order, that gives named tensors."""
        values = [_named(value.clone(), name) for name, value in inputs.items()]
        token = RECORDING.set(self)
        try:
            with self:
                outputs = function(*values)
        finally:
            RECORDING.reset(token)
        for name, value in outputs.items():
            if name in inputs:
                raise InputError(f"in ONNX, {name} cannot name both an input and an output")
            self.nodes.append(helper.make_node("Identity", [self.name(value)], [name]))
        taken, given = ([_described(*pair) for pair in side.items()] for side in (inputs, outputs))
        graph = helper.make_graph(self.nodes, "network", taken, given, [*self.constants.values()])
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operation, kwargs, name = func, kwargs or {}, func.overloadpacket.__name__
        if not varies(args, kwargs):
            return operation(*args, **kwargs)
        if operation.namespace == "aten" and name in self.rules:
            result = operation(*args, **kwargs)
            names = self.rules[name](self, result, *args, **kwargs)
            for value, own in zip(tree_leaves(result), tree_leaves(names), strict=False):
                _named(value, own)
            return result
        if name.endswith("_") and not name.startswith("_"):
            # A trace has these only for the temporary tensors of PyTorch's own functions.
            with self:
                result = getattr(torch.ops.aten, name[:-1])(*args, **kwargs).to(args[0].dtype)
            return _named(args[0].copy_(result), self.name(result))
        result, self.depth = NotImplemented, self.depth + 1
        if self.depth < DEEPEST:
            with self:
                result = self._simpler(operation, name)(*args, **kwargs)
        if result is NotImplemented:
            raise InputError(f"there is no ONNX form of {name} here; avoid it, or export to .pt2")
        self.depth -= 1
        return result

    def _simpler(self, operation: Any, name: str) -> Callable[..., Any]:
        if operation.namespace == "prims":
            return operation.impl_aten
        if name in self.substitutes:
            return self.substitutes[name]
        if operation._can_decompose():
            return operation.decompose
        return decomposition_table.get(operation, operation.decompose)

    def add(self, kind: str, *inputs: Any, outputs: int = 1, **attributes: Any) -> Any:
        """Add a node, and give the name of its output, or a list for several."""
        own, names = [self.name(each) for each in inputs], [*itertools.islice(self.names, outputs)]
        self.nodes.append(helper.make_node(kind, own, names, **attributes))
        return names if outputs > 1 else names[0]

    def name(self, value: Any, dtype: torch.dtype | None = None) -> str:
        """That of a tensor, a number or a list of whole numbers, converted to any ``dtype``."""
        if isinstance(value, str):
            return value
        if hasattr(value, NAME):
            is_right = dtype is None or _stored(dtype) == _stored(value.dtype)
            return getattr(value, NAME) if is_right else self.cast(value, dtype)
        value = torch.as_tensor(value, dtype=torch.int64 if isinstance(value, list) else dtype)
        array = value.to(_stored(value.dtype)).numpy(force=True)
        if (key := (array.dtype, array.shape, array.tobytes())) not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, next(self.names))
        return self.constants[key].name

    def cast(self, value: Any, dtype: Any) -> str:
        """Add a conversion."""
        return self.add("Cast", value, to=_code(dtype))


def _named(value: Tensor, name: str | None) -> Tensor:
    if name is not None:
        setattr(value, NAME, name)
    return value


def repeated(step: Callable[[Tensor, Tensor], Tensor], count: int, state: Tensor) -> Tensor:
    """``state = step(k, state)`` for ``k`` below ``count``, recorded as one loop."""
    graph, is_recorded = RECORDING.get(), varies(state)
    last = state.clone()
    vars(last).pop(NAME, None)
    for k in range(count):  # Later operations may take these values as indices.
        last = step(torch.tensor(k), last)
    if not is_recorded:
        return last
    outer, graph.nodes = graph.nodes, []
    turn, going, before = (
        _named(value, next(graph.names))
        for value in (torch.tensor(0), torch.tensor(True), state.clone())
    )
    ends = [turn, going, before], [going, step(turn, before)]
    inputs = [_described(graph.name(value), value) for value in ends[0]]
    outputs = [_described(graph.add("Identity", value), value) for value in ends[1]]
    body, graph.nodes = helper.make_graph(graph.nodes, "step", inputs, outputs), outer
    return _named(last, graph.add("Loop", count, True, state, body=body))
