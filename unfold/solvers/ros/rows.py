"""Which rows enter and leave RoS's iteration off the grid.

The paper measures the noise on the rows of a spectrum that is mostly empty. With few sensors or
close sources it is not. Here the noise is what the rows leave of the data, which may be any
``(B, M, Q)`` whose noise is the same in all snapshots.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.core.batching import gather_rows
from unfold.core.constants import Layer
from unfold.numerics.thresholds import Number, inner, plus, power
from unfold.numerics.tracing import table
from unfold.physics.grid import Grid
from unfold.solvers.directions.search import LEAST_ROOM, noise_excess

# The start takes the peaks with this share of the highest one's power, both above the mean, and
# no more than one for so many sensors.
HIGH_PEAK, SENSORS_PER_PEAK = 0.25, 4
# A waveform shared with the sources found counts this many times √Q, when a new row is chosen.
COHERENT_WEIGHT = 0.5
# Rows whose estimates correlate by more than this, squared, can stand in for each other.
ALIKE = 0.2
# Factors that turn the logarithm of a test's ratio into rough standard deviations.
MOST_SHARPNESS, COHERENT_SHARPNESS = 9, 4
# The third harmonic of a sign has a ninth of its power, and by chance up to this share. A row is
# a harmonic if the second share of its power follows one.
HARMONIC, MATCHING = 1 / 6, 0.3
TINY = 1e-12


def first_rows(grid: Grid, data: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """The high peaks of the beamformer: their sines ``(B, slots)``, and the slots in use."""
    spectrum = grid.quadratic(data.bmm(data.mH))
    excess = (spectrum - spectrum.mean(1, keepdim=True)) * grid.is_peak(spectrum)
    heights, index = excess.topk(slots)
    most = max(1, data.shape[1] // SENSORS_PER_PEAK)
    early = torch.arange(slots, device=data.device) < most
    return grid.sines(data)[index], early & (heights > HIGH_PEAK * heights[:, :1])


def best_new_row(grid: Grid, data: Tensor, steering: Tensor, inverse: Tensor) -> Tensor:
    """``(B, 1)``: the sine of the grid point that explains the most of what the rows leave."""
    sensors, snapshots = data.shape[1:]
    estimator = inverse.bmm(steering.mH)
    x = estimator.bmm(data)
    left = data.baddbmm(steering, x, alpha=-1)
    # Summed in step with the sources found, a coherent source survives and the noise does not.
    summed = left.bmm(x.mH) / (torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True) + TINY)
    weight = COHERENT_WEIGHT * math.sqrt(snapshots)
    covariance = left.bmm(left.mH).baddbmm(summed, summed.mH, alpha=weight)
    # Next to a row, only a small part of a steering vector is new.
    room = (1 + LEAST_ROOM) * sensors - grid.quadratic(steering.bmm(estimator))
    return grid.sines(data)[(grid.quadratic(covariance) / room).argmax(1, keepdim=True)]


def margins(
    data: Tensor, steering: Tensor, inverse: Tensor, valid: Tensor, level: Number, layer: Layer
) -> Tensor:
    """``(B, K)``: how far each row stands out, in rough standard deviations. It stays if positive.

    A row may stand out alone, by ``level`` deviations of the noise's power, or by the part of its
    waveform that it shares with the other rows. On top it has to exceed what errors of the array
    leak from them. Those errors show as the part of the residual that follows the waveforms.
    """
    sensors, snapshots = data.shape[1:]
    x = inverse.bmm(steering.mH.bmm(data))
    left, spare = data.baddbmm(steering, x, alpha=-1), sensors - valid.sum(1, keepdim=True)
    # Like all powers below, the noise's is summed over the snapshots.
    noise, gram = inner(left, left)[:, 0] / spare, x.bmm(x.mH)
    own, variance = (m.diagonal(dim1=1, dim2=2).real for m in (gram, inverse))
    total = own.sum(1, keepdim=True)
    in_step = left.bmm(x.mH)
    following = inner(in_step, in_step)[:, 0] / (spare * (total + TINY))

    # The noise of close rows correlates, which is no sign of a shared waveform.
    crossed = power(gram.addcmul(noise[..., None], inverse, value=-1))
    crossed = (crossed * table(_off_diagonal, gram.shape[1], like=own)).sum(2)
    alone, shared = own / variance, crossed / ((total - own + TINY) * variance)

    strongest = alone.amax(1, keepdim=True)
    leak = layer.coherent_level * following.sub(noise, alpha=1 / snapshots).relu()
    leak = plus(leak.minimum(layer.sidelobe**2 * strongest), layer.faintest, strongest)
    leak = leak + snapshots * TINY
    peak = plus(noise, noise_excess(level, snapshots), noise)
    by_chance = plus(leak, layer.coherent_level / snapshots, noise)
    alone = (alone + snapshots * TINY / 2) / (peak + leak)
    shared = (shared + snapshots * TINY / 2) / by_chance
    sharpness = min(1 + math.sqrt(snapshots), MOST_SHARPNESS)
    return torch.maximum(sharpness * alone.log(), COHERENT_SHARPNESS * shared.log())


def _off_diagonal(size: int) -> np.ndarray:
    return 1 - np.eye(size)


def leaving(margins: Tensor, inverse: Tensor) -> Tensor:
    """``(B, K)``: the rows that fail. Of two that stand in for each other, only the weaker goes."""
    variance = inverse.diagonal(dim1=1, dim2=2).real
    alike = power(inverse) > ALIKE * variance[:, None] * variance[..., None]
    return (margins <= 0) & ~(alike & (margins[:, None] < margins[..., None])).any(2)


def harmonics(y: Tensor, steering: Tensor, inverse: Tensor) -> Tensor:
    """``(B, K)``: the rows that the comparator has made out of the strongest one.

    The sign of a field with the phase φ holds ``exp(-3jφ)`` and ``exp(5jφ)`` too, and a smooth tanh
    explains only a part of them. Such a row matches one of those both across the sensors and
    over time, which a true source does not.
    """
    x = inverse.bmm(steering.mH.bmm(y))
    own = power(x).sum(2)
    strongest, leader = own.max(1, keepdim=True)
    across, over_time = gather_rows(steering.mT, leader).sgn(), gather_rows(x, leader).sgn()

    def matches(rows: Tensor, phase: Tensor) -> Tensor:
        """``(B, K, 2)``: the share of each row's power that follows either harmonic."""
        fourth = phase.square().square()
        both = torch.cat([phase * fourth.conj(), phase * fourth], 1)
        return power(rows.bmm(both.mH)) / (power(rows).sum(2, keepdim=True) * rows.shape[2] + TINY)

    share = (matches(steering.mT, across) * matches(x, over_time)).amax(2)
    return (share > MATCHING) & (own < HARMONIC * strongest)
