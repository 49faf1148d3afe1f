"""A grid of directions in an array's field of view: what lines and planes have in common.

A direction is given by its *sine*. In front of a line that is the sine of its angle. Above a plane
it is the complex number ``cos(elevation) · exp(j azimuth)``: the shadow of its unit vector.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.numerics.thresholds import root
from unfold.numerics.tracing import table
from unfold.physics.arrays import unit_gains

# In beamwidths: how far `neighbourhood` reaches to either side.
REACH = 2.5


def degrees(sines: Tensor) -> Tensor:
    """Angles from their sines. The gradient stays finite at the ends."""
    edge = 1 - torch.finfo(sines.dtype).eps
    return sines.clamp(-edge, edge).asin().rad2deg()


@dataclass(frozen=True)
class Grid(ABC):
    """S directions, about ``step`` degrees apart, whose angles lie in a ``sector``.

    Methods take ``like`` for the device and the precision of what they return.
    """

    array: Any
    step: float
    sector: tuple[float, float] | None = None

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of points, S."""

    @abstractmethod
    def points(self) -> np.ndarray:
        """``(S,)``: the sines."""

    @abstractmethod
    def cells(self) -> np.ndarray:
        """``(S,)``: the width, or the area, that each point stands for."""

    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """The field of view's length and area in sines. An area's length is half its rim."""

    @abstractmethod
    def angles(self, like: Tensor) -> Tensor:
        """The points in degrees: ``(S,)``, or on a plane ``(S, 2)``, azimuth and elevation."""

    @abstractmethod
    def coordinates(self, sines: Tensor) -> dict[str, Tensor]:
        """The fields of a result that give these directions in degrees."""

    @abstractmethod
    def sines_of(self, result: Any) -> Tensor:
        """The inverse of :meth:`coordinates`, for the directions that a result lists."""

    @abstractmethod
    def error_bars(self, sines: Tensor, covariance: Tensor) -> dict[str, Tensor]:
        """The fields that give standard errors, from each sine's covariance ``(B, K, D, D)``."""

    @abstractmethod
    def aliases(self, sines: Tensor) -> dict[str, Tensor]:
        """The fields ``(B, K, most)`` that list what looks the same, if anything can."""

    @abstractmethod
    def clamped(self, sines: Tensor) -> Tensor:
        """The nearest sines in the field of view."""

    @abstractmethod
    def bounded(self, sines: Tensor) -> Tensor:
        """As :meth:`clamped`, but sines with an alias in the field of view stay where they are."""

    @abstractmethod
    def inside(self, sines: Tensor) -> Tensor:
        """Sines in the field of view: an alias if there is one, and otherwise the nearest."""

    @abstractmethod
    def walls(self, sines: Tensor) -> Tensor:
        """``(B, K, W)``: the outward unit normal of each limit that a sine lies on, else zero."""

    def fixed(self, sines: Tensor) -> Tensor:
        """``(B, K)``: the unit vector along which a sine is known beforehand, or zero."""
        return torch.zeros_like(sines)

    @abstractmethod
    def is_peak(self, spectrum: Tensor) -> Tensor:
        """The local maxima of ``(B, S)``."""

    def largest_peaks(self, spectrum: Tensor, count: int) -> Tensor:
        """Indices ``(B, count)`` of the highest local maxima, and if need be of other points."""
        span = spectrum.amax(-1, keepdim=True) - spectrum.amin(-1, keepdim=True)
        return (spectrum - 2 * span * ~self.is_peak(spectrum)).topk(count).indices

    @abstractmethod
    def between_points(self, spectrum: Tensor, index: Tensor) -> Tensor:
        """The sines at which parabolas through ``index`` ``(B, K)`` and its neighbours peak."""

    @abstractmethod
    def lobes(
        self, mass: Tensor, most: int, outline: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The centroids and masses ``(B, most)`` of the heaviest lobes of ``mass`` ``(B, S)``.

        On a line, where a lobe may be of any width, the valleys of ``outline`` also part them.
        """

    @abstractmethod
    def rows_of(self, sines: Tensor) -> Tensor:
        """The index of a grid point next to each of ``sines``."""

    @abstractmethod
    def neighbourhood(self, rows: Tensor, values: Tensor) -> Tensor:
        """Average ``values`` ``(B, K)`` around each of the ascending grid points ``rows``.

        The window is a parabola that reaches ``REACH`` beams to either side.
        """

    @abstractmethod
    def quadratic(self, matrix: Tensor) -> Tensor:
        """``(B, S)``: ``aᴴ matrix a`` at every point, for Hermitian ``(B, sensors, sensors)``."""

    def beam(self, field: Tensor) -> Tensor:
        """``(B, S)``: the row norms of ``Aᴴ field`` for a field ``(B, sensors, snapshots)``."""
        return root(self.quadratic(field @ field.mH))

    def sines(self, like: Tensor) -> Tensor:
        """``(S,)``."""
        return table(_points, self, like=like)

    def cell_sizes(self, like: Tensor) -> Tensor:
        """``(S,)``: see :meth:`cells`."""
        return table(_cells, self, like=like)

    def atoms(self, like: Tensor) -> Tensor:
        """``(S, sensors)``: the steering vector of each point, as a row."""
        return table(_atoms, self, like=like)

    def cell_weights(self, like: Tensor) -> Tensor:
        """``(S,)``: each cell's size, scaled so that ``A diag(w) Aᴴ`` has unit norm."""
        return table(_cell_weights, self, like=like)

    def norm(self, like: Tensor) -> Tensor:
        """The spectral norm of the steering matrix ``A``."""
        return table(_norm, self, like=like)[0]


def _points(grid: Grid) -> np.ndarray:
    return grid.points()


def _cells(grid: Grid) -> np.ndarray:
    return grid.cells()


def _atoms(grid: Grid) -> np.ndarray:
    turns = np.outer(grid.points(), grid.array.places.conj()).real
    return np.exp(2j * np.pi * turns) * unit_gains(grid.array)


def _cell_weights(grid: Grid) -> np.ndarray:
    sizes = grid.cells()
    return sizes / np.linalg.norm(np.sqrt(sizes)[:, None] * _atoms(grid), 2) ** 2


def _norm(grid: Grid) -> np.ndarray:
    return np.array([np.linalg.norm(_atoms(grid), 2)])
