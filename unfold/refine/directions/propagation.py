"""The likelihood of signs whose waveforms are Gaussian, by expectation propagation.

In each snapshot the field is ``u = W w + centre`` with ``w ~ N(0, I)``, and sign i is right with
probability ``Φ(y_i u_i)``. Expectation propagation stands a Gaussian *site*
``exp(-precision u² / 2 + shift u)`` in for each sign, so that ``w`` can be integrated out.

A sample of a converter with more bits also has a *width*: ``y_i u_i`` plus noise lies between zero
and that.

Complex numbers are stored as real pairs: a snapshot has 2M entries, and ``w`` has 2K.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from unfold.numerics import probit, small

MOST_SWEEPS = 20
# The least share of its update that a site takes.
SLOWEST = 0.75
# In nats: the sites have settled when one more sweep changes the likelihood by about this.
SETTLED = 0.02
# In standard deviations. A sign further against its prediction counts as if it were this far, and
# one that agrees by more than `CERTAIN` says nothing more.
WIDEST_MARGIN, CERTAIN = {torch.float32: 12, torch.float64: 25}, 8


@dataclass
class Posterior:
    """What the sites say of each snapshot."""

    precision: Tensor  # (B, Q, 2M): of the sites
    mean: Tensor  # (B, Q, 2K): of w
    covariance: Tensor  # (B, Q, 2K, 2K): of w
    residual: Tensor  # (B, Q, 2M): the gradient of the log likelihood in `centre`
    predicted: Tensor  # (B, Q, 2M): each entry of the field, as all other signs predict it
    uncertainty: Tensor  # (B, Q, 2M): the variance of that prediction

    def at(self, chosen: Tensor) -> "Posterior":
        """Some of the snapshots, in double precision."""
        values = (getattr(self, each.name) for each in fields(Posterior))
        return Posterior(*(value[:, chosen].double() for value in values))


def slack(snapshots: int) -> float:
    """The factor on tolerances in nats, which a long record could meet only at great cost."""
    return max(snapshots / 256, 1) ** 0.5


class Mixing:
    """``W`` ``(B, 2M, 2K)`` and the centre ``(B, Q, 2M)``, whose precision all results take."""

    def __init__(self, matrix: Tensor, centre: Tensor) -> None:
        self.rows, self.centre = matrix.mT.to(centre.dtype), centre
        # The outer product of each row of W with itself, as (B, 4K², 2M).
        self.products = (self.rows[:, None] * self.rows[:, :, None]).flatten(1, 2)
        self.identity = torch.eye(matrix.shape[2], dtype=centre.dtype, device=centre.device)

    def posterior(self, precision: Tensor, shift: Tensor) -> Posterior:
        """Under sites ``(B, Q, 2M)``. One ``precision`` ``(B, 1, 2M)`` may serve all snapshots."""
        # These products leave the snapshots' axis last in memory, which suits `small`.
        known = torch.baddbmm(self.identity.view(-1, 1), self.products, precision.mT).mT
        covariance = small.inverse(known.unflatten(2, self.identity.shape))
        pull = torch.bmm(self.rows, torch.addcmul(shift, precision, self.centre, value=-1).mT).mT
        mean = (covariance * pull[:, :, None]).movedim(1, 3).sum(2).mT
        field = torch.baddbmm(self.centre, mean, self.rows)
        variance = torch.bmm(covariance.flatten(2), self.products)
        residual = torch.addcmul(shift, precision, field, value=-1)
        uncertainty = variance.div_(_one_less(precision, variance).clamp_min_(1e-9))
        predicted = field.addcmul_(uncertainty, residual, value=-1)
        return Posterior(precision, mean, covariance, residual, predicted, uncertainty)


def margins_of(margins: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """With each edge no further from the prediction than plain division can bear."""
    near = torch.minimum(margins, widths + CERTAIN).clamp_min_(-CERTAIN)
    within = near.clamp_max(CERTAIN + widths.clamp_max(CERTAIN))
    return within, torch.minimum(widths - (near - within), within.abs() + CERTAIN + 1)


def sites(
    y: Tensor, predicted: Tensor, variance: Tensor, widths: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The precision and shift that move a prediction as its sign does. A zero in ``y`` has none."""
    shrink = (variance + 1).rsqrt_()
    scale = y * shrink
    if widths is None:
        margins = (scale * predicted).clamp_(-WIDEST_MARGIN[y.dtype], CERTAIN)
        hazard = probit.moderate_hazard(margins)
        slope = scale * hazard
        curvature = margins.add_(hazard).mul_(slope).mul_(scale)
    else:
        own = probit.moderate_interval(*margins_of(scale * predicted, shrink * widths))
        slope, curvature = own.slope.mul_(scale), own.curvature.mul_(scale.square())
    precision = curvature.div_(_one_less(curvature, variance))
    return precision, slope.addcmul_(precision, predicted.addcmul(variance, slope))


def propagate(
    y: Tensor, mixing: Mixing, predicted: Tensor, uncertainty: Tensor, widths: Tensor | None = None
) -> Posterior:
    """Update the sites until they agree with the signs ``y``, from a guess at the predictions."""
    precision, shift = sites(y, predicted, uncertainty, widths)
    given = mixing.posterior(precision, shift)
    unsettled = torch.ones_like(y[:, :1, :1], dtype=torch.bool)
    for _ in range(MOST_SWEEPS):
        wanted, wanted_shift = sites(y, given.predicted, given.uncertainty, widths)
        # Where the signs are nearly free of noise, neighbours say the same and would overshoot.
        pace = (given.uncertainty + 1).reciprocal_().mul_(1 - SLOWEST).add_(SLOWEST).mul_(unsettled)
        before, given = (
            given,
            mixing.posterior(precision.lerp_(wanted, pace), shift.lerp_(wanted_shift, pace)),
        )
        change = before.residual.sub_(given.residual).square_().mul_(given.uncertainty)
        unsettled &= change.sum((1, 2), keepdim=True) > SETTLED * slack(y.shape[1])
        if not unsettled.any():
            break
    return given


def log_likelihood(y: Tensor, given: Posterior, widths: Tensor | None = None) -> Tensor:
    """``(B,)``, in double precision."""
    variance = given.uncertainty
    shrink = (variance + 1).rsqrt_()
    margins, widths = shrink * y * given.predicted, None if widths is None else shrink * widths
    # These terms undo what the predictions count twice, since all share the same w.
    own = (given.precision * variance).log1p_().addcmul_(given.residual.square(), variance)
    shared = log_spread(given).sub_(given.mean.square(), alpha=0.5)
    return _total(own) / 2 + _total(shared) - probit.misfit(margins, widths)


def log_spread(given: Posterior) -> Tensor:
    """``(B, Q, 2K)``: terms that sum to half the log determinant of each covariance."""
    return small.root(given.covariance).diagonal(dim1=2, dim2=3).log()


def _total(terms: Tensor) -> Tensor:
    return terms.sum((1, 2), dtype=torch.float64)


def _one_less(first: Tensor, second: Tensor) -> Tensor:
    """``1 - first · second``, in one pass."""
    return torch.addcmul(first.new_ones(()), first, second, value=-1)
