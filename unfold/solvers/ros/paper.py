"""Algorithm 1 of the RoS paper as printed. Equation numbers are the paper's.

The paper's ``T`` is minus the comparator's threshold. Its ``X_a`` is our ``x`` above our ``gain``,
and its two loops over k and p are one, in which a round of ``P_max`` steps is one k. The
proximal term of (38) is zero at the point where the gradient is taken, so it does not appear.
The second stage takes all of its steps, where the paper may stop it by (54).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.core.batching import gather_rows
from unfold.core.constants import Layer
from unfold.numerics.thresholds import (
    ascending,
    inner,
    power,
    robust_std,
    root,
    row_norms,
)
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions.tanh_fit import Rounds, ctanh, descent
from unfold.solvers.ros.answer import Waveforms


@dataclass
class State:
    rows: Tensor  # (B, K): the grid points that can be non-zero
    analysis: Tensor  # (B, K, M): those rows of Aᴴ
    synthesis: Tensor  # (B, M, K): those columns of A
    x: Tensor  # (B, K, Q)
    gain: Tensor  # (B, Q, Q), or (B, 1, 1) if rescaled: the rows of X_a that multiply T
    outliers: Tensor  # (B, M, Q): O
    mean: Tensor  # (B, 1): μ of Section III-C
    spread: Tensor  # (B, 1): σ of Section III-C
    round_start: Tensor  # (B, K, Q): X when the outliers were last updated


def mad_rule(norms: Tensor) -> tuple[Tensor, Tensor]:
    """μ and σ of Section III-C: the mean without the top 1 %, and the normalised MAD."""
    size = norms.shape[1]
    return ascending(norms)[:, : size - size // 100].mean(1, keepdim=True), robust_std(norms)


# Gives (37b)'s factor on each row, from the rows' norms and the level that they have to exceed.
Keep = Callable[[Tensor, Tensor], Tensor]


def start(grid: Grid, problem: ArrayProblem) -> State:
    """``X = AᴴY`` on the whole grid, and the identity as the block that multiplies ``T``."""
    y = problem.y
    gain = torch.eye(y.shape[2], dtype=y.dtype, device=y.device).repeat(len(y), 1, 1)
    rows = torch.arange(grid.size, device=y.device).expand(len(y), -1)
    atoms = grid.atoms(y)[rows]
    analysis = atoms.conj().resolve_conj()
    x, (mean, spread) = analysis @ y, mad_rule(grid.beam(y))
    return State(rows, analysis, atoms.mT, x, gain, torch.zeros_like(y), mean, spread, x)


def field(problem: ArrayProblem, state: State) -> Tensor:
    """``A_a X_a`` of (28)."""
    return state.synthesis @ state.x - problem.threshold @ state.gain


def step(problem: ArrayProblem, state: State, layer: Layer, rounds: Rounds, keep: Keep) -> State:
    """One forward-backward step, after an update of the outliers if a round starts."""
    fit = ctanh(layer.slope * field(problem, state))
    misfit = problem.y - fit
    outliers = rounds.outliers(misfit, state.outliers, layer)  # (42), (43)
    downhill = 2 * layer.step * layer.slope * descent(misfit - outliers, fit)  # (38)
    moved = torch.baddbmm(state.x, state.analysis, downhill)  # (37a)
    gain = state.gain - problem.threshold.mH @ downhill  # (37c)
    norms, mean, spread = row_norms(moved), state.mean, state.spread
    if layer.index % rounds.inner_steps == 0:
        mean, spread = mad_rule(norms)  # τ, once a round
    x = moved * keep(norms, mean + layer.zeta * spread)[..., None]  # (37b)
    round_start = state.x if rounds.starts_round(layer.index) else state.round_start
    after = replace(state, x=x, gain=gain, outliers=outliers, round_start=round_start)
    return replace(after, mean=mean, spread=spread)


def sources(grid: Grid, spectrum: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """A source at each of the ``most`` highest peaks of (45): sines, and the slots in use."""
    index = grid.largest_peaks(spectrum, most)
    present = grid.is_peak(spectrum) & (spectrum > 0)
    return grid.sines(spectrum)[index], present.gather(1, index)


def waveforms(
    grid: Grid,
    problem: ArrayProblem,
    state: State,
    found: tuple[Tensor, Tensor],
    layer: Layer,
    rounds: Rounds,
    steps: int,
) -> Waveforms:
    """The second stage, (51) and (52), from the first stage's rows at the sources ``found``."""
    (sines, valid), y, threshold = found, problem.y, problem.threshold
    steering = grid.array.response(sines) * valid[:, None].to(y.real.dtype)
    at_source = grid.sines(y)[state.rows][:, None] == sines[..., None]
    x = gather_rows(state.x, at_source.int().argmax(2))
    gain, outliers = torch.ones_like(y[:, :1].real), torch.zeros_like(y)
    for index in range(steps):
        fit = ctanh(layer.slope * (steering @ x - threshold * gain))
        misfit = y - fit
        outliers = rounds.outliers(misfit, outliers, Layer(index, vars(layer)))  # (43)
        downhill = 2 * layer.step * layer.slope * descent(misfit - outliers, fit)
        x = x + steering.mH @ downhill  # (52a)
        gain = gain - (threshold.conj() * downhill).real.sum(1, keepdim=True)  # (52b)
    signals = x / gain  # The normalisation before (53).
    has_threshold = (inner(threshold, threshold).flatten() > 0).to(gain.dtype)
    return Waveforms(sines, valid, signals, root(power(signals).mean(2)), has_threshold)
