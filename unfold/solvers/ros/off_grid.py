"""RoS off the grid: a few rows whose directions are free, with a threshold that lets rows enter.

On a fine grid, hundreds of nearly equal rows stand for each source, and no number of steps parts
two that share a lobe. Here a source is one row. This is an iteration of our own. It keeps the
paper's misfit of the tanh and a threshold on each row's norm, and has no outliers.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfold.core.constants import Layer, Values, active
from unfold.numerics.thresholds import inner, plus, power, row_norms
from unfold.numerics.tracing import table
from unfold.physics.grid import Grid
from unfold.refine.directions import projections
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions import search, tanh_fit
from unfold.solvers.ros import rows
from unfold.solvers.ros.answer import Answer, Waveforms, without_noise

TINY = 1e-30
# Adaptive levels rise with a record's length, for the array's errors. Below this many snapshots
# they must not go on falling, and the threshold allows for so few by itself.
SHORT_RECORD = 32


@dataclass
class State:
    sines: Tensor  # (B, K)
    valid: Tensor  # (B, K): the slots in use
    steering: Tensor  # (B, M, K): A, zero in the other slots
    inverse: Tensor  # (B, K, K): (AᴴA)⁻¹
    x: Tensor  # (B, K, Q)
    field: Tensor  # (B, M, Q): A X
    gain: Tensor  # (B, 1, 1): the factor on T
    excess: Tensor  # (B, M, Q): A X + gain T, whose signs are to be Y
    last_field: Tensor  # the field and the gain before the last step
    last_gain: Tensor
    margins: Tensor  # (B, rounds + 1, K): by how much each row passed each threshold, else zero
    judged: Tensor  # (B, rounds + 1, K): where those rows were
    working: Tensor  # (B, M, Q, 2): one, or zero on a stuck channel
    threshold_power: Tensor  # (B, 1, Q): the mean over the sensors


@dataclass(frozen=True)
class OffGrid:
    """The iteration. With ``t = ctanh(c (A X + gain T))`` and ``D = (Y - t) ⊙ (1 - t²)``:

    ```text
    W ← A X + η D / (c h)     h is each snapshot's curvature, plus the damping
    the directions move towards W, and the best new row enters
    rows that do not stand out from the noise leave
    X ← A⁺ W
    ```

    Attributes:
        rounds: In how many of the first steps rows enter and leave.
        tested: Whether the strongest row's harmonics leave at the end.
    """

    rounds: int
    tested: bool

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float, most: int) -> State:
        """The high peaks of the beamformer, fitted to the linear part of the signs."""
        linear, gain = problem.linearised()
        sines, valid = rows.first_rows(grid, linear, min(most + 1, grid.array.sensors - 1))
        steering, inverse = projections.basis(grid.array, sines, valid)
        x = inverse.bmm(steering.mH.bmm(linear))
        field, judged = steering.bmm(x), sines[:, None].expand(-1, self.rounds + 1, -1)
        return State(
            sines,
            valid,
            steering,
            inverse,
            x,
            field,
            gain,
            excess=field.addcmul(gain, problem.threshold, value=-1),
            last_field=field,
            last_gain=gain,
            margins=torch.zeros_like(judged.real),
            judged=judged,
            working=torch.view_as_real(problem.y).abs(),
            threshold_power=power(problem.threshold).mean(1, keepdim=True),
        )

    def step(self, grid: Grid, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """One step of the waveforms and the directions, and in the first steps a threshold."""
        downhill, weight, gain_change = newton(problem, state, layer.slope, layer.damping)
        target = plus(state.field, layer.step / weight, downhill)
        gain = plus(state.gain, layer.step, gain_change)
        if active(layer.momentum):
            target = plus(target, layer.momentum, state.field - state.last_field)
            gain = plus(gain, layer.momentum, state.gain - state.last_gain)
        moved = drifted(grid, state, downhill, weight, layer) if active(layer.drift) else state
        if layer.index < self.rounds:
            data = torch.addcmul(downhill, state.field, weight)
            moved, entered = with_a_new_row(grid, moved, data)
            level = torch.where(entered, layer.add_level, layer.zeta)
            moved = thresholded(grid, moved, data, level, layer, layer.index)
        moved = replace(moved, last_field=state.field, last_gain=state.gain)
        return fitted(problem, moved, target, gain)

    def answer(
        self,
        grid: Grid,
        problem: ArrayProblem,
        state: State,
        last: Layer,
        values: Values,
        most: int,
        steps: int,
    ) -> Answer:
        """The paper's second stage as one more step, with a last threshold."""
        downhill, weight, gain_change = newton(problem, state, last.magnitude_slope, last.damping)
        data = torch.addcmul(downhill, state.field, weight)
        if self.tested:
            false = rows.harmonics(problem.y, state.steering.detach(), state.inverse.detach())
            state = at(grid, state, state.sines, state.valid & ~false)
        kept = thresholded(grid, state, data, last.keep_level, last, self.rounds)
        target = plus(state.field, last.magnitude_step / weight, downhill)
        end = fitted(problem, kept, target, plus(state.gain, last.magnitude_step, gain_change))
        signals = end.x * grid.array.middle_phase(end.sines)[..., None]
        magnitudes = without_noise(end.x, end.inverse, last)
        fit = Waveforms(end.sines, end.valid, signals, magnitudes, end.gain.flatten())
        blank = magnitudes.new_zeros(len(magnitudes), grid.size)
        spectrum = blank.scatter_add(1, grid.rows_of(end.sines), row_norms(end.x).detach())
        evidence = {"margins": end.margins, "judged": end.judged.detach()}
        return Answer(fit, spectrum, end.valid.sum(1) > most, evidence)

    def settled(self, before: State, after: State) -> Tensor:
        """(54), over one step."""
        return tanh_fit.settled(after.field, before.field)

    def objective(self, problem: ArrayProblem, state: State, layer: Layer) -> Tensor:
        """The misfit of (27). The threshold follows the noise, so there is no one τ to add."""
        return tanh_fit.capped_misfit(problem.y, layer.slope * state.excess, layer.epsilon)

    def statistics(self, grid: Grid, problem: ArrayProblem, state: State) -> Tensor:
        """The solver's ``statistic_names`` as logarithms. ``stage`` tells a line from a plane."""
        margins = (torch.view_as_real(problem.y) * torch.view_as_real(state.excess)).flatten(1)
        powers = power(state.field).mean(1) + 1e-6
        mean = powers.mean(1)
        wrong = (margins < 0).mean(1, dtype=mean.dtype)
        agreement = margins.mean(1).square() / (margins.square().mean(1) + TINY)
        offset = state.gain.flatten().square() * state.threshold_power.mean((1, 2))
        count = state.valid.sum(1, dtype=mean.dtype)
        peakedness = (powers / mean[:, None]).square().mean(1)
        # The sizes and the kind of array are constants, which the shift puts in place of these.
        measured = [wrong, agreement, mean, offset, mean, mean, count, mean]
        sizes = *problem.y.shape[1:], grid.array.dimensions
        floor, scale, shift = table(_scaling, *sizes, like=mean)
        return torch.addcmul(shift, (torch.stack([*measured, peakedness], 1) + floor).log(), scale)


