"""How strongly the antennas together speak for a target, and how strongly noise ever does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.physics.arrays import LinearArray, phasor
from unfold.physics.line_grid import AngleGrid
from unfold.physics.radars import PMCW, Radar

# The chance per frame that noise passes for a target.
FALSE_ALARM = 1e-3
# Off the grid, noise has up to this many chances to make a peak in each cell of the frame,
CHANCES_PER_CELL = 24
# and this many times more in each beam of an array.
CHANCES_PER_BEAM = 5
POINTS_PER_BEAM = 8
# A floor counts as raised from this many standard errors above the noise.
RAISED = 3.0
# Two real codes correlate as a real Gaussian. The tail of its square falls by a nat in every so
# many medians.
TAIL_OVER_MEDIAN = 4.4


@dataclass(frozen=True)
class Line:
    """Those of a radar's antennas that give angles.

    Attributes:
        array: Their positions and gains.
        antennas: Their places among all that are fitted.
        delays: How much of a chirp interval later each one is sampled.
    """

    array: LinearArray
    antennas: Sequence[int]
    delays: Sequence[float]

    @property
    def grid(self) -> AngleGrid:
        """Fine enough to start a fit from."""
        return AngleGrid(self.array, math.degrees(self.array.beamwidth) / POINTS_PER_BEAM)

    @property
    def beams(self) -> float:
        """How many beams span the angles that it can tell apart."""
        return max(self.grid.extent()[0] / self.array.beamwidth, 1)

    @property
    def turns(self) -> int:
        """The number of transmitters' turns into which the delays divide a chirp interval."""
        lags = (Fraction(delay - self.delays[0]).limit_denominator(32) for delay in self.delays)
        return math.lcm(*(lag.denominator for lag in lags))

    def aligned(self, values: Tensor, cycles: Tensor) -> Tensor:
        """Amplitudes ``(..., sensors)`` of targets that turn by ``cycles`` from chirp to chirp.

        What a target gains between the transmitters' turns would pass for a change of direction.
        """
        return values * phasor(-2 * math.pi * cycles[..., None] * cycles.new_tensor(self.delays))


def evidence_bar(radar: Radar) -> float:
    """The evidence, in nats, that noise reaches in a share ``FALSE_ALARM`` of the frames."""
    return math.log(CHANCES_PER_CELL * radar.samples * radar.chirps / FALSE_ALARM)


def local_floors(radar: Radar, summed: Tensor, antennas: int, dopplers: Tensor) -> Tensor:
    """``(B, K)``: the floor in the Doppler rows of these ``dopplers``, over that of the noise.

    A code that does not match, such as another radar's, spreads over all ranges at its own Doppler.
    Nothing does that to a chirp radar, in which a full row is clutter.

    Args:
        radar: The radar.
        summed: ``(B, Doppler, range)`` in FFT order: the powers of the scores, over the antennas.
        antennas: How many were summed.
        dopplers: ``(B, K)``, in bins.
    """
    if not isinstance(radar, PMCW):
        return torch.ones_like(dopplers)
    rows = (dopplers * (summed.shape[1] / radar.chirps)).round().long() % summed.shape[1]
    medians = summed.sort(2).values[..., summed.shape[2] // 2].gather(1, rows)
    excess = medians - (antennas - 1 + math.log(2))  # less the median of the noise
    error = math.sqrt(antennas * radar.range_resolution / radar.samples)
    return 1 + torch.where(excess > RAISED * error, TAIL_OVER_MEDIAN * excess, 0).to(dopplers.dtype)


def evidence(scores: Tensor, cycles: Tensor, line: Line | None) -> Tensor:
    """``(B, K)``: minus the log of the chance that noise gives such scores at one place.

    The antennas' summed power takes any gains and any number of targets in a cell. The best beam
    is more sensitive to a lone target. With a line the better test counts, at half the chance.

    Args:
        scores: ``(B, A, K)``, complex amplitudes over their standard errors.
        cycles: ``(B, K)``, the Doppler shifts in cycles per chirp.
        line: The antennas that can form beams, if any.
    """
    total = power(scores).sum(1)
    # The sum has a gamma distribution, whose tail is a Poisson sum.
    counts = torch.arange(scores.shape[1], dtype=total.dtype, device=total.device)
    summed = total - (torch.xlogy(counts, total[..., None]) - (counts + 1).lgamma()).logsumexp(2)
    if line is None:
        return summed
    aligned = line.aligned(scores[:, list(line.antennas)].mT, cycles)
    beams = power(aligned @ line.grid.atoms(aligned).mH).amax(2) / line.array.sensors
    return torch.maximum(summed, beams - math.log(CHANCES_PER_BEAM * line.beams)) - math.log(2)
