"""One-bit GAMP: generalised approximate message passing for signs, some of them flipped."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.baselines import dense
from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.numerics import probit
from unfold.refine.sparse.problem import SparseProblem, SparseResult, keep_largest, sparse_problem

# The relative change in x that ends a run.
TOLERANCE = 1e-4


@dataclass
class State:
    x: Tensor  # (B, N): the posterior means
    variance: Tensor  # (B, 1): the sum of the posterior variances
    score: Tensor  # (B, M): the slope of each sign's log-likelihood


class GAMP(Baseline[SparseProblem, State, SparseResult]):
    """Sum-product message passing, which approximates the posterior mean of ``x``.

    The prior makes each entry Gaussian with probability S / N, and otherwise zero. The derivation
    needs a large matrix of independent entries, and on others the iteration may not settle.

    This is the form with one variance for all entries. We damp it, take the signs' precision as
    the sum of their squared scores, which has the usual expression's mean and cannot be negative,
    and keep the S largest entries at the end.

    Args:
        sparsity: The number of non-zeros, S.
        flips: The share of signs that are flipped, which it must be told.
        damping: The share of each update that is taken.
        noise: The deviation of the noise that it assumes before the sign, relative to the signal.
    """

    unfoldable = False

    def __init__(
        self,
        sparsity: int,
        flips: float,
        *,
        damping: float = 0.3,
        noise: float = 0.001,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not 0 <= checks.number("flips", flips) < 0.5:
            raise InputError(f"flips is a share from 0 to below 0.5, got {flips}")
        if checks.positive("damping", damping) > 1:
            raise InputError(f"damping must be above 0 and at most 1, got {damping}")
        self.sparsity, self.flips = checks.count("sparsity", sparsity), flips
        self.damping, self.noise = damping, checks.positive("noise", noise)

    def forward(self, y: checks.Data, matrix: checks.Data, history: bool = False) -> SparseResult:
        """As :class:`unfold.ROCS`."""
        return self.solve(*sparse_problem(y, matrix, self.sparsity, self.device), history)

    def init(self, problem: SparseProblem) -> State:
        """The prior."""
        x = problem.y.new_zeros(len(problem.y), problem.columns.shape[1])
        return State(x, torch.ones_like(x[:, :1]), torch.zeros_like(problem.y))

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """From the entries to the signs and back."""
        # Onsager's term takes out of each prediction what its own sign put in.
        prediction = dense.measure(problem, state.x) - state.variance * state.score
        score = self.sign_score(problem.y, prediction, state.variance)
        spread = 1 / score.square().sum(1, keepdim=True).clamp_min(1e-6)
        x, variances = self.posterior(state.x + spread * problem.correlate(score), spread)
        return State(
            state.x.lerp(x, self.damping),
            state.variance.lerp(variances.sum(1, keepdim=True), self.damping),
            state.score.lerp(score, self.damping),
        )

    def sign_score(self, y: Tensor, prediction: Tensor, variance: Tensor) -> Tensor:
        """The slope of ``log P(y)`` in the ``prediction`` of ``A x``, which has this variance."""
        deviation = (variance + self.noise**2).sqrt()
        margins = y * prediction / deviation
        explained = (1 - 2 * self.flips) * torch.special.ndtr(margins)
        trust = explained / (explained + self.flips) if self.flips else 1.0
        return y * trust * probit.hazard(margins) / deviation

    def posterior(self, seen: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's mean and variance, once ``seen`` in noise of variance ``spread``."""
        gain = 1 / (1 + self.sparsity * spread)  # A non-zero has the variance 1 / S.
        odds = self.sparsity / max(seen.shape[1] - self.sparsity, 1e-6)
        evidence = (gain * seen.square() / spread + (self.sparsity * spread * gain).log()) / 2
        active = torch.sigmoid(math.log(odds) + evidence)
        mean = gain * seen
        return active * mean, active * (gain * spread + (1 - active) * mean.square())

    def terminate(self, problem: SparseProblem, before: State, after: State, index: int) -> Tensor:
        """The means have stopped moving."""
        return (after.x - before.x).norm(dim=1) <= TOLERANCE * after.x.norm(dim=1)

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """The largest means."""
        return dense.result(problem, problem.dense(*keep_largest(state.x, self.sparsity)))
