"""What a converter of more than one bit adds to the likelihood of directions.

A sample's edges are in the threshold's unit, so ``gain`` scales them too. It moves the edge that
the sample has passed, as it moves a threshold, and it also widens the sample's interval.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics import probit
from unfold.numerics.thresholds import ratio
from unfold.refine.directions.propagation import Posterior, margins_of


class Widening(NamedTuple):
    """``(B, Q)`` each: what a snapshot says of the gain, beyond what a threshold would."""

    slope: Tensor
    curvature: Tensor
    of_scale: Tensor  # all its information on a factor that scales the whole field


def widening(
    y: Tensor, threshold: Tensor, widths: Tensor, gain: Tensor, given: Posterior
) -> tuple[Tensor, Widening]:
    """Each sample's *pivot* ``(B, Q, 2M)``, and what is left to say of the ``gain`` ``(B, 1, 1)``.

    The pivot stands in for the threshold in the gain's derivatives. It lies between the sample's
    edges, and nearer to the one that tells more of the field.
    """
    shrink = (given.uncertainty + 1).rsqrt_()
    widths = widths * shrink
    margins, spans = margins_of(y * shrink * given.predicted, gain * widths)
    slope, curvature, far = probit.moderate_interval(margins, spans)
    of_far = far * (spans - margins - slope)
    share = ratio(of_far, curvature).clamp_(0, 1)
    left = (far * (slope + far) + share * (curvature - of_far)) * widths.square()
    of_scale = (curvature * (margins - share * spans).square() + gain.square() * left) * shrink**4
    terms = (far + slope * share) * widths, left, of_scale * y.abs()
    return threshold + y * share * widths / shrink, Widening(*(each.sum(2) for each in terms))


def spread(near: Tensor, widths: Tensor) -> Tensor:
    """``(B, 1, 1)``: about the RMS of what the converter saw."""
    furthest, narrowest = near.abs().amax((1, 2), True), widths.amin((1, 2), True)
    reach = torch.where(furthest > 0, furthest, narrowest)
    return (near.abs() + torch.minimum(widths, reach) / 2).square().mean((1, 2), True).sqrt()


def centroids(y: Tensor, near: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of each interval for Gaussian samples, in units of their RMS.

    Also gives ``(B,)``: the share of the samples' power that these means lose.
    """
    rms = spread(near, widths)
    slope, curvature, _ = probit.moderate_interval(*margins_of(-y * near / rms, widths / rms))
    return y * slope, 1 - ratio((y.abs() * curvature).sum((1, 2)), y.abs().sum((1, 2)))
