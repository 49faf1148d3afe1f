"""The logistic likelihood of signs on a given support, and the choice of one more column.

A sign is +1 with probability ``ε + (1 - 2 ε) σ(a · x)``. The length of ``x`` says how little noise
there is before the comparator, and ε is the share of the signs that are flipped after it.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from unfold.core.batching import gather_rows
from unfold.refine.gauss_newton import Dense, Model, Step, minimise
from unfold.refine.sparse.problem import SparseProblem

# A fit ends on gaining less than this many nats, or after this many steps.
TOLERANCE, STEPS = 0.01, 40
# This many columns, those with the steepest gradient, are tested exactly.
SHORTLIST = 32


@dataclass
class Fit:
    """Some columns and their weights."""

    rows: Tensor  # (B,): which of the batch's problems these are
    y: Tensor  # (B, M)
    support: Tensor  # (B, S)
    signed: Tensor  # (B, S, M): those columns of A, times y
    values: Tensor  # (B, S)
    flip_rate: Tensor  # (B, 1): ε

    @property
    def margins(self) -> Tensor:
        """``(B, M)``: ``y ⊙ A x``, except in rows that are zero on the whole support.

        Their sign is the comparator's habit at a tie. They get the odds that they show together.
        """
        tied = ~self.signed.any(1)
        positive = ((tied & (self.y > 0)).sum(1, keepdim=True) + 1) / (
            tied.sum(1, keepdim=True) + 2
        )
        odds = ((positive - self.flip_rate) / (1 - 2 * self.flip_rate)).logit(eps=1e-3)
        return torch.where(tied, odds * self.y, (self.values[:, None] @ self.signed)[:, 0])

    def keeping(self, slots: Tensor) -> "Fit":
        """With only the columns in ``slots`` ``(B, K)``."""
        return replace(
            self,
            support=self.support.gather(1, slots),
            signed=gather_rows(self.signed, slots),
            values=self.values.gather(1, slots),
        )


@dataclass
class Logistic(Model[Fit]):
    """The parameters are the ``values``. The ``ridge`` keeps them finite when every sign fits."""

    problem: SparseProblem
    ridge: float

    def start(self, support: Tensor, values: Tensor, flip_rate: float = 0.0) -> Fit:
        """A fit of the whole batch at these values."""
        rows = torch.arange(len(support), device=support.device)
        rate = torch.full_like(rows[:, None], flip_rate, dtype=torch.float64)
        return Fit(
            rows, self.problem.y, support, self._signed(rows, support), values.double(), rate
        )

    def cost(self, fit: Fit) -> Tensor:
        """The negative log-likelihood, with the ridge."""
        return misfit(fit.margins, fit.flip_rate) + self.ridge * fit.values.square().sum(1) / 2

    def equations(self, fit: Fit) -> Dense:
        """Fisher scoring, since flips make the likelihood's own curvature negative in places."""
        slopes, weights = _slopes_and_weights(fit)
        return Dense(
            curvature=(fit.signed * weights[:, None]) @ fit.signed.mT,
            pull=(fit.signed @ slopes[..., None])[..., 0] - self.ridge * fit.values,
            damping=self.ridge,
        )

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step."""
        return replace(fit, values=fit.values + step.shared)

    def fitted(self, fit: Fit) -> Fit:
        """The most likely values on this support."""
        return minimise(self, fit, TOLERANCE, STEPS)[0]

    def selected(self, count: int) -> Fit:
        """Forward selection: ``count`` times, add a column and fit."""
        nothing = self.problem.y[:, :0]
        fit = self.start(nothing.to(torch.long), nothing)
        for _ in range(count):
            fit = self.fitted(self.grown(fit))
        return fit

    def grown(self, fit: Fit) -> Fit:
        """With one more column, at a value of zero: the one whose fit promises to gain the most.

        What the support can mimic of a column does not count, so a mean that all columns share
        or a neighbour's likeness misleads it little.
        """
        slopes, weights = _slopes_and_weights(fit)
        problem = self.problem.of(fit.rows)
        steepness = problem.correlate(problem.y * slopes.to(problem.y.dtype)).abs()
        room = steepness.shape[1] - fit.support.shape[1]
        shortlist = steepness.scatter(1, fit.support, -1).topk(min(SHORTLIST, room)).indices
        signed = self._signed(fit.rows, shortlist)
        shared = (signed * weights[:, None]) @ fit.signed.mT
        mimicked = ((shared @ self.equations(fit).covariance()) * shared).sum(2)
        curvature = (signed.square() * weights[:, None]).sum(2) - mimicked + self.ridge
        best = ((signed * slopes[:, None]).sum(2).square() / curvature).argmax(1, keepdim=True)
        return replace(
            fit,
            support=torch.cat([fit.support, shortlist.gather(1, best)], 1),
            signed=torch.cat([fit.signed, gather_rows(signed, best)], 1),
            values=pad(fit.values, (0, 1)),
        )

    def _signed(self, rows: Tensor, support: Tensor) -> Tensor:
        problem = self.problem.of(rows)
        return (problem.picked(support) * problem.y[:, None]).double()


def misfit(margins: Tensor, flip_rate: Tensor) -> Tensor:
    """The negative log-likelihood, summed over the last axis."""
    kept = (1 - 2 * flip_rate).log() + logsigmoid(margins)
    return -torch.logaddexp(flip_rate.log(), kept).sum(-1)


def _slopes_and_weights(fit: Fit) -> tuple[Tensor, Tensor]:
    """``(B, M)``: the log-likelihood's slope in each margin, and its expected curvature."""
    # Past this margin the chance of the other sign would round to zero.
    right = fit.margins.clamp(-30, 30).sigmoid()
    chance = fit.flip_rate + (1 - 2 * fit.flip_rate) * right
    rise = (1 - 2 * fit.flip_rate) * right * (1 - right)
    return rise / chance, rise.square() / (chance * (1 - chance))
