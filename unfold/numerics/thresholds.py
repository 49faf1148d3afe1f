"""Thresholds, robust scales and norms whose gradients stay finite."""

import numpy as np
import torch
from torch import Tensor

from unfold.numerics import devices
from unfold.numerics.tracing import is_tracing

MAD_TO_STD = 1.4826
Number = Tensor | float


def gate(value: Tensor, level: Number, softness: Number) -> Tensor:
    """0 where ``value`` is below ``level`` and 1 above it.

    A ``softness`` of 0 is the papers' hard threshold; a learned level then takes its gradient
    from a soft one. Otherwise the gate rises smoothly over a band of that width relative to
    ``level``, and zeros stay exact.
    """
    if isinstance(softness, Tensor) or softness != 0:
        ramp = ((value / level - 1) / softness + 0.5).clamp(0, 1)
        return ramp * ramp * (3 - 2 * ramp)
    hard = (value > level).to(value.dtype)
    if not (isinstance(level, Tensor) and level.requires_grad):
        return hard
    return straight_through(hard, (4 * (value.detach() / (level + 1e-30) - 1)).sigmoid())


def straight_through(value: Tensor, surrogate: Tensor) -> Tensor:
    """Exactly ``value``, with the gradient of ``surrogate``."""
    return value.detach() + (surrogate - surrogate.detach())


def tamed(value: Tensor, limit: float) -> Tensor:
    """The same ``(B, D)``. No problem's gradient may pass ``limit`` times the upper quartile."""

    def clipped(gradient: Tensor) -> Tensor:
        gradient = gradient.nan_to_num().clamp(-1e15, 1e15)
        sizes = gradient.norm(dim=1, keepdim=True)
        usual = sizes.kthvalue(len(sizes) - len(sizes) // 4, 0).values
        return gradient * (limit * usual / (sizes + 1e-30)).clamp_max(1)

    if value.requires_grad:
        value.register_hook(clipped)
    return value


def columns(*values: Number, like: Tensor) -> Tensor:
    """``(B, S)`` from S values, each a number or one for each problem of ``like``."""
    size, real = like.shape[:1], like.real
    each = [
        value.flatten().expand(size) if isinstance(value, Tensor) else real.new_full(size, value)
        for value in values
    ]
    return torch.stack(each, 1).to(real.dtype)


def root(value: Tensor) -> Tensor:
    """A square root with a finite gradient at zero."""
    return value.clamp_min(torch.finfo(value.dtype).tiny).sqrt()


def widened(value: Tensor) -> Tensor:
    """Real or complex numbers in double precision. Whole numbers and booleans stay."""
    inexact = value.is_floating_point() or value.is_complex()
    return value.to(torch.promote_types(value.dtype, torch.float64)) if inexact else value


def power(value: Tensor) -> Tensor:
    """The squared magnitude of each entry."""
    if not value.is_complex():
        return value.square()
    return torch.add(*torch.view_as_real(value.resolve_conj()).square().unbind(-1))


def plus(value: Tensor, factor: Number, other: Tensor) -> Tensor:
    """``value + factor * other``, in one operation."""
    if isinstance(factor, Tensor):
        return value.addcmul(factor, other)
    return value.add(other, alpha=factor)


def row_norms(value: Tensor) -> Tensor:
    """The Euclidean norm along the last axis of a complex tensor."""
    return torch.linalg.vector_norm(torch.view_as_real(value).flatten(-2), dim=-1)


def inner(a: Tensor, b: Tensor, axes: int = 2) -> Tensor:
    """``Re <a, b>`` over the last ``axes`` axes of complex tensors, kept with length one."""
    product = (torch.view_as_real(a) * torch.view_as_real(b)).flatten(-axes - 1).sum(-1)
    return product.reshape(*product.shape, *[1] * axes)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient where the denominator is positive and zero elsewhere."""
    valid = denominator > 0
    return numerator * valid / torch.where(valid, denominator, 1)


def ascending(values: Tensor) -> Tensor:
    """Sort along the last axis, NaN last."""
    if devices.is_host(values.device) and not values.requires_grad and not is_tracing():
        # NumPy's vectorised sort is about ten times faster than torch's on short rows.
        return torch.from_numpy(np.sort(values.numpy(), axis=-1))
    return values.sort(-1).values


def median(values: Tensor, middle: Tensor | None = None) -> Tensor:
    """The median along the last axis, kept with length one.

    If some entries are NaN, ``middle`` is :func:`middle_of` the number of the others.
    """
    ordered = ascending(values)
    if middle is None:
        size = values.shape[-1]
        return (ordered[..., (size - 1) // 2, None] + ordered[..., size // 2, None]) / 2
    lower, upper = ordered.gather(-1, middle).split_with_sizes((1, 1), -1)
    return lower.lerp(upper, 0.5)


def middle_of(count: Tensor) -> Tensor:
    """``(..., 2)``: where the middle of ``count`` ``(..., 1)`` sorted numbers lies."""
    return torch.cat([(count - 1).clamp_min(0) // 2, count // 2], -1)


def robust_std(values: Tensor) -> Tensor:
    """The normalised median absolute deviation, along the last axis and kept with length one."""
    return MAD_TO_STD * median((values - median(values)).abs())


def magnitudes(field: Tensor) -> Tensor:
    """``|field|``, quicker than ``abs`` and with a finite gradient at zero."""
    return (power(field) + 1e-20).sqrt()
