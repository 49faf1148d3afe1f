"""Section III-B of the ROCS paper: Algorithm 1 for a row-sparse matrix ``X`` on a grid of angles.

Only the S non-zero rows are stored. Steering vectors take their phases from the array's middle,
so that moving a source does not turn its waveform.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.thresholds import Number, inner, root, row_norms
from unfold.physics.grid import Grid
from unfold.solvers.directions.tanh_fit import Rounds, ctanh, descent


@dataclass
class State:
    rows: Tensor  # (B, S): the non-zero rows of X
    sines: Tensor  # (B, S): where their sources are, on the grid unless they drift
    x: Tensor  # (B, S, Q)
    outliers: Tensor  # (B, M, Q): N
    round_start: Tensor  # (B, S, Q): X when the outliers were last updated


class Gradient(NamedTuple):
    """The step (17) in ``X``, which is ``rate · Aᴴ downhill`` on every row of the grid."""

    rate: Number
    downhill: Tensor  # (B, M, Q)
    steering: Tensor  # (B, M, S): the columns of A at the non-zero rows
    field: Tensor  # (B, M, Q): A X


def unit_norm(x: Tensor) -> Tensor:
    """``X / ‖X‖``."""
    return x * (1 / root(inner(x, x)))


def as_given(grid: Grid, like: Tensor) -> Number:
    """The paper does not scale ``A``."""
    return 1.0


def rate(step: Number, slope: Number, sensors: int) -> Number:
    """``2 η c``, the factor of (15) and (17)."""
    return step * (2 * slope)


def start(
    grid: Grid, y: Tensor, sources: int, normalise: Callable[[Tensor], Tensor] = unit_norm
) -> State:
    """The highest peaks of the beamformer ``AᴴY``, and no outliers."""
    rows = grid.largest_peaks(grid.beam(y), sources).sort(1).values
    sines = grid.sines(y)[rows]
    x = normalise(grid.array.response(sines, centred=True).mH @ y)
    return State(rows, sines, x, torch.zeros_like(y), x)


def project(grid: Grid, state: State, gradient: Gradient, layer: Layer) -> State:
    """``P_S`` of the stepped ``X``: the rows at the S highest peaks of its row norms."""
    rate, downhill = gradient.rate, gradient.downhill
    stepped = state.x + rate * (gradient.steering.mH @ downhill)
    with torch.no_grad():
        # The other rows are zero, so their norms are those of the step alone.
        norms = (rate * grid.beam(downhill)[..., None])[..., 0]
        norms = norms.scatter(1, state.rows, row_norms(stepped))
        rows = grid.largest_peaks(norms, state.rows.shape[1]).sort(1).values

    # A row that stays has its stepped value, and one that enters has the step alone.
    is_old_row = rows[:, :, None] == state.rows[:, None]
    stays, old_slot = is_old_row.any(2), is_old_row.int().argmax(2)
    sines = torch.where(stays, state.sines.gather(1, old_slot), grid.sines(downhill)[rows])
    entering = rate * (grid.array.response(sines, centred=True).mH @ downhill)
    x = torch.where(stays[..., None], is_old_row.to(stepped.dtype) @ stepped, entering)
    return replace(state, rows=rows, sines=sines, x=x)


@dataclass(frozen=True)
class Algorithm:
    """The iteration. Its parts are the paper's, unless the form puts others in their place."""

    rounds: Rounds
    norm: Callable[[Grid, Tensor], Number] = as_given
    start: Callable[[Grid, Tensor, int], State] = start
    rate: Callable[[Number, Number, int], Number] = rate
    project: Callable[[Grid, State, Gradient, Layer], State] = project

    def step(self, grid: Grid, y: Tensor, state: State, layer: Layer) -> State:
        """One projected gradient step, after an update of the outliers if a round starts."""
        steering = grid.array.response(state.sines, centred=True)
        field, slope = steering @ state.x, layer.slope / self.norm(grid, y)
        fit = ctanh(slope * field)
        misfit = y - fit
        outliers = self.rounds.outliers(misfit, state.outliers, layer)  # (20)
        downhill = descent(misfit - outliers, fit)  # (17)
        gradient = Gradient(self.rate(layer.step, slope, y.shape[1]), downhill, steering, field)
        round_start = state.x if self.rounds.starts_round(layer.index) else state.round_start
        state = replace(state, outliers=outliers, round_start=round_start)
        return self.project(grid, state, gradient, layer)  # (15)
