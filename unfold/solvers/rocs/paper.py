"""Algorithm 1 of the ROCS paper. Equation numbers are the paper's.

The proximal term of (17) is zero at the point where the gradient is taken, so it does not appear.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core.constants import Layer
from unfold.numerics.thresholds import Number
from unfold.refine.sparse.problem import SparseProblem, keep_largest
from unfold.solvers.directions.tanh_fit import Rounds, descent


@dataclass
class State:
    support: Tensor  # (B, S)
    values: Tensor  # (B, S): the non-zeros of x
    outliers: Tensor  # (B, M): n
    round_start: Tensor  # (B, N): x when the outliers were last updated


def start(problem: SparseProblem, sparsity: int) -> State:
    """``x = Aᵀy / ‖Aᵀy‖`` with all its entries, and no outliers."""
    correlation = problem.correlate(problem.y)
    return state_at(problem, *keep_largest(correlation, correlation.shape[1]))


def state_at(problem: SparseProblem, support: Tensor, values: Tensor) -> State:
    """These entries at unit norm, and no outliers."""
    values = normalize(values)
    return State(support, values, torch.zeros_like(problem.y), problem.dense(support, values))


def rate(layer: Layer, measurements: int) -> Number:
    """``2 η c``, the factor of (15) and (17)."""
    return layer.step * (2 * layer.slope)


def project(x: Tensor, change: Tensor, sparsity: int, layer: Layer) -> tuple[Tensor, Tensor]:
    """(16): the support and the entries of the S largest magnitudes of ``x + change``."""
    return keep_largest(x + change, sparsity)


def flips(margins: Tensor, layer: Layer) -> Tensor:
    """(24): the signs whose misfit exceeds ε, from their ``margins``, ``y ⊙ A x``."""
    return 1 - (layer.slope * margins).tanh() > layer.epsilon


@dataclass(frozen=True)
class Algorithm:
    """The iteration. Its parts are the paper's, unless the form puts others in their place."""

    rounds: Rounds
    start: Callable[[SparseProblem, int], State] = start
    rate: Callable[[Layer, int], Number] = rate
    project: Callable[[Tensor, Tensor, int, Layer], tuple[Tensor, Tensor]] = project

    def step(self, problem: SparseProblem, state: State, layer: Layer, sparsity: int) -> State:
        """One projected gradient step, after an update of the outliers if a round starts."""
        y, x = problem.y, problem.dense(state.support, state.values)
        fit = torch.tanh(layer.slope * problem.measure(state.support, state.values))
        misfit = y - fit
        outliers = self.rounds.outliers(misfit, state.outliers, layer)  # (20)
        downhill = self.rate(layer, y.shape[1]) * descent(misfit - outliers, fit)  # (17)
        support, values = self.project(x, problem.correlate(downhill), sparsity, layer)  # (15)
        round_start = x if self.rounds.starts_round(layer.index) else state.round_start
        return State(support, values, outliers, round_start)
