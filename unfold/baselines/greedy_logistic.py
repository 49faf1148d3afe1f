"""Forward selection for logistic regression: the textbook way to fit a sparse vector to signs."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Layer
from unfold.refine.sparse.logistic import Logistic
from unfold.refine.sparse.problem import SparseProblem, SparseResult, sparse_problem, sparse_result


@dataclass
class State:
    support: Tensor  # (B, S)
    values: Tensor  # (B, S)


class GreedyLogistic(Baseline[SparseProblem, State, SparseResult]):
    """Add the column with the highest score test, fit all values again, and repeat.

    The matrix is conditioned as for :class:`unfold.ROCS`. It has no model of flipped signs.

    Args:
        sparsity: The number of non-zeros.
        ridge: The weight of ``‖x‖² / 2``, for a matrix of unit RMS.
    """

    unfoldable = False
    default_iterations = 0

    def __init__(self, sparsity: int, *, ridge: float = 0.001, **options: Any) -> None:
        super().__init__(**options)
        self.sparsity = checks.count("sparsity", sparsity)
        self.ridge = checks.positive("ridge", ridge)

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        problem, shape = sparse_problem(y, matrix, self.sparsity, self.device)
        return self.solve(problem.conditioned(), shape, history)

    def init(self, problem: SparseProblem) -> State:
        """The whole selection."""
        fit = Logistic(problem, self.ridge).selected(self.sparsity)
        return State(fit.support, fit.values.to(problem.y.dtype))

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """Iterations change nothing."""
        return state

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """Every sign that disagrees counts as flipped."""
        margins = problem.y * problem.measure(state.support, state.values)
        return sparse_result(problem, state.support, state.values, margins, margins < 0)
