"""Where a fit of the likelihood of directions starts: from the signs, or from a larger fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import schur
from unfold.numerics.thresholds import Number, power, ratio, widened
from unfold.numerics.tracing import table
from unfold.physics.arrays import Array
from unfold.physics.quantizers import linearised
from unfold.refine.directions import diffuse, levels, projections
from unfold.refine.directions.parameters import Field, Layout, Parameters, joined, paired, response
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.propagation import Mixing

# So much of a sign's power is distortion. What is left of it is too uncertain to show less noise
# than the second share.
DISTORTION, LEAST_NOISE = 1 - 2 / torch.pi, 0.03
# A beam stands out from this many standard deviations above the noise. The bar asks for about five.
STANDING_OUT = 3.5
# From this many snapshots on, arithmetic outweighs the cost of calling it. Signs then keep their
# own precision, although parameters and sums over the record are always double.
ARITHMETIC_COUNTS = 2048


@dataclass
class Bits:
    """Records as the likelihood takes them: snapshots of real pairs."""

    y: Tensor  # (B, Q, 2M), zero on a stuck channel
    threshold: Tensor  # (B, Q, 2M), of unit RMS or zero; or the samples, if they are known
    unit: Tensor  # (B,): the RMS that the threshold had
    # With more bits, `threshold` includes the edge `near`, and its unit what the converter saw.
    near: Tensor | None = field(default=None, kw_only=True)
    widths: Tensor | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, problem: ArrayProblem) -> "Bits":
        """From complex signs and thresholds ``(B, M, Q)``."""
        is_exact = problem.y.shape[2] < ARITHMETIC_COUNTS or problem.samples is not None

        def pairs(values: Tensor) -> Tensor:
            values = paired(values.mT.contiguous())
            return values.double() if is_exact else values

        y = pairs(problem.y)
        threshold = pairs(problem.threshold if problem.samples is None else problem.samples)
        unit = threshold.double().square().mean((1, 2)).sqrt()
        if problem.near is None or problem.widths is None:
            scale = ratio(torch.ones_like(unit), unit).to(y.dtype)
            return cls(y, threshold * scale[:, None, None], unit)
        near, widths = pairs(problem.near), pairs(problem.widths)
        unit = unit.hypot(levels.spread(near, widths).flatten())
        size = unit.to(y.dtype)[:, None, None]
        return cls(y, (threshold + near) / size, unit, near=near / size, widths=widths / size)

    def some(self, snapshots: Tensor | slice) -> "Bits":
        """Some of the snapshots."""
        near, widths = (None if v is None else v[:, snapshots] for v in (self.near, self.widths))
        y, threshold = self.y[:, snapshots], self.threshold[:, snapshots]
        return Bits(y, threshold, self.unit, near=near, widths=widths)


class Start(NamedTuple):
    """Parameters, and a guess at the :class:`Posterior` fields of these names under them."""

    values: Parameters
    predicted: Tensor
    uncertainty: Tensor

    def some(self, snapshots: Tensor | slice) -> "Start":
        """For some of the snapshots."""
        return Start(self.values, self.predicted[:, snapshots], self.uncertainty[:, snapshots])

    def grown(self, values: Parameters, growth: Tensor) -> "Start":
        """For other ``values``, whose field is ``growth`` ``(B, 1, 1)`` times as large."""
        growth = growth.to(self.predicted.dtype)
        return Start(values, growth * self.predicted, growth.square() * self.uncertainty)


def least_squares(
    layout: Layout, linear: Tensor, sines: Tensor, least_noise: Number, distortion: Number = 0.0
) -> tuple[Parameters, Tensor]:
    """Sources at ``sines`` ``(B, K)`` in samples ``(B, Q, M)``. The gain is that of the samples.

    Also gives ``(B,)``: the variance that they leave, in units of the noise. It exceeds one by the
    ``distortion``, which is a variance in the samples' units.
    """
    steering = layout.array.response(sines, centred=True)
    inverse = schur.inverse(steering.mH @ steering, ridge=1e-2)
    estimator, (snapshots, sensors) = inverse @ steering.mH, linear.shape[1:]
    # The record enters only through its mean and its covariance.
    mean, covariance = widened(linear.mean(1)), widened(linear.mT @ linear.conj()) / snapshots
    rest = torch.eye(sensors, dtype=mean.dtype, device=mean.device) - steering @ estimator
    left = ((rest @ covariance) * rest.conj()).real.sum((1, 2)) / (2 * (sensors - layout.count))
    if layout.diffuse:
        left, of_modes, leak = _parted(layout.array, covariance, rest, estimator, snapshots)
    gain = (left - distortion).clamp_min(least_noise).rsqrt()
    left = (left * gain.square()).clamp_min(1)
    estimator, nothing = estimator * gain[:, None, None], torch.zeros_like(mean)
    means = estimator @ (mean if layout.constant else nothing)[..., None]
    varying = estimator @ covariance @ estimator.mH - means @ means.mH
    noise, size = inverse * left[:, None, None], None
    if layout.diffuse:
        noise, size = noise + leak * gain[:, None, None].square(), gain * of_modes.sqrt()
    factor = _above_noise(varying / 2, noise, snapshots)
    return Parameters(sines, factor, means[..., 0], nothing, nothing, gain, diffuse=size), left


def _parted(
    array: Array, covariance: Tensor, rest: Tensor, estimator: Tensor, snapshots: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The variances ``(B,)`` of white and of diffuse noise in what the projector ``rest`` leaves.

    Also gives ``(B, K, K)``: the covariance that the latter adds to the estimated waveforms.
    """
    modes = table(diffuse.modes, array, like=covariance)
    shapes = torch.stack([rest, rest @ modes @ modes.mH @ rest, rest @ covariance @ rest / 2], 1)
    products = (shapes.flatten(2) @ shapes.flatten(2).mH).real
    white, of_modes = (schur.inverse(products[:, :2, :2], 1e-3) @ products[:, :2, 2:])[..., 0].T
    least = (white + of_modes).abs() * snapshots**-0.5
    white, of_modes, leak = white.maximum(least), of_modes.maximum(least), estimator @ modes
    return white, of_modes, of_modes[:, None, None] * leak @ leak.mH


