"""The search for the most likely support, and for others that do about as well."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core.batching import where
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.groups import part, replaced
from unfold.refine.sparse.logistic import Fit, Logistic

# An exchange has to gain this many nats.
LEAST_GAIN = 0.1
# A support gets rivals if another column has this correlation with one of its own.
ALIKE, CONTEST_ROUNDS = 1 / 3, 4
# Only entries of this size are worth a rival. Moving one takes the unit vector √2 times as far.
LARGE = 0.25


def searched(model: Logistic, fit: Fit) -> tuple[Fit, Tensor]:
    """The best fit that is found, and ``(B,)`` its lead in nats over any far from it."""
    problem, lead = model.problem, torch.full_like(fit.values[:, 0], torch.inf)
    if fit.support.shape[1] == problem.columns.shape[1]:
        return fit, lead
    fit = _exchanged(model, fit)
    own = problem.picked(fit.support)
    overlaps = normalize(own - own.mean(2, keepdim=True), dim=2) @ problem.unit_columns().mT
    is_alike = overlaps.abs().scatter(2, fit.support[..., None], 0).amax((1, 2)) > ALIKE
    if not is_alike.any():
        return fit, lead
    rows = is_alike.nonzero()[:, 0]
    best, lead[rows] = _contested(model, part(fit, rows))
    return replaced(fit, rows, best, is_alike[rows]), lead


def _exchanged(model: Logistic, fit: Fit) -> Fit:
    """Add the most promising column and drop the least needed, for as long as that fits better."""
    slots = fit.support.shape[1]

    def exchange(present: Fit) -> tuple[Fit, Tensor]:
        everywhere = torch.ones_like(present.rows, dtype=torch.bool)
        rival = partial(_through, model, most=slots + 1, slots=slots)
        return keep_if_better(present, everywhere, rival, model.cost, LEAST_GAIN)

    return add_and_drop(fit, [[exchange]] * (2 * slots + 2))[0]


def _contested(model: Logistic, fit: Fit) -> tuple[Fit, Tensor]:
    """Columns that can mimic each other leave single exchanges at one of many local optima."""
    seen = [(model.cost(fit), _vector(model, fit))]
    for _ in range(CONTEST_ROUNDS):
        best, before = fit, model.cost(fit)
        for rival in _rivals(model, fit):
            seen.append((model.cost(rival), _vector(model, rival)))
            best = where(seen[-1][0] < model.cost(best) - LEAST_GAIN, rival, best)
        if (model.cost(best) == before).all():
            break
        fit = _exchanged(model, best)
    costs, vectors = (torch.stack(each, 1) for each in zip(*seen, strict=True))
    is_far = (vectors - _vector(model, fit)[:, None]).norm(dim=2) > 2**0.5 * LARGE
    return fit, torch.where(is_far, costs, torch.inf).amin(1) - model.cost(fit)


def _rivals(model: Logistic, fit: Fit) -> Iterator[Fit]:
    """By way of twice the columns, and without each large entry."""
    slots, unknowns = fit.support.shape[1], model.problem.columns.shape[1]
    yield _through(model, fit, min(2 * slots, unknowns), slots)
    sizes, order = _vector(model, fit).gather(1, fit.support).abs().sort(descending=True)
    for rank in range(int((sizes > LARGE).sum(1).max())):
        others = torch.cat([order[:, :rank], order[:, rank + 1 :]], 1)
        barred = fit.support.gather(1, order[:, rank, None])
        rival = _through(model, model.fitted(fit.keeping(others)), slots, slots, barred)
        yield where(sizes[:, rank] > LARGE, rival, fit)


def _through(model: Logistic, fit: Fit, most: int, slots: int, barred: Tensor | None = None) -> Fit:
    """Grow to ``most`` columns, none of them ``barred``, and then shrink to ``slots``."""
    while fit.support.shape[1] < most:
        fit = model.fitted(model.grown(fit, barred))
    for count in reversed(range(slots, most)):
        fit = model.fitted(fit.keeping(losses(model, fit).topk(count).indices))
    return fit


def _vector(model: Logistic, fit: Fit) -> Tensor:
    """``(B, N)``: the unit vector, for the matrix as it was given."""
    problem = model.problem.of(fit.rows)
    return problem.dense(fit.support, normalize(problem.in_given_units(fit.support, fit.values)))


def losses(model: Logistic, fit: Fit) -> Tensor:
    """``(B, S)``: about how many nats it would cost to do without each column."""
    return fit.values.square() / (2 * _across(model, fit).diagonal(dim1=1, dim2=2))


def _across(model: Logistic, fit: Fit) -> Tensor:
    """``(B, S, S)``: the values' covariance at a fixed length, which is all that a result keeps."""
    along = normalize(fit.values)[..., None]
    projection = torch.ones_like(fit.values).diag_embed() - along * along.mT
    return projection @ model.equations(fit).covariance() @ projection + 1e-12
