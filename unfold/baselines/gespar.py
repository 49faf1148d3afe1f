"""GESPAR: Shechtman, Beck and Eldar, IEEE Trans. Signal Processing 62 (2014)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.batching import gather_rows, one_hot
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.numerics.thresholds import power, ratio, row_norms
from unfold.physics.arrays import DualULA
from unfold.refine.directions.problem import DoAResult
from unfold.solvers.toybar.setup import grid_angles

# Magnitudes do not see a snapshot's common phase, so its normal equations need a ridge. This is
# its share of their mean diagonal.
RIDGE = 1e-4


@dataclass
class Squares:
    squares: Tensor  # (B, P, M): the squared magnitudes, of unit mean
    atoms: Tensor  # (1, G, M)


@dataclass
class State:
    support: Tensor  # (B, R, K), for each of R searches
    values: Tensor  # (B, R, P, K)
    cost: Tensor  # (B, R)
    failures: Tensor  # (B, R): swaps in a row that did not help
    best_support: Tensor  # (B, K)
    best_norms: Tensor  # (B, K)
    best_cost: Tensor  # (B,)


class GESPAR(Baseline[Squares, State, DoAResult]):
    """Greedy sparse phase retrieval: a local search over which grid angles hold the sources.

    It minimises ``‖|A X|² - Y²‖²``. A step swaps the weakest source for the angle with the largest
    gradient, fits the waveforms by damped Gauss-Newton, and keeps the swap if the cost fell. If
    not, the next weakest source is tried, and after the last the search starts again at random.

    The steps follow a public program of the method for one snapshot. The ToyBar paper's rival is
    a modified form by Kim, Haimovich and Eldar, which we did not read: here the snapshots share
    the support, and rows are ranked by their norms. We also run searches side by side, give each
    fit a fixed number of steps, and weigh all measurements alike, where the source draws weights.

    Args:
        array: A :class:`DualULA`.
        sources: The number of sources, at least two.
        starts: The searches that run side by side. It tries ``starts * iterations`` supports.
        fit_steps: Gauss-Newton steps for each support.
        grid_step: In degrees.
        seed: Decides the random starts, which are the same for every problem.
    """

    unfoldable = False
    default_iterations = 800

    def __init__(
        self,
        array: DualULA,
        sources: int,
        *,
        starts: int = 4,
        fit_steps: int = 8,
        grid_step: float = 0.5,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        checks.instance("array", array, DualULA, "DualULA(20, 20)")
        self.array, self.sources = array, checks.count("sources", sources, least=2)
        self.starts, self.seed = checks.count("starts", starts), checks.count("seed", seed, least=0)
        self.fit_steps = checks.count("fit_steps", fit_steps)
        self.grid_step = checks.positive("grid_step", grid_step)
        if len(array.grid(grid_step)) <= sources:
            raise InputError(f"a grid_step of {grid_step}° is too coarse for {sources} sources")

    @property
    def grid(self) -> Tensor:
        """The angles of ``spectrum``, in degrees."""
        return grid_angles(self.array, self.grid_step, self.anchor).clone()

    def forward(self, y: checks.Data, history: bool = False) -> DoAResult:
        """As :class:`unfold.ToyBar`."""
        y = checks.finite("y", checks.real("y", y, self.device))
        shape = checks.batch_shape("y", y, sensors=self.array.sensors, snapshots=None)
        y = y.reshape(-1, *y.shape[-2:]).mT
        checks.require(y.mean((1, 2)) >= 0, "y is mostly negative; pass magnitudes, not decibels")
        squares = ratio(y, y.abs().amax((1, 2), keepdim=True)).square()
        atoms = self.array.centred_steering(grid_angles(self.array, self.grid_step, y))
        problem = Squares(ratio(squares, squares.mean((1, 2), keepdim=True)), atoms.T[None])
        return self.solve(problem, shape, history)

    def chunk_size(self, problem: Squares) -> int:
        """The Jacobians stay in cache."""
        return 2**17 // (self.starts * self.sources * problem.squares[0].numel())

    def init(self, problem: Squares) -> State:
        """Every search is at its end, so that the first step starts them all."""
        support, values = self._random(problem, 0)
        cost = torch.full_like(values.real[..., 0, 0], torch.finfo(values.dtype).max)
        failures = torch.full_like(support[..., 0], self.sources)
        norms = torch.zeros_like(values.real[:, 0, 0])
        return State(support, values, cost, failures, support[:, 0], norms, cost[:, 0])

    def step(self, problem: Squares, state: State, layer: Layer) -> State:
        """Each search tries one support."""
        again = state.failures == self.sources
        support, values = self._random(problem, layer.index)
        support = _choose(again, support, self._swapped(problem, state))
        values = _choose(again, values, state.values)
        atoms = problem.atoms[0][support]
        values, cost = fit_waveforms(atoms, problem.squares[:, None], values, self.fit_steps)
        kept = again | (cost < state.cost)
        lowest, winner = cost.min(1, keepdim=True)
        record = lowest[:, 0] < state.best_cost
        return State(
            _choose(kept, support, state.support),
            _choose(kept, values, state.values),
            _choose(kept, cost, state.cost),
            torch.where(kept, 0, state.failures + 1),
            _choose(record, gather_rows(support, winner)[:, 0], state.best_support),
            _choose(record, row_norms(gather_rows(values, winner)[:, 0].mT), state.best_norms),
            _choose(record, lowest[:, 0], state.best_cost),
        )

    def objective(self, problem: Squares, state: State, layer: Layer) -> Tensor:
        """The lowest cost so far."""
        return state.best_cost

    def postprocess(self, problem: Squares, state: State) -> DoAResult:
        """The best support that any search met."""
        grid = grid_angles(self.array, self.grid_step, problem.squares)
        spectrum = grid.new_zeros(len(state.cost), len(grid))
        spectrum = spectrum.scatter(1, state.best_support, state.best_norms)
        count = torch.full_like(state.failures[:, 0], self.sources)
        silent = (problem.squares == 0).flatten(1).all(1)
        return DoAResult(grid[state.best_support].sort(1).values, count, spectrum, silent)

    def _swapped(self, problem: Squares, state: State) -> Tensor:
        """The supports with the next source to try replaced by the most promising angle."""
        field = state.values @ problem.atoms[0][state.support]
        gradient = ((power(field) - problem.squares[:, None]) * field) @ problem.atoms[0].mH
        entering = power(gradient).sum(2).scatter(2, state.support, -1).argmax(2, keepdim=True)
        order = power(state.values).sum(2).argsort(2)
        leaving = order.gather(2, state.failures[..., None] % self.sources)[..., 0]
        return torch.where(one_hot(leaving, self.sources), entering, state.support)

    def _random(self, problem: Squares, index: int) -> tuple[Tensor, Tensor]:
        """A support and waveforms of about the data's power, for each search."""
        rng, (size, snapshots, _) = np.random.default_rng((self.seed, index)), problem.squares.shape
        order = rng.random((self.starts, problem.atoms.shape[1])).argsort(1)
        parts = rng.normal(0, (2 * self.sources) ** -0.5, (self.starts, snapshots, self.sources, 2))
        support = torch.from_numpy(order[:, : self.sources]).to(problem.squares.device)
        values = torch.view_as_complex(torch.from_numpy(parts).to(problem.squares))
        return support.expand(size, -1, -1), values.expand(size, -1, -1, -1)


