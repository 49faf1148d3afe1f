"""What only ``ros-search`` and the networks of earlier releases need. A first reading can skip it.

Those networks stay on the grid. Their threshold rises beside a strong source, and their second
stage has momentum, moves its sources, and may drop and add some.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import gather_rows, one_hot
from unfold.core.constants import Layer, Values, active
from unfold.numerics.thresholds import Number, power, root
from unfold.physics.grid import Grid
from unfold.refine.directions import projections
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.projections import explained, trace
from unfold.solvers.directions.search import drifted, gains, noise_excess
from unfold.solvers.ros import magnitudes
from unfold.solvers.ros.answer import Waveforms
from unfold.solvers.ros.magnitudes import Constants, State
from unfold.solvers.ros.rows import COHERENT_SHARPNESS, MOST_SHARPNESS

# The first round of the search follows this step, and each later one this many steps after it.
FIRST_ROUND, ROUND = 1, 3
# The margin of an empty slot, which is never the weakest.
SAFE_MARGIN = 99


def above_sidelobes(grid: Grid, rows: Tensor, norms: Tensor, tau: Tensor, share: Number) -> Tensor:
    """A level for these rows. The noise sets ``tau``, but sidelobes rise with their source."""
    return torch.hypot(tau, share * root(grid.neighbourhood(rows, norms.square())))


def is_needed(values: Values, rounds: int) -> bool:
    """Whether the second stage does more than that of ``magnitudes.py``."""
    return rounds > 0 or any(map(active, (*values.by_step["drift"], *values.by_step["momentum"])))


def waveforms(
    grid: Grid,
    problem: ArrayProblem,
    found: tuple[Tensor, Tensor],
    constants: Constants,
    steps: int,
    rounds: int,
) -> Waveforms:
    """As :func:`magnitudes.waveforms`, with this many ``rounds`` of dropping and adding sources."""
    state = magnitudes.start(grid, problem, *(pad(part, (0, rounds)) for part in found))
    velocity, gain_velocity, decisions = torch.zeros_like(state.x), torch.zeros_like(state.gain), []
    for index in range(steps):
        field = state.steering @ state.x
        layer = constants(index, field, state)
        downhill, change, gain_change = magnitudes.changes(problem, state, field, layer)
        if active(layer.momentum):
            change = change + layer.momentum * velocity
            gain_change = gain_change + layer.momentum * gain_velocity
        sines, velocity, gain_velocity = state.sines, change, gain_change
        if active(layer.drift):
            pull = layer.drift * downhill
            sines = drifted(grid, sines, state.steering, state.x, pull, layer.pooling)
        state = replace(state, sines=sines, x=state.x + change, gain=state.gain + gain_change)
        if index in range(FIRST_ROUND, FIRST_ROUND + ROUND * rounds, ROUND):
            state, same, decided = _round(
                grid, state, field + layer.magnitude_step * downhill, layer
            )
            velocity = velocity * same
            decisions.append(decided)
        elif rounds:  # The close sources that a search finds need (AᴴA)⁻¹ to follow the drift.
            steering, inverse = projections.basis(grid.array, sines, state.valid)
            state = replace(state, steering=steering, inverse=inverse)
        elif active(layer.drift):
            state = replace(state, steering=projections.responses(grid.array, sines, state.valid))
    fit = magnitudes.finish(grid, state, layer)
    return fit._replace(decisions=torch.cat(decisions, 1) if decisions else None)


def _round(grid: Grid, state: State, stepped: Tensor, layer: Layer) -> tuple[State, Tensor, Tensor]:
    """The next state, where the sources are the same, and the decisions of :func:`revise`.

    Where the sources change, their waveforms start afresh from the field ``stepped``.
    """
    sines, valid, decided = revise(grid, stepped, state.sines, state.valid, layer)
    steering, inverse = projections.basis(grid.array, sines, valid)
    same = ((valid == state.valid) & (sines == state.sines)).all(1)[:, None, None]
    x = torch.where(same, state.x, inverse @ (steering.mH @ stepped))
    return State(sines, valid, steering, inverse, x, state.gain), same, decided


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
        leak = layer.faintest * strongest + 1e-9
        alone = (energy + 1e-9) / (noise * (1 + noise_excess(level, snapshots)) + leak)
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
    gained, matched = gains(grid, projector, left, rest @ rest.mH)
    noise = (trace(left) - gained).clamp_min(0) / (sensors - after[:, None]).clamp_min(1)
    add, where = margins(gained, matched, noise, layer.add_level).max(1)
    room = after < sensors
    entering = one_hot(valid.int().argmin(1), slots) & ((add > 0) & room)[:, None]
    sines = torch.where(entering, grid.sines(sines)[where][:, None], sines)

    counts = torch.stack([count, after * room], 1).to(add.dtype)
    return sines, valid | entering, torch.stack([torch.stack([keep, add], 1), counts], 2)
