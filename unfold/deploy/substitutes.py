"""Real operations in terms of the basic ones, where PyTorch's own decompositions do not serve."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor


def _log_ratio(u: Any) -> Any:
    return np.log(scipy.special.erfcx(4 / (1 + u) - 2) * 2 / (1 + u))


# ln(erfcx(x) / t) is smooth in t = 2 / (2 + x). This polynomial in 2t - 1 has it to 3e-8.
SERIES = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(_log_ratio, 11))


def _log_tail(x: Tensor) -> Tensor:
    """``ln erfc(|x|)``. ONNX has only erf, and ``1 - erf`` is zero from 4 on."""
    t = 2 / (2 + x.abs())
    u, total = 2 * t - 1, float(SERIES[-1])
    for coefficient in SERIES[-2::-1].tolist():
        total = u * total + coefficient
    return t.log() + total - x * x


def _erfc(x: Tensor) -> Tensor:
    tail = _log_tail(x).exp()
    return torch.where(x < 0, 2 - tail, tail)


def _log_ndtr(x: Tensor) -> Tensor:
    tail = _log_tail(x * math.sqrt(0.5)) - math.log(2)
    return torch.where(x < 0, tail, _log1p(-tail.exp()))


def _log1p(x: Tensor) -> Tensor:
    """The quotient undoes the rounding of ``1 + x``."""
    rounded = 1 + x
    plain = torch.where(rounded == 1, x, rounded.log())
    return torch.where((rounded == 1) | (x > 1), plain, plain * (x / (rounded - 1)))


def _lgamma(x: Tensor) -> Tensor:
    """For positive ``x``, by Stirling's series at ``x + 4``."""
    z = x + 4
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z * z)) / (z * z)) / z + math.log(2 * math.pi) / 2
    return (z - 0.5) * z.log() - z + series - (x * (x + 1) * (x + 2) * (x + 3)).log()


def _searchsorted(rising: Tensor, values: Tensor, right: bool = False, **_: Any) -> Tensor:
    rising, values = rising if rising.ndim == 1 else rising[..., None, :], values[..., None]
    return (rising <= values if right else rising < values).sum(-1)


def _sort(values: Tensor, dim: int = -1, descending: bool = False, **_: Any) -> Any:
    """ONNX's TopK is stable. NaN counts as the largest value, as in PyTorch."""
    keys = values.long()
    if values.is_floating_point():
        keys = torch.where(values.isnan(), math.inf, values)
    order = keys.topk(keys.shape[dim], dim, largest=descending).indices
    return values.gather(dim, order), order


def _bags(rows: Tensor, indices: Tensor, offsets: Tensor, *args: Any) -> Any:
    """Weighted sums of bags of one length."""
    if len(args) < 4 or (weights := args[3]) is None:
        return NotImplemented
    sums = (rows[indices] * weights[:, None]).view(len(offsets), -1, rows.shape[1]).sum(1)
    return [sums, offsets, offsets, offsets]  # The others are for the backward pass.


def _clamp(values: Tensor, min: Any = None, max: Any = None) -> Tensor:
    for limit, choose in ((min, torch.maximum), (max, torch.minimum)):
        if limit is not None:
            values = choose(values, torch.as_tensor(limit, dtype=torch.result_type(values, limit)))
    return values


def _extreme(choose: Any, values: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _extreme(choose, values.flatten(), 0)[0]
    place = choose(values, dim, keepdim=True)
    found = values.gather(dim, place)
    return (found, place) if keepdim else (found.squeeze(dim), place.squeeze(dim))


def _index(values: Tensor, indices: list[Tensor | None]) -> Tensor:
    """Indexing by tensors, as one choice among the rows of those axes."""
    used = {axis: index for axis, index in enumerate(indices) if index is not None}
    rows, axes = torch.tensor(0), list(used)
    for axis, index in used.items():
        rows = rows * values.shape[axis] + index + values.shape[axis] * (index < 0)
    # The new axes take the place of adjacent ones, and otherwise come first.
    at = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    merged = values.movedim(axes, list(range(at, at + len(axes)))).flatten(at, at + len(axes) - 1)
    shape = *merged.shape[:at], *rows.shape, *merged.shape[at + 1 :]
    return merged.index_select(at, rows.flatten()).reshape(shape)


def _pieces(values: Tensor, sizes: int | list[int], dim: int = 0) -> list[Tensor]:
    lengths = map(len, torch.empty(values.shape[dim]).split(sizes))
    ends = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    return [values.narrow(dim, start, stop - start) for start, stop in ends]


def _transpose(values: Tensor, first: int = 0, second: int = -1) -> Tensor:
    order = list(range(values.ndim))
    order[first], order[second] = order[second], order[first]
    return values.permute(order)


def _floor_divide(a: Tensor, b: Any) -> Tensor:
    return (a.double() / b).floor().to(torch.result_type(a, b))


def _variance(x: Tensor, dim: Any = None, *, correction: Any = 1, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return total / (x.numel() // total.numel() - (1 if correction is None else correction))


def _angle(y: Tensor, x: Tensor) -> Tensor:
    turn = torch.where(x < 0, torch.where(y < 0, -math.pi, math.pi), 0)
    return torch.where(y == 0, y, y / x).atan() + turn


SUBSTITUTES: dict[str, Callable[..., Any]] = {
    "_embedding_bag_forward_only": _bags,
    "_neg_view": torch.neg,
    "atan2": _angle,
    "clamp": _clamp,
    "clamp_max": lambda x, limit: _clamp(x, None, limit),
    "clamp_min": _clamp,
    "copy": lambda old, new, *_: new.to(old.dtype).expand(old.shape),
    "erfc": _erfc,
    "expm1": lambda x: (x / 2).tanh() * (x.exp() + 1),
    "floor_divide": _floor_divide,
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "index": _index,
    "isinf": lambda x: x.abs() == math.inf,
    "isnan": lambda x: ~(x == x),
    "lgamma": _lgamma,
    "log10": lambda x: x.log() / math.log(10),
    "log1p": _log1p,
    "max": partial(_extreme, torch.argmax),
    "min": partial(_extreme, torch.argmin),
    "ne": lambda a, b: ~(a == b),
    "relu": lambda x: _clamp(x, 0),
    "remainder": lambda a, b: a - _floor_divide(a, b) * b,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "searchsorted": _searchsorted,
    "sort": _sort,
    "special_log_ndtr": _log_ndtr,
    "split": _pieces,
    "split_with_sizes": _pieces,
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "t": _transpose,
    "transpose": _transpose,
    "unbind": lambda x, dim=0: [x.select(dim, at) for at in range(x.shape[dim])],
    "var": _variance,
}