def fit_waveforms(atoms: Tensor, squares: Tensor, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Damped Gauss-Newton on ``‖|x atoms|² - squares‖²``, for each snapshot apart.

    The shapes are ``(..., K, M)``, ``(..., P, M)`` and ``(..., P, K)``. Returns ``x`` and the cost.
    """
    # With x as 2K real numbers, these give the field's real and imaginary parts.
    both = torch.stack([atoms, 1j * atoms], -2).flatten(-3, -2)
    real, imaginary = both.real.contiguous(), both.imag.contiguous()

    def misfit(x: Tensor) -> Tensor:
        return squares - (x @ real).square() - (x @ imaginary).square()

    x = torch.view_as_real(x).flatten(-2)
    residual, rate = misfit(x), torch.ones_like(x[..., :1])
    for _ in range(steps):
        rows = (2 * x @ real)[..., None, :] * real[..., None, :, :]
        rows.addcmul_((2 * x @ imaginary)[..., None, :], imaginary[..., None, :, :])
        normal = rows @ rows.mT
        diagonal = normal.diagonal(dim1=-2, dim2=-1)
        diagonal += RIDGE * diagonal.mean(-1, keepdim=True) + 1e-12
        trial = x + rate * torch.linalg.solve_ex(normal, rows @ residual[..., None]).result[..., 0]
        after = misfit(trial)
        better = after.square().sum(-1, keepdim=True) < residual.square().sum(-1, keepdim=True)
        x, residual = torch.where(better, trial, x), torch.where(better, after, residual)
        rate = torch.where(better, (2 * rate).clamp_max(1), rate / 2)
    return torch.view_as_complex(x.unflatten(-1, (-1, 2))), residual.square().sum((-2, -1))


def _choose(chosen: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """``torch.where`` with ``chosen`` along the leading axes."""
    return torch.where(chosen.view(*chosen.shape, *[1] * (first.ndim - chosen.ndim)), first, second)
