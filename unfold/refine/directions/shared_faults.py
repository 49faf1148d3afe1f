"""The likelihood of directions as a function of gains and offsets that all frames share."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.core.batching import map_tensors, tensors
from unfold.numerics import probit, schur
from unfold.numerics.thresholds import ratio
from unfold.physics.arrays import Array
from unfold.physics.grid import Grid
from unfold.refine.directions.explanation import filled_first
from unfold.refine.directions.likelihood import Fit, Likelihood
from unfold.refine.directions.parameters import Layout, joined
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.starts import Bits
from unfold.refine.groups import in_groups

# A tolerance that leaves a frame no gain errors of its own.
NONE = 1e-6
# No log gain changes by more than this in a step.
REACH = 0.5
# Offsets are damped by this share of what a typical sensor tells of its own.
DAMPING = 1e-3


class FaultStep(NamedTuple):
    """``(M,)`` each."""

    log_gains: Tensor
    offsets: Tensor  # in the threshold's unit
    phase_std: Tensor  # in radians


@dataclass
class Frames(Bits):
    """With their sources."""

    sines: Tensor  # (B, slots), the empty slots last


@dataclass
class Equations:
    """What each frame tells of the real pairs of the log gains, and of the offsets."""

    gain_pull: Tensor  # (B, 2M)
    gain_curvature: Tensor  # (B, 2M, 2M)
    offset_pull: Tensor
    offset_curvature: Tensor


def newton_step(grid: Grid, problem: ArrayProblem, sines: Tensor) -> FaultStep:
    """The step for frames whose sources lie near ``sines`` ``(B, slots)``, padded with NaN."""

    def fitted(frames: Frames, count: int) -> Equations:
        model = Likelihood(grid, Layout(grid.array, count, constant=False), NONE)
        fit = model.maximised(frames, model.start(frames, frames.sines[:, :count]))[0]
        return Equations(*_on_gains(model, fit), *_on_offsets(model, fit, frames.unit))

    frames = Frames(**tensors(Bits.of(problem)), sines=filled_first(sines))
    each = in_groups(frames, sines.isfinite().sum(1), fitted)
    total = map_tensors(lambda value: value.sum(0), each)
    identity = torch.eye(len(total.gain_pull), dtype=torch.float64, device=sines.device)

    free = _identifiable(grid.array, identity)
    covariance = free @ schur.inverse(free @ total.gain_curvature @ free + identity) @ free
    log_gains = joined(covariance @ total.gain_pull)
    damping = DAMPING * total.offset_curvature.diagonal().mean() + 1e-12
    offsets = torch.linalg.solve(total.offset_curvature + damping * identity, total.offset_pull)
    return FaultStep(
        log_gains / (log_gains.abs().max() / REACH).clamp_min(1),
        joined(offsets),
        covariance.diagonal()[1::2].clamp_min(0).sqrt(),
    )


def _on_gains(model: Likelihood, fit: Fit) -> tuple[Tensor, Tensor]:
    """The pull and the curvature, once the frame's own parameters have followed the gains."""
    if not model.layout.count:
        nothing = torch.zeros_like(fit.y[:, 0])
        return nothing, nothing.diag_embed()
    is_gain = torch.zeros_like(fit.vector[0], dtype=torch.bool)
    is_gain[model.layout.slices["errors"]] = True
    pull, curvature = fit.share[:, None] * fit.gradient, fit.information
    curvature = fit.share[:, None, None] * curvature
    own = curvature[:, ~is_gain][:, :, ~is_gain] + fit.prior_precision[:, ~is_gain].diag_embed()
    cross = curvature[:, is_gain][:, :, ~is_gain]
    following = cross @ schur.inverse(own)
    pull = pull[:, is_gain] - (following @ pull[:, ~is_gain, None])[..., 0]
    curvature = curvature[:, is_gain][:, :, is_gain] - following @ cross.mT
    # Sites make a gain's size look as well known as unquantised samples would.
    scales = torch.ones_like(pull)
    assumed = curvature.diagonal(dim1=1, dim2=2)[:, 0::2]
    scales[:, 0::2] = ratio(_told_of_sizes(model, fit), assumed).clamp(0, 1).sqrt()
    return pull, scales[..., None] * curvature * scales[:, None]


def _told_of_sizes(model: Likelihood, fit: Fit) -> Tensor:
    """``(B, M)``: the information on each log gain, in its signs as the others predict them."""
    gain, spread = model.layout.unpacked(fit.vector).gain, 1 + fit.uncertainty
    signal = fit.predicted + gain[:, None, None] * fit.threshold
    slopes = (signal - fit.predicted * fit.uncertainty / spread) * spread.rsqrt()
    told = fit.y.abs() * probit.information(fit.predicted * spread.rsqrt()) * slopes.square()
    return fit.share[:, None] * told.sum(1).unflatten(1, (-1, 2)).sum(2)


def _on_offsets(model: Likelihood, fit: Fit, unit: Tensor) -> tuple[Tensor, Tensor]:
    """An offset adds to the threshold, which the field holds with the factor ``-gain / unit``."""
    snapshots = model.snapshots(fit)
    slope = -ratio(model.layout.unpacked(fit.vector).gain, unit)
    pull = (fit.share * slope)[:, None] * snapshots.given.residual.sum(1)
    precision = snapshots.total_precision()
    return pull, (fit.share * slope.square())[:, None, None] * precision


def _identifiable(array: Array, identity: Tensor) -> Tensor:
    """A projection that removes overall gain and linear phase, which sources can imitate."""
    hidden = identity.new_zeros(array.sensors, 2, 2 + array.dimensions)
    hidden[:, 0, 0] = hidden[:, 1, 1] = 1
    hidden[:, 1, 2:] = array.phase_slopes(identity)
    hidden = hidden.flatten(0, 1)
    return identity - hidden @ torch.linalg.pinv(hidden, rtol=1e-6)
