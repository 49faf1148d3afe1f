"""WPDASC: Fan, Jia, Liu and Luo, Signal Processing 179 (2021). The ROCS paper's [33]."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.baselines import dense
from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.batching import gather_rows, one_hot
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.refine.sparse.problem import SparseProblem, SparseResult, sparse_problem

# λ falls by this factor at each step: four decades in 200 values.
DECAY = 1e-4 ** (1 / 199)
# Keeps the fit defined where two active columns are equal.
RIDGE = 1e-6


@dataclass
class State:
    x: Tensor  # (B, N)
    dual: Tensor  # (B, N): Aᵀ(y - A x) / M
    penalty: Tensor  # (B, 1): λ
    votes: Tensor  # (B, L): how many values of λ gave 1, 2, ... L non-zeros
    supports: Tensor  # (B, L, L): the latest support of each size, then padding
    full: Tensor  # (B,): there are more than L non-zeros, so the path ends


class WPDASC(Baseline[SparseProblem, State, SparseResult]):
    """Weighted primal-dual active sets with continuation. It is not told the sparsity.

    It follows the minimum of ``‖y - A x‖² / 2M + λ Σ |xᵢ|^q`` as λ falls, with one step for each
    λ. The size of support that occurs most often wins, and least squares gives its values.

    The steps and the defaults follow the authors' published program. We start the path where its
    threshold equals the largest correlation, and leave out its stop at a small residual, which
    signs do not reach.

    Args:
        exponent: q, between 0 and 1.
        weight: The share of ``x``, against that of the dual, in the test for a non-zero.
    """

    unfoldable = False
    default_iterations = 199

    def __init__(self, *, exponent: float = 0.9, weight: float = 0.6, **options: Any) -> None:
        super().__init__(**options)
        for name, value in (("exponent", exponent), ("weight", weight)):
            if not 0 < value < 1:
                raise InputError(f"{name} must lie between 0 and 1, got {value}")
        self.exponent, self.weight = exponent, weight

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        return self.solve(*sparse_problem(y, matrix, 1, self.device), history)

    def init(self, problem: SparseProblem) -> State:
        """Zero. Until there is a vote, the best single column stands."""
        unknowns, count = problem.columns.shape[1:]
        most = int(min(count / (2 * math.log(max(count, 2))), math.sqrt(count), unknowns)) or 1
        dual = problem.correlate(problem.y) / count
        largest, place = dual.abs().max(1, keepdim=True)
        penalty = (largest / self._levels(largest.new_ones(1))[1]) ** (2 - self.exponent)
        supports = place[..., None].expand(-1, most, most)
        full = torch.zeros_like(place[:, 0], dtype=torch.bool)
        votes = torch.zeros_like(supports[:, 0])
        return State(torch.zeros_like(dual), dual, penalty, votes, supports, full)

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """Lower λ, choose the active set, and solve its optimality condition."""
        penalty, most = DECAY * state.penalty, state.votes.shape[1]
        smallest, threshold = self._levels(penalty)
        strength = (self.weight * state.x + (1 - self.weight) * state.dual).abs()
        size = (strength > threshold).sum(1)
        support = strength.topk(most).indices
        old = state.x.gather(1, support)
        slope = penalty * self.exponent * old.sign() * old.abs() ** (self.exponent - 1)
        values = _fit(problem, support, size, torch.where(old.abs() > smallest, slope, 0))
        residual = problem.y - problem.measure(support, values)
        vote = one_hot(size - 1, most)
        return State(
            problem.dense(support, values),
            problem.correlate(residual) / residual.shape[1],
            penalty,
            state.votes + vote,
            torch.where(vote[..., None], support[:, None], state.supports),
            size > most,
        )

    def terminate(self, problem: SparseProblem, before: State, after: State, index: int) -> Tensor:
        """The active set has outgrown what the signs can support, or the path is at its end."""
        return after.full | (index + 1 >= self.default_iterations)

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """Least squares on the support that won the vote."""
        winner = state.votes.argmax(1, keepdim=True)
        support = gather_rows(state.supports, winner)[:, 0]
        values = _fit(problem, support, winner[:, 0] + 1, 0.0)
        return dense.result(problem, torch.zeros_like(state.x).scatter_add(1, support, values))

    def _levels(self, penalty: Tensor) -> tuple[Tensor, Tensor]:
        """The least non-zero that the ℓq threshold gives, and the input that gives it."""
        q = self.exponent
        smallest = (2 * penalty * (1 - q)) ** (1 / (2 - q))
        return smallest, smallest * (2 - q) / (2 * (1 - q))


def _fit(problem: SparseProblem, support: Tensor, size: Tensor, slope: Tensor | float) -> Tensor:
    """Solve ``Aᵀ(y - A x) / M = slope`` on the first ``size`` columns of ``support``."""
    active = torch.arange(support.shape[1], device=support.device) < size[:, None]
    columns, count = problem.picked(support) * active[..., None], problem.y.shape[1]
    gram = columns @ columns.mT / count + torch.diag_embed(RIDGE + (~active).to(columns.dtype))
    target = (columns @ problem.y[..., None])[..., 0] / count - slope * active
    return torch.linalg.solve_ex(gram, target[..., None]).result[..., 0]
