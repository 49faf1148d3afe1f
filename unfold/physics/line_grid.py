"""A grid of angles in front of a linear array, and fast products with its steering matrix."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import peaks
from unfold.numerics.devices import running_sum
from unfold.numerics.thresholds import root
from unfold.numerics.tracing import table
from unfold.physics.arrays import LinearArray
from unfold.physics.grid import REACH, Grid, degrees

# In degrees. It is the step of the RoS paper's grid.
USUAL_STEP = 0.1
# A default grid has at least this many points from a beam's peak to its first null.
LEAST_POINTS_PER_BEAM = 8
LEAST_POINTS = 17
# From this many distances between sensors, a table of each at each point would be too large.
MANY_LAGS = 256


@dataclass(frozen=True)
class AngleGrid(Grid):
    """Angles from broadside, evenly spaced. :class:`Grid` describes the methods."""

    array: LinearArray

    @staticmethod
    def usual_step(array: LinearArray) -> float:
        """The default step in degrees."""
        return min(USUAL_STEP, math.degrees(array.beamwidth) / LEAST_POINTS_PER_BEAM)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest sine: the sector, cut to the aliases nearest broadside."""
        low, high = (math.sin(math.radians(end)) for end in self.sector or (-90, 90))
        if high - low <= (period := self.array.period) + 1e-9:
            return low, high
        low = min(max(-period / 2, low), high - period)
        return low, low + period

    @property
    def ends_meet(self) -> bool:
        """Whether both limits look the same, as ±90° do at half-wavelength spacing."""
        return math.isclose(self.limits[1] - self.limits[0], self.array.period, rel_tol=1e-6)

    def inside(self, sines: Tensor) -> Tensor:
        """Sines within the limits. Where the ends meet, what leaves at one enters at the other."""
        low, high = self.limits
        if not self.ends_meet:
            return sines.clamp(low, high)
        return torch.where(
            (sines < low) | (sines > high), low + (sines - low) % (high - low), sines
        )

    def clamped(self, sines: Tensor) -> Tensor:
        """The nearest sines within the limits."""
        return sines.clamp(*self.limits)

    def bounded(self, sines: Tensor) -> Tensor:
        """Where the ends meet, there is no limit."""
        return sines if self.ends_meet else self.clamped(sines)

    def walls(self, sines: Tensor) -> Tensor:
        """The two limits, unless they meet."""
        low, high = (-math.inf, math.inf) if self.ends_meet else self.limits
        return ((sines >= high).to(sines.dtype) - (sines <= low).to(sines.dtype))[..., None]

    def sines_of(self, result: Any) -> Tensor:
        """The sines of ``result.angles``."""
        return result.angles.deg2rad().sin()

    def error_bars(self, sines: Tensor, covariance: Tensor) -> dict[str, Tensor]:
        """Half the angle between the sines one standard error to either side.

        At endfire, where one of those does not exist, it is the whole angle to the other.
        """
        std = root(covariance[..., 0, 0])
        angles, below, above = degrees(sines), degrees(sines - std), degrees(sines + std)
        one_sided = torch.maximum(angles - below, above - angles)
        return {"angle_std": torch.where(sines.abs() + std > 1, one_sided, (above - below) / 2)}

    def coordinates(self, sines: Tensor) -> dict[str, Tensor]:
        """The fields of a result that give these directions in degrees."""
        return {"angles": degrees(sines)}

    def aliases(self, sines: Tensor) -> dict[str, Tensor]:
        """The field ``aliases`` ``(B, K, most)``, if the sector is wide enough to hold any."""
        low, high = (math.sin(math.radians(end)) for end in self.sector or (-90, 90))
        period = self.array.period
        if period >= high - low - 1e-9:
            return {}
        most = int((high - low) / period)
        turns = torch.arange(-most, most + 1, device=sines.device)
        others = sines[..., None] + period * turns.to(sines.dtype)
        visible = (turns != 0) & (low <= others) & (others <= high)
        return {"aliases": degrees(peaks.padded(others, visible).sort(-1).values[..., :most])}

    def is_peak(self, spectrum: Tensor) -> Tensor:
        """The local maxima of ``(B, S)``."""
        return peaks.is_peak(spectrum, self.ends_meet)

    def between_points(self, spectrum: Tensor, index: Tensor) -> Tensor:
        """The sines at which parabolas through ``index`` ``(B, K)`` and its neighbours peak."""
        low, high = (math.asin(limit) for limit in self.limits)
        return (low + peaks.between_points(spectrum, index) * (high - low) / (self.size - 1)).sin()

    def lobes(
        self, mass: Tensor, most: int, outline: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The centroids and masses ``(B, most)`` of the heaviest runs of non-zero ``mass``."""
        # Runs less than a quarter beam apart are one lobe.
        bridge = round(math.degrees(self.array.beamwidth) / self.step / 8)
        period = self.array.period if self.ends_meet else None
        return peaks.lobe_centroids(mass, self.sines(mass), most, bridge, period, outline)

    def rows_of(self, sines: Tensor) -> Tensor:
        """The index of the grid point at or just above each of ``sines``."""
        above = torch.searchsorted(self.sines(sines), sines.detach().contiguous())
        return above.clamp_max(self.size - 1)

    @property
    def size(self) -> int:
        """The number of points, S."""
        low, high = (math.degrees(math.asin(limit)) for limit in self.limits)
        return max(round((high - low) / self.step) + 1, LEAST_POINTS)

    def points(self) -> np.ndarray:
        """``(S,)``, ascending."""
        return np.sin(np.radians(_angles(self)))

    def cells(self) -> np.ndarray:
        """``(S,)``: widths in sine."""
        return np.gradient(self.points())

    def extent(self) -> tuple[float, float]:
        """A length, and no area."""
        return self.limits[1] - self.limits[0], 0.0

    def angles(self, like: Tensor) -> Tensor:
        """``(S,)`` in degrees."""
        return table(_angles, self, like=like)

    def neighbourhood(self, rows: Tensor, values: Tensor) -> Tensor:
        """Average ``values`` ``(B, K)`` around each of the ascending grid points ``rows``.

        The window is a parabola that reaches 2.5 beams to either side. Three running sums give
        it in linear time; they need double precision, as a weak row is their small difference.
        """
        double = values.double()
        place = self.sines(double)[rows] / (REACH * self.array.beamwidth)
        mass = double * self.cell_sizes(double)[rows] / (2 * self.array.beamwidth)
        sums = pad(running_sum(torch.stack([mass, mass * place, mass * place**2])), (1, 0))
        low, high = (torch.searchsorted(place, place + side).expand(3, -1, -1) for side in (-1, 1))
        total, first, second = sums.gather(2, high) - sums.gather(2, low)
        return ((1 - place**2) * total + 2 * place * first - second).to(values.dtype)

    def quadratic(self, matrix: Tensor) -> Tensor:
        """``(B, S)``: ``aᴴ matrix a`` at every point, for Hermitian ``(B, sensors, sensors)``.

        Entries for sensor pairs the same distance apart are summed first, so a uniform array
        costs one short real product whatever the number of snapshots.
        """
        if self.array.gains is not None:
            gains = self.array.unit_gains(matrix)
            matrix = gains.conj()[:, None] * matrix * gains
        slots = table(_lag_index, self.array, like=matrix)
        count = len(table(_distinct_lags, self.array, like=matrix))
        entries = torch.view_as_real(matrix.resolve_conj()).flatten(1)
        # The last slot collects the negative lags, which mirror the positive ones.
        empty = entries.new_zeros(len(matrix), 2 * (count + 1))
        sums = empty.scatter_add(1, slots.expand_as(entries), entries)[:, :-2]
        if count < MANY_LAGS or np.ptp(np.diff(_distinct_lags(self.array))) > 1e-9:
            return sums @ table(_lag_waves, self, like=matrix)
        # Even lags are sums of a long and a short one, which makes two far smaller tables.
        short = math.isqrt(count)
        blocks = torch.complex(sums[:, 0::2], sums[:, 1::2])
        blocks = pad(blocks, (0, -count % short)).unflatten(1, (-1, short))
        fine, coarse = (
            table(_lag_phasors, self, *each, like=matrix) for each in ((short, 1), (count, short))
        )
        return 2 * (blocks @ fine * coarse).real.sum(1) - sums[:, :1]


def _angles(grid: AngleGrid) -> np.ndarray:
    low, high = np.degrees(np.arcsin(grid.limits))
    return np.linspace(low, high, grid.size)


@lru_cache(maxsize=4)
def _lags(array: LinearArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct non-negative distances, and the slot of each sensor pair among them."""
    distances = np.subtract.outer(array.positions, array.positions).round(12).ravel()
    lags = np.unique(distances[distances >= 0])
    return lags, np.where(distances >= 0, np.searchsorted(lags, distances), len(lags))


def _distinct_lags(array: LinearArray) -> np.ndarray:
    return _lags(array)[0]


def _lag_index(array: LinearArray) -> np.ndarray:
    return (2 * _lags(array)[1][:, None] + np.arange(2)).ravel()


def _lag_waves(grid: AngleGrid) -> np.ndarray:
    lags = _distinct_lags(grid.array)
    phases = 2 * np.pi * np.outer(lags, grid.points())
    twice = np.where(lags > 0, 2.0, 1.0)[:, None, None]
    return (twice * np.stack([np.cos(phases), np.sin(phases)], 1)).reshape(-1, grid.size)


def _lag_phasors(grid: AngleGrid, stop: int, step: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(_distinct_lags(grid.array)[:stop:step], grid.points()))
