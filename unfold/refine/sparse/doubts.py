"""Whether a vector far from the fitted one would explain the signs as well."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core.batching import one_hot
from unfold.refine.sparse.logistic import Fit, Logistic, misfit

# The most standard error of the unit vector, and the largest entry of it that may be in doubt.
MOST_DOUBT = 0.25
# An entry of this many standard errors can go unseen.
UNSEEN = 2.0
# Another column does as well as one of the support if it loses fewer nats than this.
AS_GOOD = 2.0
# Singular values below this share of the largest count as zero.
RANK_TOLERANCE = 1e-5


def is_doubtful(model: Logistic, fit: Fit) -> Tensor:
    """``(B,)``. Sizes are judged in the units of the matrix as it was given, as the result is."""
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

    columns = problem.columns / problem.row_lengths[:, None]
    columns = normalize(columns, dim=2, eps=torch.finfo(columns.dtype).tiny)
    has_twin = (_replaceable(model, fit, columns) & (x.abs() > MOST_DOUBT)).any(1)
    return ~(error < MOST_DOUBT) | may_hide | has_twin | _lacks_rank(columns, used.shape[1])


def _replaceable(model: Logistic, fit: Fit, columns: Tensor) -> Tensor:
    """``(B, S)``: where the most similar of the other unit ``columns`` could take the slot."""
    problem, slots = model.problem, fit.support.shape[1]
    own = problem.picked(fit.support)
    overlaps = (own @ columns.mT).abs().scatter(2, fit.support[..., None], -1)
    twins = (problem.picked(overlaps.argmax(2)) * fit.y[:, None]).double()
    twins = twins * (twins * fit.signed).sum(2, True) / twins.square().sum(2, True)
    losses = []
    for slot in range(slots):
        chosen = one_hot(torch.full_like(fit.rows, slot), slots)[..., None]
        other = replace(fit, signed=torch.where(chosen, twins, fit.signed))
        losses.append(misfit(other))
    is_as_good = torch.stack(losses, 1) < misfit(fit)[:, None] + AS_GOOD
    return is_as_good & (overlaps.amax(2) > 0)


def _lacks_rank(columns: Tensor, sparsity: int) -> Tensor:
    """``(1 or B,)``: whether the rank is below 2 S, so that sparse vectors can share their ``A x``.

    A few mixtures of the columns show that, at far less cost than the whole matrix would.
    """
    unknowns = columns.shape[1]
    needed = min(2 * sparsity, unknowns)
    mixtures = 2 * needed
    # The sines of the squares serve as random numbers.
    counts = torch.arange(mixtures * unknowns, dtype=torch.float64, device=columns.device)
    mixed = counts.square().sin().view(mixtures, unknowns).to(columns.dtype) @ columns
    values = torch.linalg.svdvals(mixed.nan_to_num())
    return (values > RANK_TOLERANCE * values[:, :1]).sum(1) < needed
