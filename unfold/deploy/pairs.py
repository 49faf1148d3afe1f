"""ONNX has no complex tensors, so a traced graph carries each as a pair of real ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from unfold.errors import InputError


@dataclass
class Pair:
    """A complex tensor. The other operand of its arithmetic may be real, or a number."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Pair":
        if is_complex(other):
            return Pair(self.real + other.real, self.imag + other.imag)
        real = self.real + other
        return Pair(real, self.imag.to(real.dtype).expand_as(real))

    def __mul__(self, other: Any) -> "Pair":
        return _product(lambda a, b: a * b, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def conj(self) -> "Pair":
        """The conjugate."""
        return Pair(self.real, -self.imag)

    def power(self) -> Tensor:
        """The squared magnitude."""
        return self.real * self.real + self.imag * self.imag

    def stacked(self) -> Tensor:
        """As ``torch.view_as_real``."""
        return torch.stack([self.real, self.imag], -1)


def of(value: Tensor) -> Tensor | Pair:
    """A complex constant as a pair. A real tensor stays as it is."""
    return Pair(value.real, value.imag.resolve_neg()) if value.is_complex() else value


def is_complex(value: Any) -> bool:
    """Whether it is a pair or a complex number."""
    return isinstance(value, Pair | complex)


def each_part(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """A pair or a real tensor, with a ``change`` that is linear."""
    return Pair(change(value.real), change(value.imag)) if is_complex(value) else change(value)


def apply(operation: Any, args: Any, kwargs: dict[str, Any], dtype: torch.dtype) -> Any:
    """An ATen operation that takes or gives complex tensors. Its result is of this ``dtype``."""
    name = operation.overloadpacket.__name__
    if "dtype" in kwargs:
        kwargs = kwargs | {"dtype": dtype.to_real()}
    if name in RULES:
        return RULES[name](*args, **kwargs)
    if name == "_to_copy" and not isinstance(args[0], Pair):
        real = operation(*args, **kwargs)
        return Pair(real, torch.zeros_like(real))
    if name not in MOVING:
        raise InputError(
            f"ONNX has no complex tensors, and there is no rule for a complex {name}; write it "
            "with the real and imaginary parts, or export to .pt2"
        )
    if name in ("cat", "stack"):
        args = [_paired(each) for each in args[0]], *args[1:]
    elif name.startswith("scatter"):
        args = *args[:3], _paired(args[3])
    elif name == "where":
        args = args[0], _paired(args[1]), _paired(args[2])
    real = operation(*tree_map_only(Pair, lambda pair: pair.real, args), **kwargs)
    imag = operation(*tree_map_only(Pair, lambda pair: pair.imag, args), **kwargs)
    if isinstance(real, Tensor):
        return Pair(real, imag) if dtype.is_complex else real
    return [Pair(*parts) for parts in zip(real, imag, strict=True)]


def _paired(value: Any) -> Pair:
    if isinstance(value, Tensor):
        return Pair(value, torch.zeros_like(value))
    return Pair(value.real, value.imag)


def _product(times: Callable[[Any, Any], Any], a: Any, b: Any) -> Pair:
    if not is_complex(a):
        return Pair(times(a, b.real), times(a, b.imag))
    if not is_complex(b):
        return Pair(times(a.real, b), times(a.imag, b))
    real = times(a.real, b.real) - times(a.imag, b.imag)
    return Pair(real, times(a.real, b.imag) + times(a.imag, b.real))


def _scaled(value: Any, factor: Any) -> Any:
    return value if factor == 1 else _times(value, factor)


def _times(a: Any, b: Any) -> Any:
    return _product(lambda a, b: a * b, a, b) if is_complex(a) or is_complex(b) else a * b


def _plus(a: Any, b: Any, alpha: Any = 1) -> Pair:
    b = _scaled(b, alpha)
    return b + a if isinstance(b, Pair) else _paired(a) + b


def _minus(a: Any, b: Any, alpha: Any = 1) -> Pair:
    if isinstance(a, Pair) and isinstance(b, Pair) and alpha == 1:
        return Pair(a.real - b.real, a.imag - b.imag)
    return _plus(a, b, -alpha)


def _over(a: Any, b: Any) -> Pair:
    if isinstance(b, complex):
        return _times(a, 1 / b)
    if isinstance(b, Pair):
        return _over(b.conj() * a, b.power())
    return Pair(a.real / b, a.imag / b)


def _added_product(base: Any, a: Any, b: Any, beta: Any = 1, alpha: Any = 1) -> Pair:
    product = _scaled(_product(torch.matmul, a, b), alpha)
    return product if beta == 0 else _plus(product, base, beta)


def _polar(size: Any, angle: Tensor) -> Pair:
    return Pair(size * angle.cos(), size * angle.sin())


def _power(a: Pair, exponent: float) -> Pair:
    if exponent == 2:
        return a * a
    return _polar(a.power() ** (exponent / 2), exponent * torch.atan2(a.imag, a.real))


def _equal(a: Any, b: Any) -> Tensor:
    difference = _minus(a, b)
    return (difference.real == 0) & (difference.imag == 0)


def _sign(a: Pair) -> Pair:
    size = a.power().sqrt()
    return _over(a, size + (size == 0))


def _filled(like: Any, size: Any, value: complex, **kwargs: Any) -> Pair:
    parts = complex(value).real, complex(value).imag
    return Pair(*(like.real.new_full(size, part, dtype=kwargs.get("dtype")) for part in parts))


def _fft(a: Pair, axes: list[int], normalisation: int, forward: bool) -> Pair:
    """ONNX has this one complex operation, for rows."""
    points, values = math.prod(a.real.shape[axis] for axis in axes), a.stacked()
    for axis in axes:
        values = values.transpose(axis, -2)
        rows = torch.view_as_complex(
            values.reshape(-1, *values.shape[-2:]).clone(memory_format=torch.contiguous_format)
        )
        rows = torch.fft.fft(rows) if forward else torch.fft.ifft(rows)
        values = torch.view_as_real(rows).reshape(values.shape).transpose(axis, -2)
    scale = points ** ((0 if forward else 1) - normalisation / 2)
    return Pair(*_scaled(values, scale).unbind(-1))


def _real_fft(a: Tensor, axes: list[int], normalisation: int, onesided: bool) -> Pair:
    whole, length = _fft(_paired(a), axes, normalisation, True), a.shape[axes[-1]]
    kept = length // 2 + 1 if onesided else length
    return each_part(lambda part: part.narrow(axes[-1], 0, kept), whole)


def _inverse_real_fft(a: Pair, axes: list[int], normalisation: int, length: int) -> Tensor:
    """The missing half of the spectrum adds as much to the real part as its mirror image."""
    twice = (bins := torch.arange(length)).gt(0) & (2 * bins < length)

    def widened(half: Tensor) -> Tensor:
        half = half.transpose(axes[-1], -1)
        return (pad(half, (0, length - half.shape[-1])) * (1 + twice)).transpose(axes[-1], -1)

    return _fft(each_part(widened, a), axes, normalisation, False).real


def as_real_matrix(a: Pair) -> Tensor:
    """Each entry as a 2 x 2 block. Products, inverses and Cholesky factors keep that form."""
    rows = [Pair(a.real, -a.imag).stacked().flatten(-2), Pair(a.imag, a.real).stacked().flatten(-2)]
    return torch.stack(rows, -2).flatten(-3, -2)


def as_pair_matrix(blocks: Tensor) -> Pair:
    """The inverse of :func:`as_real_matrix`."""
    return Pair(blocks[..., 0::2, 0::2], blocks[..., 1::2, 0::2])


# These do the same to both parts.
MOVING = {
    *("_to_copy", "alias", "cat", "clone", "constant_pad_nd", "cumsum", "detach"),
    *("diag_embed", "diagonal", "expand", "flip", "gather", "index", "index_select", "mean", "neg"),
    *("lift_fresh_copy", "permute", "repeat", "roll", "select", "slice", "split", "squeeze", "t"),
    *("split_with_sizes", "stack", "sum", "transpose", "tril", "triu", "unbind", "unsqueeze"),
    *("reshape", "where", "zeros_like", "new_zeros", "copy", "select_scatter", "slice_scatter"),
    *("diagonal_scatter", "scatter", "scatter_add", "unfold"),
}
RULES: dict[str, Callable[..., Any]] = {
    "view_as_complex": lambda a: Pair(*a.unbind(-1)),
    "view_as_real": Pair.stacked,
    "complex": lambda real, imag: Pair(*torch.broadcast_tensors(real, imag)),
    "polar": _polar,
    "new_full": _filled,
    "_conj": Pair.conj,
    "conj_physical": Pair.conj,
    "add": _plus,
    "sub": _minus,
    "rsub": lambda a, b, alpha=1: _minus(b, a, alpha),
    "mul": _times,
    "div": _over,
    "reciprocal": lambda a: _over(a.conj(), a.power()),
    "addcmul": lambda base, a, b, value=1: _plus(base, _times(a, b), value),
    "lerp": lambda a, b, weight: _plus(a, _times(_minus(b, a), weight)),
    "pow": _power,
    "exp": lambda a: _polar(a.real.exp(), a.imag),
    "abs": lambda a: a.power().sqrt(),
    "angle": lambda a: torch.atan2(a.imag, a.real),
    "sgn": _sign,
    "eq": _equal,
    "ne": lambda a, b: ~_equal(a, b),
    "isnan": lambda a: a.real.isnan() | a.imag.isnan(),
    "linalg_vector_norm": lambda a, *args, **kwargs: torch.linalg.vector_norm(
        a.power().sqrt(), *args, **kwargs
    ),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda a, b: _product(torch.matmul, a, b)),
    **dict.fromkeys(("addmm", "baddbmm"), _added_product),
    "_fft_c2c": _fft,
    "_fft_r2c": _real_fft,
    "_fft_c2r": _inverse_real_fft,
}
