"""Algorithm 1 of the RoS paper as printed. Equation numbers are the paper's.

The paper's ``T`` is minus the comparator's threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.core.batching import gather_rows
from unfold.core.constants import Layer
from unfold.numerics.thresholds import (
    Number,
    ascending,
    gate,
    inner,
    power,
    robust_std,
    root,
    row_norms,
    scaled,
)
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions.tanh_fit import Rounds, ctanh, descent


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


class Waveforms(NamedTuple):
    """The second stage's answer. Waveforms over ``gain`` are in the threshold's unit."""

    sines: Tensor  # (B, K)
    valid: Tensor  # (B, K): the slots in use
    signals: Tensor  # (B, K, Q)
    magnitudes: Tensor  # (B, K)
    gain: Tensor  # (B,)
    decisions: Tensor | None = None  # (B, 2 rounds, 2): see `search.revise`


def mad_rule(norms: Tensor) -> tuple[Tensor, Tensor]:
    """μ and σ of Section III-C: the mean without the top 1 %, and the normalised MAD."""
    size = norms.shape[1]
    return ascending(norms)[:, : size - size // 100].mean(1, keepdim=True), robust_std(norms)


def rows_above(grid: Grid, state: State, norms: Tensor, level: Tensor, layer: Layer) -> Tensor:
    """(37b): a factor ``(B, K)`` that is one for the rows above ``level``, and else zero."""
    return gate(norms, level, layer.row_softness)


@dataclass(frozen=True)
class Algorithm:
    """Both stages. ``rescaled.py`` keeps :meth:`step`, and replaces the methods that it calls."""

    rounds: Rounds
    keep: Callable[[Grid, State, Tensor, Tensor, Layer], Tensor] = rows_above

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float) -> State:
        """``X = AᴴY`` on the whole grid, and the identity as the block that multiplies ``T``."""
        y = problem.y
        gain = torch.eye(y.shape[2], dtype=y.dtype, device=y.device).repeat(len(y), 1, 1)
        rows = torch.arange(grid.size, device=y.device).expand(len(y), -1)
        atoms = grid.atoms(y)[rows]
        analysis = atoms.conj().resolve_conj()
        x, (mean, spread) = analysis @ y, mad_rule(grid.beam(y))
        return State(rows, analysis, atoms.mT, x, gain, torch.zeros_like(y), mean, spread, x)

    def step(self, grid: Grid, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """One forward-backward step, after an update of the outliers if a round starts."""
        fit = ctanh(layer.slope * self.field(problem, state))
        misfit = problem.y - fit
        outliers = self.rounds.outliers(misfit, state.outliers, layer)  # (42)
        downhill = self.rate(layer) * descent(misfit - outliers, fit)  # (38)
        moved = torch.baddbmm(state.x, state.analysis, downhill)  # (37a)
        gain = state.gain - self.gain_gradient(problem.threshold, downhill)  # (37c)
        norms = row_norms(moved)
        mean, spread = self.noise_floor(state, norms, layer)
        level = self.level(grid, state, norms, mean + layer.zeta * spread, layer)
        x = scaled(moved, self.keep(grid, state, norms, level, layer)[..., None])  # (37b)
        round_start = state.x if self.rounds.starts_round(layer.index) else state.round_start
        after = replace(state, x=x, gain=gain, outliers=outliers, round_start=round_start)
        return replace(after, mean=mean, spread=spread)

    def field(self, problem: ArrayProblem, state: State) -> Tensor:
        """``A_a X_a`` of (28)."""
        return state.synthesis @ state.x - problem.threshold @ state.gain

    def rate(self, layer: Layer) -> Number:
        """``2 η c``, the factor of (37a) and (38)."""
        return 2 * layer.step * layer.slope

    def gain_gradient(self, threshold: Tensor, downhill: Tensor) -> Tensor:
        """The rows of (38) that belong to ``T``."""
        return threshold.mH @ downhill

    def noise_floor(self, state: State, norms: Tensor, layer: Layer) -> tuple[Tensor, Tensor]:
        """μ and σ, which each round sets anew."""
        if layer.index % self.rounds.inner_steps == 0:
            return mad_rule(norms)
        return state.mean, state.spread

    def level(self, grid: Grid, state: State, norms: Tensor, tau: Tensor, layer: Layer) -> Tensor:
        """What a row's norm has to exceed: ``√τ = μ + ζ σ`` itself."""
        return tau

    def sources(self, grid: Grid, spectrum: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """A source at each of the ``most`` highest peaks of (45): sines, and the slots in use."""
        index = grid.largest_peaks(spectrum, most)
        present = grid.is_peak(spectrum) & (spectrum > 0)
        return grid.sines(spectrum)[index], present.gather(1, index)

    def waveforms(
        self,
        grid: Grid,
        problem: ArrayProblem,
        state: State,
        found: tuple[Tensor, Tensor],
        layer: Layer,
        steps: int,
    ) -> Waveforms:
        """The second stage, (51) and (52), from the first stage's rows at the sources ``found``."""
        (sines, valid), y, threshold = found, problem.y, problem.threshold
        steering = scaled(grid.array.response(sines), valid[:, None].to(y.real.dtype))
        at_source = grid.sines(y)[state.rows][:, None] == sines[..., None]
        x = gather_rows(state.x, at_source.int().argmax(2))
        gain, outliers = torch.ones_like(y[:, :1].real), torch.zeros_like(y)
        for index in range(steps):
            fit = ctanh(layer.slope * (steering @ x - scaled(threshold, gain)))
            misfit = y - fit
            outliers = self.rounds.outliers(misfit, outliers, Layer(index, vars(layer)))  # (43)
            downhill = self.rate(layer) * descent(misfit - outliers, fit)
            x = x + steering.mH @ downhill  # (52a)
            gain = gain - (threshold.conj() * downhill).real.sum(1, keepdim=True)  # (52b)
        signals = x / gain  # (53)
        has_threshold = (inner(threshold, threshold).flatten() > 0).to(gain.dtype)
        return Waveforms(sines, valid, signals, root(power(signals).mean(2)), has_threshold)