def _scaling(sensors: int, snapshots: int, dimensions: int) -> np.ndarray:
    """What moves each statistic near zero: a floor, and its logarithm's scale and shift."""
    return np.array(
        [
            (0.02, 1.0, 2.0),  # disagreement
            (0.01, 2.0, 2.0),  # agreement
            (0.02, 0.6, -0.4),  # field power
            (0.02, 0.6, 0.6),  # threshold power
            (1.0, 0.0, np.log(sensors / 16)),
            (1.0, 0.0, np.log(max(snapshots, SHORT_RECORD) / 48) / 1.5),
            (1.0, 2.0, -2.2),  # sources
            (1.0, 0.0, dimensions - 1.3),
            (0.0, 2.0, -1.0),  # peakedness
        ]
    ).T


def newton(
    problem: ArrayProblem, state: State, slope: Tensor | float, damping: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's step on the misfit, with one curvature h for each snapshot.

    A strong snapshot saturates its signs, so it has little curvature and much noise.

    Returns:
        The step of the field times ``√h``, whose noise is the same in all snapshots; ``√h`` as
        ``(B, 1, Q)``; and the step of the gain.
    """
    fit = torch.view_as_real(slope * state.excess).tanh()
    sensitivity = state.working.addcmul(state.working, fit.square(), value=-1)
    descent = torch.view_as_complex((torch.view_as_real(problem.y) - fit) * sensitivity)  # (38)
    curvature = sensitivity.square().mean((1, 3))[:, None] + damping
    stiffness = state.threshold_power.bmm(curvature.mT).clamp_min(TINY)
    along = inner(problem.threshold, descent) / (stiffness * slope)
    weight = curvature.sqrt()
    return descent / (slope * weight), weight, along / -problem.y.shape[1]


def drifted(grid: Grid, state: State, downhill: Tensor, weight: Tensor, layer: Layer) -> State:
    """Move the directions, by the part of the step that no change of the waveforms can make."""
    explained = state.inverse.bmm(state.steering.mH.bmm(downhill))
    unexplained = downhill.baddbmm(state.steering, explained, alpha=-1)
    pull, x = layer.drift * unexplained, state.x * weight
    sines = search.drifted(grid, state.sines, state.steering, x, pull, layer.pooling)
    return at(grid, state, sines, state.valid)


def with_a_new_row(grid: Grid, state: State, data: Tensor) -> tuple[State, Tensor]:
    """Fill a free slot with the row that explains the most of what is left. Also gives the slot."""
    free = ~state.valid
    entering = free & (free.cumsum(1) == 1)
    with torch.no_grad():
        best = rows.best_new_row(grid, data, state.steering, state.inverse)
    return at(
        grid, state, torch.where(entering, best, state.sines), state.valid | entering
    ), entering


def thresholded(
    grid: Grid, state: State, data: Tensor, level: Tensor | float, layer: Layer, number: int
) -> State:
    """(37b): without the rows that do not stand out from the noise. It is threshold ``number``."""
    steering, inverse = state.steering.detach(), state.inverse.detach()
    margins = rows.margins(data.detach(), steering, inverse, state.valid, level, layer)
    if torch.is_grad_enabled():  # Only training reads these.
        state = replace(
            state,
            margins=state.margins.select_scatter(margins * state.valid, 1, number),
            judged=state.judged.select_scatter(state.sines.detach(), 1, number),
        )
    valid = state.valid & ~rows.leaving(margins.detach(), inverse)
    steering = state.steering * valid[:, None]
    inverse = projections.inverse_gram(steering)
    return replace(state, valid=valid, steering=steering, inverse=inverse)


def at(grid: Grid, state: State, sines: Tensor, valid: Tensor) -> State:
    """The state with other rows, whose waveforms are still to be fitted."""
    steering, inverse = projections.basis(grid.array, sines, valid)
    return replace(state, sines=sines, valid=valid, steering=steering, inverse=inverse)


def fitted(problem: ArrayProblem, state: State, target: Tensor, gain: Tensor) -> State:
    """The waveforms whose field is nearest to ``target``."""
    x = state.inverse.bmm(state.steering.mH.bmm(target))
    field = state.steering.bmm(x)
    excess = field.addcmul(gain, problem.threshold, value=-1)
    return replace(state, x=x, field=field, gain=gain, excess=excess)
