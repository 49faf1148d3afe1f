"""PyTorch's basic operations as ONNX nodes. Each rule takes the graph, the result and the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfold.deploy.graph import Graph
from unfold.errors import InputError


def _elementwise(kind: str, graph: Graph, out: Tensor, *operands: Any, **options: Any) -> str:
    if options.get("rounding_mode") or options.get("decimals"):
        raise InputError(f"there is no ONNX form of {kind} with {options} here; export to .pt2")
    names = [graph.name(each, out.dtype) for each in operands]
    if (alpha := options.get("alpha", 1)) != 1:
        names[1] = graph.add("Mul", names[1], graph.name(alpha, out.dtype))
    return graph.add(ON_FLAGS.get(kind, kind) if out.dtype == torch.bool else kind, *names)


def _in_single(kind: str, graph: Graph, out: Tensor, x: Tensor) -> str:
    """ONNX Runtime has these functions in no other precision."""
    return graph.cast(graph.add(kind, graph.name(x, torch.float32)), out.dtype)


def _comparison(kind: str, graph: Graph, out: Tensor, a: Tensor, b: Any) -> str:
    dtype = torch.promote_types(torch.result_type(a, b), torch.uint8)
    return graph.add(kind, graph.name(a, dtype), graph.name(b, dtype))


def _where(graph: Graph, out: Tensor, condition: Tensor, a: Tensor, b: Tensor) -> str:
    dtype = torch.promote_types(out.dtype, torch.uint8)
    chosen = graph.add("Where", condition, graph.name(a, dtype), graph.name(b, dtype))
    return chosen if dtype == out.dtype else graph.cast(chosen, out.dtype)


def _reduction(
    kind: str, graph: Graph, out: Tensor, x: Tensor, dim: Any = None, *_: Any, **__: Any
) -> str:
    dtype = torch.promote_types(out.dtype, torch.uint8)
    axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    reduced = graph.add(kind, graph.name(x, dtype), axes, keepdims=int(out.ndim == x.ndim))
    return reduced if dtype == out.dtype else graph.cast(reduced, out.dtype)


def _place_of(kind: str, graph: Graph, out: Tensor, x: Tensor, dim: Any = None, *_: Any) -> str:
    values = graph.name(x, x.dtype if x.is_floating_point() else torch.float64)
    values = graph.add("Reshape", values, [-1]) if dim is None else values
    return _reshape(graph, out, graph.add(kind, values, axis=dim or 0))


def _topk(
    graph: Graph, out: Any, x: Tensor, k: int, dim: int = -1, largest: bool = True, *_: Any
) -> Any:
    return graph.add("TopK", x, [k], outputs=2, axis=dim, largest=int(largest))


def _same(graph: Graph, out: Tensor, x: Tensor, *_: Any, **__: Any) -> str:
    return graph.name(x, None if out.is_complex() or x.is_complex() else out.dtype)


def _reshape(graph: Graph, out: Tensor, x: Any, *_: Any) -> str:
    if getattr(x, "shape", None) == out.shape:
        return graph.name(x)
    return graph.add("Reshape", x, list(out.shape), allowzero=1)


def _expand(graph: Graph, out: Tensor, x: Tensor, *_: Any, **__: Any) -> str:
    return graph.name(x) if x.shape == out.shape else graph.add("Expand", x, list(out.shape))


def _slice(graph: Graph, out: Tensor, x: Tensor, dim: int = 0, *span: Any) -> str:
    start, stop, step = slice(*[*span, None, None, None][:3]).indices(x.shape[dim])
    if x.shape == out.shape:
        return graph.name(x)
    return graph.add("Slice", x, [start], [stop], [dim], [step])


def _cat(graph: Graph, out: Tensor, parts: list[Tensor], dim: int = 0) -> str | None:
    names = [graph.name(part, out.dtype) for part in parts if part.numel()]
    return graph.add("Concat", *names, axis=dim) if names else None


def _pad(graph: Graph, out: Tensor, x: Tensor, widths: list[int], value: float = 0) -> str:
    """For every axis, since ONNX Runtime's optimiser mistakes a list of some."""
    backwards = [0] * (2 * x.ndim - len(widths)) + widths[::-1]
    return graph.add("Pad", x, backwards[1::2] + backwards[0::2], graph.name(value, x.dtype))


def _scatter(
    how: str, graph: Graph, out: Tensor, x: Tensor, dim: int, index: Tensor, new: Any
) -> str:
    values, shape = graph.name(new, out.dtype), list(index.shape)
    if getattr(new, "ndim", 0):
        values = graph.add("Slice", values, [0] * len(shape), shape)
    else:
        values = graph.add("Expand", values, shape)
    return graph.add("ScatterElements", x, index, values, axis=dim, reduction=how)


def _rearranged(name: str, graph: Graph, out: Tensor, *args: Any, **kwargs: Any) -> str:
    """Any operation that only moves values. Run on their places, it says where each comes from."""
    flat, places, taken = [], list(args), 0
    for at, value in enumerate(args):
        if isinstance(value, Tensor):
            flat.append(graph.add("Reshape", graph.name(value, out.dtype), [-1]))
            places[at] = torch.arange(taken, taken := taken + value.numel()).view(value.shape)
    sources = getattr(torch.ops.aten, name)(*places, **kwargs)
    return graph.add("Gather", graph.add("Concat", *flat, axis=0), sources)


