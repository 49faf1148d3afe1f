"""From a sparse estimate to the most likely one, by exchanging its columns one at a time."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core.batching import one_hot, where
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.gauss_newton import Step
from unfold.refine.sparse import supports
from unfold.refine.sparse.doubts import is_doubtful
from unfold.refine.sparse.logistic import Fit, Logistic, replaced_chances
from unfold.refine.sparse.problem import SparseProblem, SparseResult, keep_largest, sparse_result

# M signs fix S entries to about S / M, so the fit need be no sharper than this many times M / S.
SHARPEST = 0.6
# The length of x and the share of flips at which a fit starts.
FIRST_LENGTH, FIRST_FLIP_RATE = 10.0, 0.05


@dataclass
class WithFlips(Logistic):
    """The share of flipped signs follows each step, by expectation-maximisation."""

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step."""
        fit = super().moved(fit, step)
        if fit.ends is not None:
            replaced = replaced_chances(fit).sum(1, keepdim=True)
            return replace(
                fit, flip_rate=((replaced + 1) / (2 * fit.y.shape[1] + 2)).clamp_max(0.45)
            )
        right, rate = fit.margins.sigmoid(), fit.flip_rate
        for _ in range(3):
            flipped = rate * (1 - right) / (rate + (1 - 2 * rate) * right)
            rate = ((flipped.sum(1, keepdim=True) + 0.5) / (right.shape[1] + 1)).clamp_max(0.45)
        return replace(fit, flip_rate=rate)


def refine(problem: SparseProblem, estimate: SparseResult, sparsity: int) -> SparseResult:
    """Maximise the likelihood of :mod:`logistic` over the support, the values and the flip rate.

    The search starts from the better of ``estimate`` and a greedy selection. The result is
    the mean of that fit and one without its doubtful columns, weighted by their chances.
    """
    unknowns, measurements = problem.columns.shape[1:]
    problem = replace(problem.at_unit_rms(), whitening=None)
    model = WithFlips(problem, ridge=(sparsity / (SHARPEST * measurements)) ** 2)
    support, given = keep_largest(estimate.x.nan_to_num(), sparsity)
    values = normalize(given / problem.in_given_units(support, torch.ones_like(given)))
    fit = model.fitted(model.start(support, FIRST_LENGTH * values, FIRST_FLIP_RATE))
    greedy = Logistic(problem, model.ridge).selected(sparsity)
    greedy = model.fitted(
        replace(greedy, flip_rate=torch.full_like(fit.flip_rate, FIRST_FLIP_RATE))
    )
    fit = where(model.cost(greedy) < model.cost(fit), greedy, fit)
    fit, lead = supports.searched(model, fit)

    # The best of N wrong columns gains about log N nats.
    bar = math.log(unknowns)
    lean = add_and_drop(fit, [[partial(_prune, model, bar)]] * sparsity)[0]
    chance = (model.cost(lean) - model.cost(fit) - bar * (lean.values == 0).sum(1)).sigmoid()
    mean = torch.lerp(normalize(lean.values), normalize(fit.values), chance[:, None])

    values = mean.to(problem.y.dtype)
    margins = problem.y * problem.measure(fit.support, values)
    result = sparse_result(problem, fit.support, values, margins, margins < 0)
    assert result.poor_fit is not None
    poor_fit = result.poor_fit | is_doubtful(model, lean, lead)
    if fit.gain is not None:
        length = problem.in_given_units(fit.support, fit.values).norm(dim=1, keepdim=True)
        result.norm = (length / (fit.gain * problem.scale))[:, 0].to(values.dtype)
    found = {name: getattr(result, name) for name in ("x", "flips", "explained", "norm")}
    return replace(estimate, poor_fit=poor_fit, **found)


def _prune(model: Logistic, bar: float, fit: Fit) -> tuple[Fit, Tensor]:
    """Empty the least needed slot, if a fit without it loses less than ``bar`` nats."""

    def pruned(present: Fit) -> Fit:
        losses = torch.where(present.values != 0, supports.losses(model, present), math.inf)
        kept = ~one_hot(losses.argmin(1), losses.shape[1])
        return model.fitted(
            replace(present, signed=present.signed * kept[..., None], values=present.values * kept)
        )

    return keep_if_better(fit, fit.values.count_nonzero(1) > 1, pruned, model.cost, -bar)
