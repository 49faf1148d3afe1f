"""Moving, dropping and adding sources between gradient steps. The papers have no such step.

Their rules need each source to be a peak of its own, in a spectrum that is mostly empty. With few
sensors or close sources neither holds. Here a source counts if it explains enough of what the other
sources leave.
"""

import math

import torch
from torch import Tensor

from unfold.core.batching import gather_rows, one_hot
from unfold.core.constants import Layer
from unfold.numerics.thresholds import Number, inner, power, root
from unfold.physics.grid import Grid
from unfold.refine.directions.projections import explained, trace

# A share of a steering vector's energy, which keeps a candidate on top of a source from dividing
# zero by zero.
LEAST_ROOM = 0.02
# A source is swapped for one that explains this many times as much.
CLEARLY_MORE = 1.05
# Factors that turn the logarithm of a test's ratio into rough standard deviations.
MOST_SHARPNESS, COHERENT_SHARPNESS = 9, 4
# The margin of an empty slot, which is never the weakest.
SAFE_MARGIN = 99
TINY = 1e-12


def drifted(
    grid: Grid,
    sines: Tensor,
    steering: Tensor,
    x: Tensor,
    direction: Tensor,
    pooling: Number = 0.0,
) -> Tensor:
    """Move each source towards a change ``direction`` of the field, by at most a quarter beam.

    Args:
        grid: The array and its field of view.
        sines: ``(B, K)``, where the sources are.
        steering: ``(B, M, K)``, their responses with phases taken from the array's middle.
        x: ``(B, K, Q)``, their waveforms.
        direction: ``(B, M, Q)``.
        pooling: How much each waveform is mixed with those it correlates with. For coherent
            sources that averages out the noise of the template a source is matched against.
    """
    array, gram = grid.array, x.bmm(x.mH)
    total = gram.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None]
    template = x.baddbmm(gram * (pooling / (total + TINY)), x)
    # How much the fit gains when one source's phase at one sensor advances.
    by_phase = (steering.conj() * direction.bmm(template.mH)).imag
    slopes = array.phase_slopes(sines) @ array.compliance(sines)
    pull, reach = by_phase.mT.bmm(slopes.expand(len(x), -1, -1)), array.beamwidth / 4
    move = (pull / (inner(template, x, axes=1) + TINY)).clamp(-reach, reach)
    return grid.clamped(sines + array.joined(move))


def revise(
    grid: Grid, working: Tensor, sines: Tensor, valid: Tensor, layer: Layer
) -> tuple[Tensor, Tensor, Tensor]:
    """Drop the weakest source if it is too weak, then add the best candidate if it is not.

    Args:
        grid: Where candidates lie.
        working: ``(B, M, Q)``, the field after an unconstrained gradient step.
        sines, valid: ``(B, K)``, the sources and the slots in use.
        layer: The constants.

    Returns:
        The new ``sines`` and ``valid``, and the two decisions ``(B, 2, 2)``: each is a margin in
        rough standard deviations, positive to have the source, and the count that having it means
        (zero if there was no choice). Training reads them, as a hard decision passes no gradient.
    """
    working, fixed = working.detach(), sines.detach()
    (sensors, snapshots), slots, count = working.shape[1:], sines.shape[1], valid.sum(1)
    covariance = working @ working.mH

    def margins(energy: Tensor, matched: Tensor, noise: Tensor, level: Number) -> Tensor:
        leak, deviation = layer.faintest * strongest + 1e-9, level / math.sqrt(snapshots)
        # Noise peaks `level` standard deviations above its mean, and more for few snapshots.
        alone = (energy + 1e-9) / (noise * (1 + deviation + deviation**2 / 3) + leak)
        together = (matched + 1e-9) / (noise * layer.coherent_level / snapshots + leak)
        sharpness = min(1 + math.sqrt(snapshots), MOST_SHARPNESS)
        return torch.maximum(sharpness * alone.log(), COHERENT_SHARPNESS * together.log())

    own, left, _, estimator = explained(grid.array, covariance, fixed, valid)
    strongest, leader = own.max(1, keepdim=True)
    # The snapshots summed in step with the strongest source, which coherent ones survive whole.
    waveform = gather_rows(estimator, leader) @ working
    summed = working @ (waveform / root(power(waveform).sum(2, keepdim=True))).mH
    matched = power(estimator @ summed)[..., 0] / (power(estimator).sum(2) + 1e-12)
    noise = trace(left) / (sensors - count[:, None]).clamp_min(1)
    kept = margins(own, matched.scatter(1, leader, 0), noise, layer.keep_level)
    keep, weakest = torch.where(valid, kept, SAFE_MARGIN).min(1)
    keep = torch.where(count < sensors, keep, -1)
    valid = valid & ~(one_hot(weakest, slots) & (keep <= 0)[:, None])

    _, left, projector, _ = explained(grid.array, covariance, fixed, valid)
    after, rest = valid.sum(1) + 1, projector @ summed * valid.any(1)[:, None, None]
    gained, matched = _gains(grid, projector, left, rest @ rest.mH)
    noise = (trace(left) - gained).clamp_min(0) / (sensors - after[:, None]).clamp_min(1)
    add, where = margins(gained, matched, noise, layer.add_level).max(1)
    room = after < sensors
    entering = one_hot(valid.int().argmin(1), slots) & ((add > 0) & room)[:, None]
    sines = torch.where(entering, grid.sines(sines)[where][:, None], sines)

    counts = torch.stack([count, after * room], 1).to(add.dtype)
    return sines, valid | entering, torch.stack([torch.stack([keep, add], 1), counts], 2)


def greedy(grid: Grid, y: Tensor, count: int) -> Tensor:
    """``(B, count)``: sines that each explain the most of what the earlier ones leave of ``y``."""
    covariance = y @ y.mH
    sines = grid.sines(y)[grid.quadratic(covariance).argmax(1, keepdim=True)]
    for _ in range(1, count):
        _, left, projector, _ = explained(grid.array, covariance, sines, sines.isfinite())
        where = _gains(grid, projector, left)[0].argmax(1)
        sines = torch.cat([sines, grid.sines(y)[where][:, None]], 1)
    return sines


def swapped(grid: Grid, working: Tensor, sines: Tensor) -> Tensor:
    """Replace the weakest source, where one elsewhere explains more of ``working``."""
    covariance, fixed = (working @ working.mH).detach(), sines.detach()
    least, weakest = explained(grid.array, covariance, fixed, fixed.isfinite())[0].min(1)
    leaving = one_hot(weakest, sines.shape[1])
    _, left, projector, _ = explained(grid.array, covariance, fixed, ~leaving)
    best, where = _gains(grid, projector, left)[0].max(1)
    better = (best > CLEARLY_MORE * least)[:, None]
    return torch.where(leaving & better, grid.sines(sines)[where][:, None], sines)


def _gains(grid: Grid, projector: Tensor, *covariances: Tensor) -> list[Tensor]:
    """``(B, S)``: the energy of each covariance that one more source would explain."""
    room = grid.quadratic(projector).clamp_min(0) + LEAST_ROOM * grid.array.sensors
    return [grid.quadratic(covariance).clamp_min(0) / room for covariance in covariances]
