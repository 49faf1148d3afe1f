"""The same likelihood for samples that have regained precision, as a filtered channel's have.

The samples, at unit RMS, take the threshold's place. The field less ``gain`` times the samples is
then standard noise, so each site is exact, with a precision of one and no shift.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.refine.directions import starts
from unfold.refine.directions.information import Snapshots, gradient, information, with_floor
from unfold.refine.directions.likelihood import MOST_SNAPSHOTS, Fit, Likelihood
from unfold.refine.directions.parameters import Field, joined
from unfold.refine.directions.propagation import Mixing, log_spread
from unfold.refine.directions.starts import Bits, Start

# The noise counts as at least this share of the power. No array follows its model more closely,
# and a channel's own width smears a source by about as much.
FLOOR = 3e-3


@dataclass(frozen=True)
class SampleLikelihood(Likelihood):
    """Only what touches the data differs from :class:`Likelihood`."""

    def start(self, bits: Bits, sines: Tensor) -> Start:
        """From a least-squares fit to the samples."""
        values = starts.least_squares(self.layout, joined(bits.threshold), sines, FLOOR)[0]
        return Start(values, bits.y, bits.y)

    def allowance(self, fit: Fit) -> Tensor:
        """None, since this likelihood is exact."""
        return torch.zeros_like(fit.share)

    def information(self, snapshots: Snapshots, vector: Tensor) -> Tensor:
        """``(B, P, P)``, as if all snapshots were independent."""
        some, weight = snapshots.at_most(MOST_SNAPSHOTS)
        total = weight * with_floor(information(some), some, snapshots.threshold.shape[1] ** -0.5)
        size, gain = snapshots.given.precision.sum((1, 2)), snapshots.field.values.gain
        total[:, -1, -1] += size * (gain**-2 + FLOOR)
        return total

    def observed(self, bits: Bits, start: Start) -> tuple[Snapshots, Tensor, Tensor]:
        """The Gaussian likelihood, with the Jacobian of scaling the samples by the gain."""
        field = Field(self.layout, start.values)
        centre, precision = field.centre(bits.threshold), bits.y.abs()
        given = Mixing(field.mixing, centre).posterior(precision, torch.zeros_like(centre))
        gaussian = (given.residual * centre).sum((1, 2)) / 2 + log_spread(given).sum((1, 2))
        snapshots = Snapshots(field, bits.threshold, given)
        slope, size, gain = gradient(snapshots), precision.sum((1, 2)), start.values.gain
        slope[:, -1] += size * (1 / gain - FLOOR * gain)
        return snapshots, gaussian + size * (gain.log() - FLOOR * gain.square() / 2), slope
