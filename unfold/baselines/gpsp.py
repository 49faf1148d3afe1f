"""GPSP: Zhou, Luo, Xiu and Li, IEEE Trans. Signal Processing 70 (2022). The ROCS paper's (8)."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold.baselines import dense
from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.batching import where
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.refine.sparse.problem import SparseProblem, SparseResult, keep_largest, sparse_problem

# The line search tries this many steps, each this share of the last.
TRIES, SHRINK = 15, 0.25
# A move must lower the cost by this times its squared length.
DECREASE = 1e-6
# A run ends after this many steps in a row that changed neither support.
STEADY = 3


@dataclass
class State:
    support: Tensor  # (B, S), ascending
    values: Tensor  # (B, S)
    slack: Tensor  # (B, M): Ψ, positive where a sign is taken as flipped
    misfit: Tensor  # (B, M): y ⊙ A x + Ψ - 1
    steady: Tensor  # (B,): steps since a support last changed


class GPSP(Baseline[SparseProblem, State, SparseResult]):
    """Gradient projection with subspace pursuit, for a sparse vector and sparse flips.

    It minimises ``‖y ⊙ A x + Ψ - 1‖² + ridge ‖x‖²``, where ``x`` has S non-zeros and Ψ has at
    most L positive entries. The source's margin only scales the solution, so it is one here.

    The steps follow the authors' published program, without its optional momentum and its halving
    of L every 50 steps. Of its stopping rules we keep the one on unchanged supports, and we count
    any change in the support of Ψ.

    Args:
        sparsity: The number of non-zeros, S.
        flips: L as a share of the signs, which it must be told.
        ridge: The weight of ``‖x‖²``, for a matrix of unit RMS.
    """

    unfoldable = False
    default_iterations = 1000

    def __init__(self, sparsity: int, flips: float, *, ridge: float = 1e-4, **options: Any) -> None:
        super().__init__(**options)
        if not 0 <= checks.number("flips", flips) <= 0.5:
            raise InputError(f"flips is a share between 0 and 0.5, got {flips}")
        self.sparsity, self.flips = checks.count("sparsity", sparsity), flips
        self.ridge = checks.positive("ridge", ridge)

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        return self.solve(*sparse_problem(y, matrix, self.sparsity, self.device), history)

    def init(self, problem: SparseProblem) -> State:
        """Zero."""
        values = problem.y.new_zeros(len(problem.y), self.sparsity)
        support = torch.arange(self.sparsity, device=values.device).expand_as(values)
        slack = torch.zeros_like(problem.y)
        return State(support, values, slack, slack - 1, torch.zeros_like(support[:, 0]))

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """A projected gradient step, and where that kept both supports, the best point on them."""
        moved = self._descended(problem, state)
        same = (moved.support == state.support).all(1)
        same &= ((moved.slack == 0) == (state.slack == 0)).all(1)
        if same.any():
            best = self._on_subspace(problem, moved)
            allowed = (best.slack > 0).sum(1) <= self._most_flips(problem)
            moved = where(same & allowed & self._improves(problem, moved, best), best, moved)
        return replace(moved, steady=(state.steady + 1) * same)

    def terminate(self, problem: SparseProblem, before: State, after: State, index: int) -> Tensor:
        """Both supports have settled."""
        return after.steady >= STEADY

    def objective(self, problem: SparseProblem, state: State, layer: Layer) -> Tensor:
        """(8) of the ROCS paper."""
        return self._cost(state)

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """Every sign that still disagrees counts as flipped."""
        return dense.result(problem, problem.dense(state.support, state.values))

    def _descended(self, problem: SparseProblem, state: State) -> State:
        """The longest step that lowers the cost enough, or none."""
        x = problem.dense(state.support, state.values)
        gradient = problem.correlate(problem.y * state.misfit) + self.ridge * x
        moved, found = state, torch.zeros_like(state.steady, dtype=torch.bool)
        for attempt in range(TRIES):
            rate = SHRINK**attempt
            stepped, slack = x - rate * gradient, state.slack - rate * state.misfit
            support = keep_largest(stepped, self.sparsity)[0].sort(1).values
            largest, flipped = slack.topk(self._most_flips(problem), sorted=False)
            slack = slack.clamp_max(0).scatter(1, flipped, largest)
            trial = _at(problem, state, support, stepped.gather(1, support), slack)
            good = self._improves(problem, state, trial)
            moved, found = where(good & ~found, trial, moved), found | good
            if found.all():
                break
        return moved

    def _on_subspace(self, problem: SparseProblem, state: State) -> State:
        """Ridge regression on the signs without slack. The slack then fits the others exactly."""
        columns, tight = problem.picked(state.support) * problem.y[:, None], state.slack == 0
        rows = columns * tight[:, None]
        gram = rows @ rows.mT + torch.diag_embed(torch.full_like(state.values, self.ridge))
        values = torch.linalg.solve_ex(gram, rows.sum(2, keepdim=True)).result
        slack = torch.where(tight, 0, 1 - (values * columns).sum(1))
        return _at(problem, state, state.support, values[..., 0], slack)

    def _improves(self, problem: SparseProblem, old: State, new: State) -> Tensor:
        change = problem.dense(new.support, new.values) - problem.dense(old.support, old.values)
        length = change.square().sum(1) + (new.slack - old.slack).square().sum(1)
        return self._cost(new) <= self._cost(old) - DECREASE * length

    def _cost(self, state: State) -> Tensor:
        return state.misfit.square().sum(1) + self.ridge * state.values.square().sum(1)

    def _most_flips(self, problem: SparseProblem) -> int:
        return round(self.flips * problem.y.shape[1])


def _at(
    problem: SparseProblem, state: State, support: Tensor, values: Tensor, slack: Tensor
) -> State:
    """The state moved to another point."""
    misfit = problem.y * problem.measure(support, values) + slack - 1
    return State(support, values, slack, misfit, state.steady)
