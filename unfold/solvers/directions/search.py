"""Moving and choosing sources between gradient steps. The papers have no such step.

Their rules need each source to be a peak of its own, in a spectrum that is mostly empty. With few
sensors or close sources neither holds. Here a source counts if it explains enough of what the other
sources leave.
"""

import torch
from torch import Tensor

from unfold.core.batching import one_hot
from unfold.numerics.thresholds import Number, inner
from unfold.physics.grid import Grid
from unfold.refine.directions.projections import explained

# A share of a steering vector's energy, which keeps a candidate on top of a source from dividing
# zero by zero.
LEAST_ROOM = 0.02
# A source is swapped for one that explains this many times as much.
CLEARLY_MORE = 1.05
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


def greedy(grid: Grid, y: Tensor, count: int) -> Tensor:
    """``(B, count)``: sines that each explain the most of what the earlier ones leave of ``y``."""
    covariance = y @ y.mH
    sines = grid.sines(y)[grid.quadratic(covariance).argmax(1, keepdim=True)]
    for _ in range(1, count):
        _, left, projector, _ = explained(grid.array, covariance, sines, sines.isfinite())
        where = gains(grid, projector, left)[0].argmax(1)
        sines = torch.cat([sines, grid.sines(y)[where][:, None]], 1)
    return sines


def swapped(grid: Grid, working: Tensor, sines: Tensor) -> Tensor:
    """Replace the weakest source, where one elsewhere explains more of ``working``."""
    covariance, fixed = (working @ working.mH).detach(), sines.detach()
    least, weakest = explained(grid.array, covariance, fixed, fixed.isfinite())[0].min(1)
    leaving = one_hot(weakest, sines.shape[1])
    _, left, projector, _ = explained(grid.array, covariance, fixed, ~leaving)
    best, where = gains(grid, projector, left)[0].max(1)
    better = (best > CLEARLY_MORE * least)[:, None]
    return torch.where(leaving & better, grid.sines(sines)[where][:, None], sines)


def noise_excess(level: Number, snapshots: int) -> Number:
    """The share by which noise's power exceeds its mean at ``level`` standard deviations.

    Its distribution is skewed, which adds to that for few snapshots.
    """
    return level * (level / (3 * snapshots) + snapshots**-0.5)


def gains(grid: Grid, projector: Tensor, *covariances: Tensor) -> list[Tensor]:
    """``(B, S)``: the energy of each covariance that one more source would explain."""
    room = grid.quadratic(projector).clamp_min(0) + LEAST_ROOM * grid.array.sensors
    return [grid.quadratic(covariance).clamp_min(0) / room for covariance in covariances]