def _convolution(
    graph: Graph, out: Tensor, x: Tensor, weight: Tensor, bias: Any, *rest: Any
) -> str:
    strides, padding, dilations, is_transposed, extra, group = rest
    shared = {"strides": strides, "pads": 2 * padding, "dilations": dilations, "group": group}
    inputs = (x, weight) if bias is None else (x, weight, bias)
    if is_transposed:
        return graph.add("ConvTranspose", *inputs, output_padding=extra, **shared)
    return graph.add("Conv", *inputs, **shared)


def _max_pool(graph: Graph, out: Any, x: Tensor, *settings: Any) -> str:
    """The values alone. The indices would be those of the example, which the check then shows."""
    usual: tuple[Any, ...] = None, None, [0], [1], False
    kernel, strides, padding, dilations, ceil = settings + usual[len(settings) :]
    sizes = {"kernel_shape": kernel, "strides": strides or kernel, "dilations": dilations}
    sizes = {name: (2 * size)[:2] for name, size in sizes.items()}
    images = graph.add("Reshape", x, [-1, 1, *x.shape[-2:]])
    pooled = graph.add("MaxPool", images, pads=(4 * padding)[:4], ceil_mode=int(ceil), **sizes)
    return _reshape(graph, out[0], pooled)


def _fft(graph: Graph, out: Tensor, x: Tensor, axes: Any, scaling: int, forward: bool) -> str:
    """Of ``(rows, points)``, scaled as by default. In the graph it keeps its last axis of two."""
    return graph.add("DFT", x, axis=1, inverse=int(not forward))


def _each(rule: Callable[..., Any], names: str, **kinds: str) -> dict[str, Any]:
    """The rule for each operation. The ``names`` are ONNX's, which PyTorch has in lower case."""
    kinds |= {kind.lower(): kind for kind in names.split()}
    return {name: partial(rule, kind) for name, kind in kinds.items()}


ON_FLAGS = {"Add": "Or", "Max": "Or", "Mul": "And", "Min": "And"}
ON_FLAGS |= {f"Bitwise{kind}": kind for kind in ("And", "Or", "Xor", "Not")}
MOVING = ("diagonal", "flip", "repeat", "roll", "unfold")
MOVING_INTO = ("diagonal_scatter", "select_scatter", "slice_scatter")
FILLED = ("empty_like", "full_like", "ones_like", "zeros_like")
FILLED_ANEW = ("new_empty", "new_full", "new_ones", "new_zeros")
RULES: dict[str, Callable[..., Any]] = {
    **_each(_elementwise, "Abs Ceil Cos Exp Floor Log Neg Reciprocal Round Sigmoid Sign Sin Sqrt"),
    **_each(_elementwise, "Add Div Mul Pow Sub Tanh", maximum="Max", minimum="Min", sgn="Sign"),
    **_each(_elementwise, "", mm="MatMul", bmm="MatMul", mv="MatMul", dot="MatMul"),
    **_each(_elementwise, "", bitwise_and="BitwiseAnd", bitwise_or="BitwiseOr"),
    **_each(_elementwise, "", bitwise_xor="BitwiseXor", bitwise_not="BitwiseNot"),
    **_each(_elementwise, "", logical_and="And", logical_or="Or", logical_not="Not"),
    **_each(_in_single, "Acos Asin Atan Cosh Erf Sinh Tan"),
    **_each(_comparison, "", eq="Equal", lt="Less", gt="Greater"),
    **_each(_comparison, "", le="LessOrEqual", ge="GreaterOrEqual"),
    **_each(_reduction, "", sum="ReduceSum", mean="ReduceMean", prod="ReduceProd"),
    **_each(_reduction, "", amax="ReduceMax", amin="ReduceMin", any="ReduceMax", all="ReduceMin"),
    **_each(_place_of, "ArgMax ArgMin"),
    **_each(_scatter, "", scatter="none", scatter_add="add"),
    **{name: partial(_rearranged, name) for name in (*MOVING, *MOVING_INTO)},
    **dict.fromkeys((*FILLED, *FILLED_ANEW), lambda *_, **__: None),
    **dict.fromkeys(("_to_copy", "alias", "clone", "detach"), _same),
    **dict.fromkeys(("view_as_complex", "view_as_real"), _same),
    **dict.fromkeys(("view", "_unsafe_view", "squeeze", "unsqueeze"), _reshape),
    "permute": lambda g, out, x, dims: g.add("Transpose", x, perm=[d % x.ndim for d in dims]),
    "select": lambda g, out, x, dim, index: g.add("Gather", x, index, axis=dim),
    "index_select": lambda g, out, x, dim, index: g.add("Gather", x, index, axis=dim),
    "gather": lambda g, out, x, dim, index: g.add("GatherElements", x, index, axis=dim),
    "cumsum": lambda g, out, x, dim, **_: g.add("CumSum", g.name(x, out.dtype), dim),
    "_fft_c2c": _fft,
    "cat": _cat,
    "constant_pad_nd": _pad,
    "convolution": _convolution,
    "expand": _expand,
    "max_pool2d_with_indices": _max_pool,
    "slice": _slice,
    "topk": _topk,
    "where": _where,
}
