"""Binary iterative hard thresholding and its relatives."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Constant, Layer
from unfold.errors import InputError
from unfold.numerics.thresholds import Number
from unfold.physics.arrays import LinearArray
from unfold.refine.sparse.problem import SparseProblem, SparseResult, keep_largest, sparse_problem
from unfold.solvers.rocs.doa import ROCSDoA
from unfold.solvers.rocs.doa_paper import Gradient


@dataclass
class State:
    support: Tensor  # (B, S)
    values: Tensor  # (B, S)


class BIHT(Baseline[SparseProblem, State, SparseResult]):
    """Projected descent on the one-sided misfit ``‖[y ⊙ A x]₋‖``, at unit norm.

    Constants:
        step: For the mean gradient over the measurements. It decays as one over the square root
            of the iteration, which the misfit's kinks need.

    Args:
        sparsity: The number of non-zeros.
        norm: 1 for BIHT-ℓ1, best without flips, or 2 for BIHT-ℓ2.
    """

    constants: ClassVar = {"step": Constant(4.0, start=4.0)}

    def __init__(self, sparsity: int, *, norm: int = 1, **options: Any) -> None:
        super().__init__(**options)
        if norm not in (1, 2):
            raise InputError(f"norm must be 1 or 2, got {norm!r}")
        self.sparsity, self.norm = checks.count("sparsity", sparsity), norm

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        return self.solve(*sparse_problem(y, matrix, self.sparsity, self.device), history)

    def init(self, problem: SparseProblem) -> State:
        """The largest entries of ``Aᵀy``."""
        support, values = keep_largest(problem.correlate(problem.y), self.sparsity)
        return State(support, normalize(values))

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """Push against the signs that disagree."""
        shortfall = (-problem.y * problem.measure(state.support, state.values)).relu()
        push = self._trusted(shortfall) * (shortfall.sign() if self.norm == 1 else shortfall)
        rate = layer.step / (problem.y.shape[1] * (1 + layer.index) ** 0.5)
        moved = problem.dense(state.support, state.values) + problem.correlate(
            rate * push * problem.y
        )
        support, values = keep_largest(moved, self.sparsity)
        return State(support, normalize(values))

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """Every sign that still disagrees counts as flipped."""
        flips = problem.y * problem.measure(state.support, state.values) < 0
        return SparseResult(problem.dense(state.support, state.values), flips)

    def _trusted(self, shortfall: Tensor) -> Number:
        return 1.0


class AOP(BIHT):
    """Adaptive outlier pursuit: BIHT that ignores its worst-fitting signs.

    Args:
        sparsity: The number of non-zeros. The other arguments of :class:`BIHT` apply too.
        flips: The share of signs that are flipped, which it must be told.
    """

    constants: ClassVar = {"step": Constant(25.0, start=25.0)}

    def __init__(self, sparsity: int, flips: float, **options: Any) -> None:
        super().__init__(sparsity, **options)
        if not 0 <= checks.number("flips", flips) <= 0.5:
            raise InputError(f"flips is a share between 0 and 0.5, got {flips}")
        self.flips = flips

    def _trusted(self, shortfall: Tensor) -> Number:
        worst = shortfall.topk(round(self.flips * shortfall.shape[1]), sorted=False).indices
        return torch.ones_like(shortfall).scatter(1, worst, 0.0)


class ComplexBIHT(ROCSDoA):
    """BIHT-ℓ2 for directions, with the row sparsity and choice of peaks of :class:`ROCSDoA`."""

    constants: ClassVar = {
        "step": Constant(0.1, start=0.1, axes=2),
        "drift": Constant(0.0, start=0.1, axes=2),
    }
    default_iterations = 50

    def __init__(self, array: LinearArray, sources: int, **options: Any) -> None:
        super().__init__(array, sources, **options)
        self.algorithm = replace(self.form, projection="peaks").algorithm()

    def step(self, problem: Any, state: Any, layer: Layer) -> Any:
        """Push against the signs that disagree."""
        steering = self.array.response(state.sines, centred=True)
        signs, field = torch.view_as_real(problem.y), steering @ state.x
        push = torch.view_as_complex(signs * (-signs * torch.view_as_real(field)).relu())
        gradient = Gradient(layer.step / problem.y.shape[1], push, steering, field)
        if self.form.starts_round(layer.index):
            state = replace(state, round_start=state.x)
        return self.algorithm.project(self.directions, state, gradient, layer)

    def objective(self, problem: Any, state: Any, layer: Layer) -> None:
        """That of ROCS does not apply."""
