"""A network as an ONNX file: trace it, and record that trace in real operations."""

import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

from unfold.deploy import elimination, pairs
from unfold.deploy.graph import Graph, varies
from unfold.deploy.rules import RULES
from unfold.deploy.substitutes import SUBSTITUTES
from unfold.errors import InputError

Fields = dict[str, Tensor]


def write(network: nn.Module, inputs: Fields, path: Path) -> None:
    """Write a ``network`` that takes real tensors by name, and gives them by name."""

    def in_order(*values: Tensor) -> Fields:
        return network(**dict(zip(inputs, values, strict=True)))

    # Fake tensors have no values to branch on, and the trace changes no tensor in place.
    functional = torch.func.functionalize(in_order)
    trace = make_fx(functional, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs.values())
    trace.graph.eliminate_dead_code()
    model = Graph(RULES, SUBSTITUTES).record(_InPairs(trace).run, inputs)
    path.write_bytes(model.SerializeToString())


def runner(path: Path) -> Callable[..., Fields]:
    """A function that runs the file, on as many threads as PyTorch uses."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:  # Its errors have no base class of their own.
        raise InputError(f"ONNX Runtime cannot run this network: {error}; export to .pt2") from None
    names = [output.name for output in session.get_outputs()]

    def run(**inputs: Tensor) -> Fields:
        values = session.run(names, {name: value.numpy() for name, value in inputs.items()})
        return dict(zip(names, map(torch.as_tensor, values), strict=True))

    return run


class _InPairs(fx.Interpreter):
    """Runs a trace with a pair of real tensors for each complex one that varies."""

    def __init__(self, trace: fx.GraphModule) -> None:
        super().__init__(trace)
        self.extra_traceback = False

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function" or node.target is operator.getitem:
            return super().run_node(node)
        operation: Any = node.target
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if operation.overloadpacket in (torch.ops.aten.view, torch.ops.aten._unsafe_view):
            operation = torch.ops.aten.reshape.default  # The strides are not those of the trace.
        elif torch.Tag.inplace_view in operation.tags:  # A vector's product ends in squeeze_.
            view = getattr(torch.ops.aten, operation.overloadpacket.__name__.removesuffix("_"))
            operation = getattr(view, operation._overloadname)
        if not varies(args, kwargs) and not any(
            isinstance(a, pairs.Pair) for a in tree_leaves(args)
        ):
            return operation(*args, **kwargs)
        args = tree_map_only(Tensor, pairs.of, args)
        name, results = operation.overloadpacket.__name__, tree_leaves(node.meta.get("val"))
        if name in elimination.RULES:
            return elimination.RULES[name](*args, **kwargs)
        if results[0].is_complex() or any(map(pairs.is_complex, tree_leaves(args))):
            return pairs.apply(operation, args, kwargs, results[0].dtype)
        return operation(*args, **kwargs)
