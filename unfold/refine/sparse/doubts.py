"""Whether a vector far from the fitted one would explain the signs as well."""

import math

import torch
from torch import Tensor

from unfold.refine.sparse.logistic import Fit, Logistic

# The most standard error of the unit vector, and the largest entry of it that may be in doubt.
MOST_DOUBT = 0.25
# An entry of this many standard errors can go unseen.
UNSEEN = 2.0
# Another support does as well if it loses fewer nats than this.
AS_GOOD = 4.0
# Singular values count as zero below a share of the largest, which may be the columns' mean and
# sets the rounding, and below a share of the next, as signs are too coarse to show them.
ROUNDING, TOO_FAINT = 1e-5, 0.02


def is_doubtful(model: Logistic, fit: Fit, lead: Tensor) -> Tensor:
    """``(B,)``, given the fit's ``lead`` in nats over the best support far from it.

    Sizes are judged in the units of the matrix as it was given, as the result is.
    """
    problem, equations = model.problem, model.equations(fit)
    assert problem.lengths is not None
    used = fit.values != 0
    x = problem.in_given_units(fit.support, fit.values)
    length = x.norm(dim=1, keepdim=True)
    x, units = x / length, problem.in_given_units(fit.support, used / length)

    # The unit vector's slope in the values: what lies along it changes only the length.
    slopes = (torch.ones_like(x).diag_embed() - x[..., None] * x[:, None]) * units[:, None]
    error = ((slopes @ equations.covariance()) * slopes).sum((1, 2)).sqrt()

    # An empty slot may belong to the shortest column, where a large entry changes few signs.
    information = equations.curvature.diagonal(dim1=1, dim2=2).sum(1) / used.sum(1)
    unseen = UNSEEN * information.rsqrt() / (problem.lengths.amin(1) * length[:, 0])
    may_hide = ~used.all(1) & (unseen > MOST_DOUBT)

    lacks_rank = _lacks_rank(problem.unit_columns(), used.shape[1])
    return ~(error < MOST_DOUBT) | may_hide | (lead < AS_GOOD) | lacks_rank


def _lacks_rank(columns: Tensor, sparsity: int) -> Tensor:
    """``(1 or B,)``: whether the rank is too low to find a support among so many.

    Below 2 S, sparse vectors can share their ``A x``. Below ``S ln(2 N / S)``, many come so near
    that a search ends on a wrong one. A few mixtures of the columns show the rank, at far less
    cost than the whole matrix would.
    """
    unknowns = columns.shape[1]
    needed = min(round(sparsity * max(2, math.log(2 * unknowns / sparsity))), unknowns)
    mixtures = 2 * needed
    # The sines of the squares serve as random numbers.
    counts = torch.arange(mixtures * unknowns, dtype=torch.float64, device=columns.device)
    mixed = counts.square().sin().view(mixtures, unknowns).to(columns.dtype) @ columns
    values = torch.linalg.svdvals(mixed.nan_to_num())
    least = torch.maximum(ROUNDING * values[:, :1], TOO_FAINT * values[:, :2].amin(1, True))
    return (values > least).sum(1) < needed
