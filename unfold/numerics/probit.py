"""The likelihood of quantised samples, in units of the noise.

A sign is right with probability ``Φ(margin)``. With more bits, a sample also lies within a *width*
of the edge that it passed, which has the probability ``Φ(margin) - Φ(margin - width)``.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Below this, φ and Φ underflow in single precision and an asymptotic series takes over.
_TAIL = -10.0
# An edge this far away, or a density this many e-folds down, has no effect in any precision.
_OUT_OF_REACH = 40.0


def moderate_hazard(x: Tensor) -> Tensor:
    """:func:`hazard` by plain division, from -10 in single precision and from -35 in double."""
    exponent = torch.addcmul(x.new_full((), math.log(2 / math.pi) / 2), x, x, value=-0.5)
    return exponent.exp() / torch.erfc(x * -math.sqrt(0.5))


def _hazard(x: Tensor) -> Tensor:
    # Past 12 the value is under 1e-31; the clamp keeps slow subnormal numbers out.
    middle = moderate_hazard(x.clamp(_TAIL, 12))
    far = -x.clamp_max(_TAIL)
    return torch.where(x < _TAIL, far + _excess(far), middle)


def _excess(depth: Tensor) -> Tensor:
    """``hazard(-depth) - depth`` by Laplace's continued fraction, for a depth of 10 or more."""
    tail = depth
    for order in range(12 if depth.dtype == torch.float64 else 4, 1, -1):
        tail = depth + order / tail
    return 1 / tail


def curvature(x: Tensor, slope: Tensor) -> Tensor:
    """The second derivative of ``-log Φ`` at ``x``, in (0, 1), given ``slope = hazard(x)``."""
    # In the tail x + slope cancels, and the curvature is 1 - 1/x² + 6/x⁴ to five digits.
    inverse = x.clamp_max(_TAIL).square().reciprocal()
    return torch.where(
        x < _TAIL, 1 - inverse * (1 - inverse * (6 - 50 * inverse)), slope * (x + slope)
    )


class _Hazard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        value = _hazard(x)
        ctx.save_for_backward(x, value)
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return -gradient * curvature(*ctx.saved_tensors)


def hazard(x: Tensor) -> Tensor:
    """``φ(x) / Φ(x)``, the slope of ``log Φ``, with value and gradient right in both tails."""
    return _Hazard.apply(x) if x.requires_grad else _hazard(x)


def information(x: Tensor) -> Tensor:
    """The Fisher information of one sign about its mean ``x``, in units of the noise."""
    return hazard(x) * hazard(-x)


def misfit(margins: Tensor, widths: Tensor | None = None) -> Tensor:
    """``(B,)``: minus the log likelihood over all other axes, summed in double precision."""
    return -log_probability(margins, widths).flatten(1).sum(1, dtype=torch.float64)


def log_probability(margins: Tensor, widths: Tensor | None = None) -> Tensor:
    """Of each sample. Without ``widths`` they are signs."""
    if widths is not None:
        near, widths, _ = _reflected(margins, widths)
        beyond = _share_beyond(near, widths, hazard(near), hazard(near - widths))
        return log_probability(near) + (-beyond).log1p()
    # erfc is several times quicker than log_ndtr. The tail continues as the parabola it nears.
    near, beyond = margins.clamp_min(_TAIL), (_TAIL - margins).clamp_min(0)
    return (torch.erfc(near * -math.sqrt(0.5)) / 2).log() - beyond * (beyond / 2 - _TAIL + 0.1)


class Interval(NamedTuple):
    """Derivatives of :func:`log_probability`."""

    slope: Tensor  # in the margin; for a sign, its hazard
    curvature: Tensor  # minus the second derivative in the margin, in (0, 1)
    widening: Tensor  # the slope in the width


def interval(margins: Tensor, widths: Tensor | None = None) -> Interval:
    """For ``widths`` above zero, which may be infinite. Without them the samples are signs."""
    if widths is None:
        slope = hazard(margins)
        return Interval(slope, curvature(margins, slope), torch.zeros_like(slope))
    near, widths, is_reflected = _reflected(margins, widths)
    far = near - widths
    of_near, of_far = hazard(near), hazard(far)
    beyond = _share_beyond(near, widths, of_near, of_far)
    odds, gap = beyond / (1 - beyond), of_far - of_near
    own = curvature(near, of_near)
    bend = own + odds * ((1 + odds) * gap.square() + own - curvature(far, of_far))
    slope = of_near - odds * gap
    return Interval(
        torch.where(is_reflected, -slope, slope),
        bend.clamp(0, 1),
        torch.where(is_reflected, (1 + odds) * of_near, odds * of_far),
    )


def moderate_interval(margins: Tensor, widths: Tensor) -> Interval:
    """:func:`interval` by plain division, within the range of :func:`moderate_hazard`."""
    centres = margins - widths / 2
    # The mirror image with its centre at or below zero does not cancel.
    near = widths / 2 - centres.abs()
    edges = torch.stack([near, near - widths])
    tails = torch.erfc(edges * -math.sqrt(0.5))
    densities = (math.log(2 / math.pi) / 2 - edges.square() / 2).clamp_min_(-2 * _OUT_OF_REACH)
    of_near, of_far = densities.exp_().div_(tails[0] - tails[1])
    slope = of_near - of_far
    bend = slope.square().addcmul_(near, slope).addcmul_(widths, of_far).clamp_(0, 1)
    return Interval(slope.copysign_(-centres), bend, torch.where(centres > 0, of_near, of_far))


def _reflected(margins: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The margin over the nearer edge, finite widths, and where that is the second edge.

    The difference of two Φ near one would cancel, and its mirror image does not.
    """
    widths = torch.minimum(widths, 2 * margins.detach().abs() + _OUT_OF_REACH)
    is_reflected = 2 * margins > widths
    return torch.where(is_reflected, widths - margins, margins), widths, is_reflected


def _share_beyond(near: Tensor, widths: Tensor, of_near: Tensor, of_far: Tensor) -> Tensor:
    """``Φ(near - widths) / Φ(near)``, from the hazards at both edges."""
    densities = (widths * (near - widths / 2)).clamp_min(-_OUT_OF_REACH).exp()
    return (densities * of_near / of_far).clamp_max(1 - torch.finfo(near.dtype).eps)
