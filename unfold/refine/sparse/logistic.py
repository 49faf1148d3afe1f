"""The logistic likelihood of signs on a given support, and the choice of one more column.

A sign is +1 with probability ``ε + (1 - 2 ε) σ(a · x)``. The length of ``x`` says how little noise
there is before the comparator, and ε is the share of the signs that are flipped after it.

With more bits, ``a · x`` and that noise lie between two edges, which has the chance
``σ(a · x - lower) σ(upper - a · x) (1 - exp(lower - upper))``. A share 2 ε of the levels are then
replaced by any level at all.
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
# The standard deviation of the logistic noise.
NOISE = 1.8


@dataclass
class Fit:
    """Some columns and their weights."""

    rows: Tensor  # (B,): which of the batch's problems these are
    y: Tensor  # (B, M)
    support: Tensor  # (B, S)
    signed: Tensor  # (B, S, M): those columns of A, times y
    values: Tensor  # (B, S)
    flip_rate: Tensor  # (B, 1): ε
    # With more than one bit:
    ends: Tensor | None = None  # (B, 2, M): of the interval that holds each margin
    gain: Tensor | None = None  # (B, 1): what turns those into units of the noise
    levels: Tensor | None = None  # (B, M)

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

    @property
    def clearances(self) -> Tensor:
        """``(B, 2, M)``: how far each margin is above its lower end, and below its upper one."""
        assert self.ends is not None
        assert self.gain is not None
        margins, (lower, upper) = self.margins, (self.gain[..., None] * self.ends).unbind(1)
        return torch.stack([margins - lower, upper - margins], 1)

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
        problem, signed = self.problem, self._signed(rows, support)
        fit = Fit(rows, problem.y, support, signed, values.double(), rate)
        if problem.ends is None:
            return fit
        # The edges start at the scale of the margins, or of the noise if that is larger.
        ends = (problem.ends / problem.row_lengths[:, None]).double()
        usual = ends[:, 0].square().mean(1, True).sqrt() + ends.diff(dim=1).amin(2) / 2
        gain = (fit.margins.square().mean(1, True) + NOISE**2).sqrt() / usual
        return replace(fit, ends=ends, gain=gain, levels=problem.levels)

    def cost(self, fit: Fit) -> Tensor:
        """The negative log-likelihood, with the ridge."""
        return misfit(fit) + self.ridge * fit.values.square().sum(1) / 2

    def equations(self, fit: Fit) -> Dense:
        """Fisher scoring, since flips make the likelihood's own curvature negative in places."""
        slopes, weights = _slopes_and_weights(fit)
        return Dense(
            curvature=(fit.signed * weights[:, None]) @ fit.signed.mT,
            pull=(fit.signed @ slopes[..., None])[..., 0] - self.ridge * fit.values,
            damping=self.ridge,
        )

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step. With intervals, the noise's size takes a Newton step too."""
        fit = replace(fit, values=fit.values + step.shared)
        if fit.gain is None:
            return fit
        clear, kept = fit.clearances, 1 - replaced_chances(fit)
        widths, outside = clear.sum(1), (-clear).sigmoid()
        opening = widths / widths.expm1()
        slopes = (clear * outside).sum(1) + opening
        bends = (clear.square() * outside * (1 - outside)).sum(1) + opening * (opening + widths)
        prior = self.ridge * fit.values.square().sum(1, True)
        change = ((kept * slopes).sum(1, True) - prior) / ((kept * bends).sum(1, True) + prior + 1)
        factor = 1 + change.clamp(-0.5, 1)
        return replace(fit, values=factor * fit.values, gain=factor * fit.gain)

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

    def grown(self, fit: Fit, barred: Tensor | None = None) -> Fit:
        """With one more column, at a value of zero: the one whose fit promises to gain the most.

        What the support can mimic of a column does not count, so a mean that all columns share
        or a neighbour's likeness misleads it little. It tries no column of ``barred`` ``(B, K)``.
        """
        slopes, weights = _slopes_and_weights(fit)
        problem = self.problem.of(fit.rows)
        steepness = problem.correlate(problem.y * slopes.to(problem.y.dtype)).abs()
        taken = fit.support if barred is None else torch.cat([fit.support, barred], 1)
        room = steepness.shape[1] - taken.shape[1]
        shortlist = steepness.scatter(1, taken, -1).topk(min(SHORTLIST, room)).indices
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


def misfit(fit: Fit) -> Tensor:
    """``(B,)``: the negative log-likelihood."""
    return -torch.logaddexp(*_log_chances(fit)).sum(1)


def replaced_chances(fit: Fit) -> Tensor:
    """``(B, M)``: the chance that each level was replaced after the converter."""
    replaced, kept = _log_chances(fit)
    return (replaced - kept).sigmoid()


def _log_chances(fit: Fit) -> tuple[Tensor, Tensor]:
    """Of getting each level by replacement, and from the converter."""
    kept = (1 - 2 * fit.flip_rate).log()
    if fit.levels is None:
        return fit.flip_rate.log(), kept + logsigmoid(fit.margins)
    clear = fit.clearances
    within = logsigmoid(clear).sum(1) + (-(-clear.sum(1)).expm1()).log()
    return (2 * fit.flip_rate / fit.levels).log(), kept + within


def _slopes_and_weights(fit: Fit) -> tuple[Tensor, Tensor]:
    """``(B, M)``: the log-likelihood's slope in each margin, and its expected curvature."""
    if fit.ends is not None:
        outside, kept = (-fit.clearances).sigmoid(), 1 - replaced_chances(fit)
        return kept * (outside[:, 0] - outside[:, 1]), kept * (outside * (1 - outside)).sum(1)
    # Past this margin the chance of the other sign would round to zero.
    right = fit.margins.clamp(-30, 30).sigmoid()
    chance = fit.flip_rate + (1 - 2 * fit.flip_rate) * right
    rise = (1 - 2 * fit.flip_rate) * right * (1 - right)
    return rise / chance, rise.square() / (chance * (1 - chance))
