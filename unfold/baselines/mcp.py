"""MCP-ℓ1: Huang and Yan, Signal Processing 144 (2018). The ROCS paper's [34]."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.baselines import dense
from unfold.baselines.spectra import Direct, Nothing
from unfold.core import checks
from unfold.numerics.thresholds import ratio
from unfold.refine.sparse.problem import SparseProblem, SparseResult, sparse_problem

BISECTIONS = 40


class MCP(Direct[SparseProblem, SparseResult]):
    """A linear loss with the minimax concave penalty. It is not told the sparsity.

    It minimises ``Σ g(xᵢ) - vᵀx`` over ``‖x‖ ≤ 1``, where ``v = Aᵀy / M``, and ``g(x)`` is
    ``λ|x| - x² / 2b`` up to ``|x| = bλ`` and constant beyond. Given the multiplier μ of the
    constraint, each entry has a closed form. We follow another group's public program of the
    method, which finds μ by walking through the sorted entries of ``v``; we find it by bisection.

    Args:
        penalty: λ over ``√(log N / M)``, for a matrix of unit RMS.
        concavity: b. A large value gives the ℓ1 norm, and a small one counts the non-zeros.
    """

    def __init__(self, *, penalty: float = 1.2, concavity: float = 3.0, **options: Any) -> None:
        super().__init__(**options)
        self.penalty = checks.positive("penalty", penalty)
        self.concavity = checks.positive("concavity", concavity)

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        return self.solve(*sparse_problem(y, matrix, 1, self.device), history)

    def postprocess(self, problem: SparseProblem, state: Nothing) -> SparseResult:
        """The norm falls as μ grows, so take the largest μ at which it is still one."""
        unknowns, measurements = problem.columns.shape[1:]
        v = problem.correlate(problem.y) / measurements
        level = self.penalty * math.sqrt(math.log(unknowns) / measurements)
        low, high = torch.zeros_like(v[:, :1]), v.norm(dim=1, keepdim=True)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            outside = self._entries(v, level, middle).norm(dim=1, keepdim=True) >= 1
            low, high = torch.where(outside, middle, low), torch.where(outside, high, middle)
        return dense.result(problem, self._entries(v, level, low))

    def _entries(self, v: Tensor, level: float, multiplier: Tensor) -> Tensor:
        """Each ``x`` that minimises ``g(x) - v x + μ x² / 2``."""
        free, curvature = ratio(v.abs(), multiplier), multiplier - 1 / self.concavity
        firm = torch.minimum(ratio((v.abs() - level).relu(), curvature), free)
        hard = free * (v.square() > self.concavity * level**2 * multiplier)
        return v.sign() * torch.where(curvature > 0, firm, hard)