def from_signs(layout: Layout, bits: Bits, sines: Tensor) -> Start:
    """A least-squares fit to the linear part of the signs, or of the levels."""
    least_noise: Number
    distortion: Number
    if bits.near is None or bits.widths is None:
        linear, gain = linearised(joined(bits.y), joined(bits.threshold))
        past_edge, least_noise, distortion = bits.y, LEAST_NOISE, DISTORTION
    else:
        # The edges tell the gain, which signs leave to the threshold.
        centroids, lost = levels.centroids(bits.y, bits.near, bits.widths)
        gain = (1 - lost[:, None, None]) / levels.spread(bits.near, bits.widths)
        past_edge = centroids - gain * bits.near
        linear, lost = joined(past_edge + gain * bits.threshold), lost.double()
        least_noise, distortion = LEAST_NOISE * lost / DISTORTION, lost * (1 - lost)
    values, left = least_squares(layout, linear, sines, least_noise, distortion)
    field = Field(layout, values._replace(gain=values.gain * gain[:, 0, 0]))
    # To begin with, each sign counts as a noisy sample of the field.
    precision, size = (each.to(bits.y.dtype).view(-1, 1, 1) for each in (1 / left, values.gain))
    sites = bits.y[:, :1].abs() * precision, past_edge * (size * precision)
    first = Mixing(field.mixing, field.centre(bits.threshold)).posterior(*sites)
    return Start(field.values, first.predicted, first.uncertainty.expand_as(bits.y))


def standing_out(array: Array, problem: ArrayProblem, sines: Tensor) -> Tensor:
    """``sines`` ``(B, K)``, with NaN for those that the signs' covariance puts down to noise."""
    linear, valid = problem.linearised()[0], sines.isfinite()
    covariance, sines_or_zero = widened(linear @ linear.mH), widened(sines.nan_to_num())
    own, left, _, _ = projections.explained(array, covariance, sines_or_zero, valid)
    spare = array.sensors - valid.sum(1, keepdim=True)
    noise = projections.trace(left) / spare
    is_noise = own < noise * (1 + STANDING_OUT / linear.shape[2] ** 0.5)
    return sines.masked_fill(is_noise, torch.nan)


def with_fewer(array: Array, larger: Start, sines: Tensor, bends: Tensor | None = None) -> Start:
    """The sources at ``sines`` take over what they can of a ``larger`` fit. The rest is noise."""
    values = larger.values
    before, steering = response(array, values.sines, values.bends), response(array, sines, bends)
    taking = schur.inverse(steering.mH @ steering, ridge=1e-6) @ steering.mH @ before
    lost = before - steering @ taking
    lost_power = power(lost @ values.factor).sum(2)
    lost_power = lost_power + power(lost @ values.means[..., None])[..., 0] / 2
    # Amplitudes are in units of the noise, which has grown.
    scale = (1 + lost_power.mean(1, keepdim=True)).rsqrt()
    factor = torch.linalg.qr((taking @ values.factor).mH).R.mH
    fewer = Parameters(
        sines,
        scale[..., None] * factor,
        scale * (taking @ values.means[..., None])[..., 0],
        values.errors,
        scale * values.offsets,
        scale[:, 0] * values.gain,
        bends,
        None if values.diffuse is None else scale[:, 0] * values.diffuse,
    )
    return larger.grown(fewer, scale[..., None])


def _above_noise(covariance: Tensor, noise: Tensor, snapshots: int) -> Tensor:
    """A root of ``covariance - noise``, whose eigenvalues stay above what the record can show."""
    whitening = torch.linalg.cholesky_ex(noise).L
    half = torch.linalg.solve_triangular(whitening, covariance, upper=False)
    white = torch.linalg.solve_triangular(whitening, half.mH, upper=False)
    levels, vectors = torch.linalg.eigh(white)
    return whitening @ (vectors * (levels - 1).clamp_min(snapshots**-0.5).sqrt()[:, None])
