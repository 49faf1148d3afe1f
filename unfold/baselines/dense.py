"""For sparse recovery that holds every entry of ``x``, and not a support with its values."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.refine.sparse.problem import SparseProblem, SparseResult


def measure(problem: SparseProblem, x: Tensor) -> Tensor:
    """``A x`` as ``(B, M)``, for ``x`` of shape ``(B, N)``."""
    return problem.measure(torch.arange(x.shape[1], device=x.device).expand_as(x), x)


def result(problem: SparseProblem, x: Tensor) -> SparseResult:
    """``x`` at unit norm. Every sign that disagrees with it counts as flipped."""
    return SparseResult(normalize(x), problem.y * measure(problem, x) < 0)
