"""Least squares for ``Y = |A S|`` in the angles and waveforms of a given number of sources."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.numerics.schur import join_parts
from unfold.numerics.thresholds import Number, magnitudes
from unfold.physics.arrays import DualULA
from unfold.physics.responses import magnitude_jacobian
from unfold.refine.gauss_newton import Model, PerSnapshot, Step

# Y has unit RMS. A noise variance below this is rounding error.
ROUNDING = 1e-7


@dataclass
class Fit:
    y: Tensor  # (B, M, P)
    angles: Tensor  # (B, K), in degrees
    waveforms: Tensor  # (B, K, P)
    used: Tensor | None = None  # (B, K), one or zero, if some slots are empty


@dataclass
class MagnitudeModel(Model[Fit]):
    """The angles are shared by the snapshots, and each snapshot has its own waveforms.

    Attributes:
        array: The array.
        reach: The longest step of any source, in degrees.
        waveform_damping: It also fixes each snapshot's common phase, which magnitudes do not show.
        angle_damping: Needed if there are empty slots, whose angles the data do not fix.
    """

    array: DualULA
    reach: float
    waveform_damping: Number
    angle_damping: float = 0.0

    def equations(self, fit: Fit) -> PerSnapshot:
        """The parameters are Re and Im of a snapshot's waveforms, then the angles."""
        if fit.used is None:
            fitted, jacobian = magnitude_jacobian(self.array, fit.angles, fit.waveforms)
        else:
            waveforms = fit.waveforms * fit.used[..., None]
            fitted, jacobian = magnitude_jacobian(self.array, fit.angles, waveforms)
            jacobian = jacobian * fit.used.repeat(1, 3)[:, None, None]
        count = fit.angles.shape[1]
        identity = torch.eye(2 * count, dtype=fitted.dtype, device=fitted.device)
        return PerSnapshot(
            curvature=jacobian.mT @ jacobian,
            pull=((fit.y - fitted).mT[:, :, None] @ jacobian)[:, :, 0],
            local_damping=self.waveform_damping * identity,
            shared_damping=self.angle_damping * identity[:count, :count],
        )

    def limited(self, fit: Fit, step: Step) -> Step:
        """No source moves by more than ``reach``."""
        return step.within(self.reach)

    def moved(self, fit: Fit, step: Step) -> Fit:
        """Angles stay in the field of view."""
        assert step.local is not None
        angles = (fit.angles + step.shared).clamp(*self.array.field_of_view)
        return replace(fit, angles=angles, waveforms=fit.waveforms + join_parts(step.local).mT)

    def misfit(self, fit: Fit) -> Tensor:
        """``(B,)``: the sum of the squared residuals."""
        fitted = magnitudes(self.array.steering(fit.angles) @ fit.waveforms)
        return (fitted - fit.y).square().sum((1, 2))

    def cost(self, fit: Fit) -> Tensor:
        """Minus the log-likelihood at the most likely noise level."""
        size = fit.y[0].numel()
        return size / 2 * (self.misfit(fit).double() / size + ROUNDING).log()

    def variance(self, fit: Fit) -> Tensor:
        """The most likely noise variance."""
        return self.misfit(fit) / fit.y[0].numel() + ROUNDING
