"""The priors on an array's gain errors and offsets, whose sizes are learned from each record.

With relative gain errors of variance σ², every source leaks σ² of its power into all directions.
A model without them takes that leak for further sources once there are enough snapshots.
"""

import numpy as np
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.numerics.tracing import table

# The RMS relative error that 5° and 0.5 dB give.
TOLERANCE = 0.1
# The share of that error's power that is in the phase.
USUAL_PHASE_SHARE = 0.7
# The RMS offset to expect of a receiver that shows any, in units of the noise.
USUAL_OFFSET = 0.1
# The expected size weighs as much as the errors of this many sensors.
BELIEF = 3
# The variances that are tried, as powers of ten around the expected one.
LEAST, MOST, TRIALS = -3, 4, 281


def prior_cost(errors: Tensor, information: Tensor, expected: float) -> tuple[Tensor, Tensor]:
    """What complex errors ``(B, M)`` cost in log evidence, and their most probable variance.

    The errors are Gaussian, and their variance has an inverse-gamma prior around ``expected²``.
    The cost includes the Occam factor of integrating them out, for which ``information``
    ``(B, M)`` is what the data tell of each part of each error.
    """
    variances, unlikely = table(_trials, expected, like=information)
    sizes = power(errors).sum(1, keepdim=True) / variances
    occam = (information[..., None] * (variances / 2)).log1p_().sum(1)
    cost, best = (sizes + occam + unlikely).min(1)
    return cost, variances[best]


def _trials(expected: float) -> np.ndarray:
    """The variances that are tried, and what their prior makes each cost."""
    shares = np.logspace(LEAST, MOST, TRIALS)
    return np.stack([expected**2 * shares, BELIEF * (1 / shares + np.log(shares) - 1)])


def phase_share(errors: Tensor, information: Tensor, expected: float) -> Tensor:
    """``(B,)``: the share of the errors' variance that is in their imaginary parts."""
    usual = BELIEF * prior_cost(errors, information, expected)[1]
    phases, whole = errors.imag.square().sum(1), errors.abs().square().sum(1)
    return (phases + USUAL_PHASE_SHARE * usual) / (whole + usual)


def measured(errors: Tensor, information: Tensor, expected: float) -> Tensor:
    """``(B,)``: the RMS of the true errors, or zero where the data do not show any."""
    sensors, variance = errors.shape[1], prior_cost(errors, information, expected)[1]
    signal = information * variance[:, None] / 2
    determined = signal / (1 + signal)
    # Without errors this is a sum of at most M unit exponentials.
    evidence = (information * errors.abs().square()).sum(1) / 2
    significant = evidence > sensors + 5 * sensors**0.5 + 5
    size = errors.abs().square().sum(1) / determined.sum(1).clamp_min(1)
    return size.sqrt() * significant
