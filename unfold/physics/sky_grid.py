"""A grid of directions above a planar array: rings around the zenith, or one ring."""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from unfold.errors import InputError
from unfold.numerics import peaks
from unfold.numerics.thresholds import power, ratio, root
from unfold.numerics.tracing import table
from unfold.physics.arrays import phasor
from unfold.physics.grid import REACH, Grid, degrees
from unfold.physics.planes import PlanarArray, shadow

# The default step in sines, which stays between these shares of a beamwidth.
USUAL_STEP, FINEST, COARSEST = 0.03, 1 / 20, 1 / 3
MOST_POINTS = 2_000_000
# Of all points together.
MOST_ALIASES = 2**26
NAME_THE_UNIT = (
    "If the positions are not in wavelengths, name their unit, as in `position_unit='mm'`"
)
# Points within this many steps of each other are neighbours, and no point has more than these.
NEXT_TO, NEIGHBOURS = 1.6, 12
# In beamwidths. Noise can put an alias this far outside the field of view, so it is still listed.
SLACK = 1 / 16
# Just under the 1.96 of a 95 % interval, so that one which reaches the plane includes it.
ERRORS = 1.9
# The weight of the whole window of `neighbourhood`, as on a line.
WINDOW_WEIGHT = 2 * REACH / 3


@dataclass(frozen=True)
class SkyGrid(Grid):
    """Azimuths in a ``sector``, which may span ±180°, at one ``elevation`` or at all.

    Sensors on one line see only half of one ring, by default the one in the plane.
    """

    array: PlanarArray
    elevation: float | None = None

    @staticmethod
    def usual_step(array: PlanarArray, elevation: float | None) -> float:
        """The default step in degrees. A single ring has so few points that it can be fine."""
        width = array.beamwidth
        ring = elevation is not None or array.axis is not None
        step = USUAL_STEP / 4 if ring else max(USUAL_STEP, FINEST * width)
        return math.degrees(min(step, COARSEST * width))

    @property
    def ring(self) -> float | None:
        """The size that every sine has, or None if the elevation is free."""
        if self.elevation is None and self.array.axis is None:
            return None
        return math.cos(math.radians(self.elevation or 0))

    @property
    def arc(self) -> tuple[float, float]:
        """The middle of the azimuths that are searched, and half their span, in radians."""
        if self.sector is not None:
            low, high = map(math.radians, self.sector)
            half = ((high - low) % math.tau or math.tau) / 2
            return low + half, half
        if (axis := self.array.axis) is not None:
            return cmath.phase(axis * 1j), math.pi / 2
        return 0.0, math.pi

    @property
    def size(self) -> int:
        """The number of points, S."""
        return len(self.points())

    def points(self) -> np.ndarray:
        """``(S,)``, ring by ring from the zenith outwards."""
        return _layout(self)[0]

    def cells(self) -> np.ndarray:
        """``(S,)``: areas, or widths along a single ring."""
        return _layout(self)[1]

    def extent(self) -> tuple[float, float]:
        """See :meth:`Grid.extent`."""
        half = self.arc[1]
        if self.ring is not None:
            return 2 * half * self.ring, 0.0
        return half if half >= math.pi else half + 1, half

    def angles(self, like: Tensor) -> Tensor:
        """``(S, 2)``: azimuth and elevation."""
        return torch.stack(list(self.coordinates(self.sines(like)).values()), 1)

    def coordinates(self, sines: Tensor) -> dict[str, Tensor]:
        """``angles``, which are azimuths in (-180, 180], and ``elevations``."""
        # At the zenith itself the azimuth has no gradient.
        azimuths = torch.where(sines == 0, 1, sines).angle().rad2deg()
        azimuths = torch.where(azimuths <= -180, azimuths + 360, azimuths)
        if self.ring is not None:
            return {"angles": azimuths, "elevations": 0 * azimuths + (self.elevation or 0)}
        sizes = root(power(sines))
        elevations = torch.where(sizes >= 1 - 1e-6, 0, 90 - degrees(sizes))
        return {"angles": azimuths, "elevations": elevations}

    def sines_of(self, result: Any) -> Tensor:
        """See :meth:`Grid.sines_of`."""
        return shadow(result.angles, result.elevations)

    def error_bars(self, sines: Tensor, covariance: Tensor) -> dict[str, Tensor]:
        """``angle_std`` and ``elevation_std``.

        Near the plane a small error of the sine is a large one of the elevation, and near the
        zenith it is a large one of the azimuth. Each bar therefore follows from what about two
        standard errors of the sine can do, on the side where they do more.
        """
        outward, size = _unit(sines), sines.abs()
        radial, tangential = (
            root(torch.einsum("bki,bkij,bkj->bk", along, covariance, along))
            for along in map(self.array.parts, (outward, 1j * outward))
        )
        share = ERRORS * tangential / size.clamp_min(1e-9)
        angle_std = torch.where(share < 1, degrees(share), 180) / ERRORS
        if self.ring is not None:
            return {"angle_std": angle_std, "elevation_std": torch.zeros_like(angle_std)}
        here, lower = degrees(size), degrees(size + ERRORS * radial)
        higher = degrees((size - ERRORS * radial).clamp_min(0))
        elevation_std = torch.maximum(lower - here, here - higher) / ERRORS
        return {"angle_std": angle_std, "elevation_std": elevation_std}

    def aliases(self, sines: Tensor) -> dict[str, Tensor]:
        """``aliases``, which are azimuths, and ``alias_elevations``."""
        shifts, axis = table(_shifts, self.array, like=sines), self.array.axis
        if len(shifts) == 1 and axis is None:
            return {}
        others, slack = sines[..., None] + shifts, SLACK * self.array.beamwidth
        if axis is not None:
            # A line sees only the part of a sine along it, and both sides of the line look alike.
            along, ring = (others * axis.conjugate()).real, self.ring or 1.0
            side = axis * torch.complex(along, root(ring**2 - along.square()))
            others = torch.cat([side, (side * axis.conjugate()).conj() * axis], -1)
        nearest = self._nearest(others, whole_circle=self.sector is None)
        listed = ((nearest - others).abs() <= slack) & ((others - sines[..., None]).abs() > slack)
        fields = self.coordinates(nearest)
        order = peaks.ascending_order(fields["angles"], listed)[..., :-1]
        azimuths, elevations = (peaks.padded(v, listed).gather(-1, order) for v in fields.values())
        return {"aliases": azimuths, "alias_elevations": elevations}

    def clamped(self, sines: Tensor) -> Tensor:
        """See :meth:`Grid.clamped`."""
        return self._nearest(sines, whole_circle=self.arc[1] >= math.pi)

    def bounded(self, sines: Tensor) -> Tensor:
        """See :meth:`Grid.bounded`."""
        shift = self._shift_into_view(sines)
        return self.clamped(sines + shift) - shift

    def inside(self, sines: Tensor) -> Tensor:
        """See :meth:`Grid.inside`."""
        return self.clamped(sines + self._shift_into_view(sines))

    def walls(self, sines: Tensor) -> Tensor:
        """The horizon, and the two edges of the sector."""
        sines, (middle, half) = sines + self._shift_into_view(sines), self.arc
        outward, turn = _unit(sines), (sines * cmath.exp(-1j * middle)).angle()
        edge = math.inf if half >= math.pi else half - 1e-9
        normals = (
            outward * (sines.abs() >= 1 - 1e-9),
            1j * outward * turn.sign() * (turn.abs() >= edge),
        )
        return torch.stack(normals, -1)

    def fixed(self, sines: Tensor) -> Tensor:
        """On a single ring, the size of a sine is known."""
        return torch.zeros_like(sines) if self.ring is None else _unit(sines)

    def is_peak(self, spectrum: Tensor) -> Tensor:
        """The points that no neighbour exceeds. Of equal neighbours, the first is the peak."""
        neighbours = table(_neighbours, self, like=spectrum)
        around, own = spectrum[:, neighbours], spectrum[..., None]
        earlier = neighbours < torch.arange(self.size, device=neighbours.device)[:, None]
        return ~torch.where(earlier, around >= own, around > own).any(2)

    def between_points(self, spectrum: Tensor, index: Tensor) -> Tensor:
        """The top of a paraboloid fitted to each point and its neighbours."""
        points, step = self.sines(spectrum), math.radians(self.step)
        neighbours = table(_neighbours, self, like=spectrum)[index]
        heights = spectrum.gather(1, neighbours.flatten(1)).view_as(neighbours)
        outward = _unit(points[index])
        offsets = (points[neighbours] - points[index][..., None]) * outward.conj()[..., None] / step
        # On a ring, and on the horizon, only the azimuth is interpolated.
        free = (points[index].abs() < 1 - step / 2) & (self.ring is None)
        out, across = offsets.real * free[..., None], offsets.imag
        terms = torch.stack([out, across, out * out / 2, out * across, across * across / 2], -1)
        usable = free[..., None] | (offsets.real.abs() < 0.5)
        terms, rise = terms * usable[..., None], heights - spectrum.gather(1, index)[..., None]
        ridge = 1e-6 * torch.eye(5, dtype=terms.dtype, device=terms.device)
        fit = torch.linalg.solve_ex(terms.mT @ terms + ridge, terms.mT @ rise[..., None]).result
        slope_out, slope_across, bend_out, twist, bend_across = fit[..., 0].unbind(-1)
        bend_out = torch.where(free, bend_out, -1)
        top = torch.complex(
            twist * slope_across - bend_across * slope_out,
            twist * slope_out - bend_out * slope_across,
        )
        top = ratio(top, bend_out * bend_across - twist * twist)
        return self.clamped(points[index] + step * outward * top / top.abs().clamp_min(1))

    def lobes(
        self, mass: Tensor, most: int, outline: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """A lobe is what lies within a beamwidth of the densest point that is left."""
        points, cells, centroids, masses = self.sines(mass), self.cell_sizes(mass), [], []
        for _ in range(most):
            top = points[(mass / cells).argmax(1, keepdim=True)]
            # Distances are taken as the array sees them, so a lobe continues at its alias.
            seen = top + self._within_a_period(points - top)
            own = mass * ((seen - top).abs() < self.array.beamwidth)
            masses.append(own.sum(1))
            centroids.append(ratio((own * seen).sum(1), masses[-1]))
            mass = mass - own
        heaviest, order = torch.stack(masses, 1).sort(1, descending=True)
        return self.inside(torch.stack(centroids, 1).gather(1, order)), heaviest

    def rows_of(self, sines: Tensor) -> Tensor:
        """The index of the nearest grid point."""
        return power(sines.detach()[..., None] - self.sines(sines)).argmin(-1)

    def neighbourhood(self, rows: Tensor, values: Tensor) -> Tensor:
        """See :meth:`Grid.neighbourhood`."""
        reach = REACH * self.array.beamwidth
        places = self.array.parts(self.sines(values)[rows]) / reach
        window = (1 - torch.cdist(places, places).square()).clamp_min(0)
        whole = math.pi * reach**2 / 2 if self.ring is None else 4 * reach / 3
        mass = values * self.cell_sizes(values)[rows] * (WINDOW_WEIGHT / whole)
        return (window @ mass[..., None])[..., 0]

    def quadratic(self, matrix: Tensor) -> Tensor:
        """See :meth:`Grid.quadratic`."""
        atoms = self.atoms(matrix)
        return ((atoms.conj() @ matrix) * atoms).real.sum(2)

    def _nearest(self, sines: Tensor, whole_circle: bool) -> Tensor:
        size, outward = root(power(sines)), _unit(sines)
        if not whole_circle:
            middle, half = self.arc
            turn = (outward * cmath.exp(-1j * middle)).angle()
            outward = phasor(middle + turn.clamp(-half, half))
        return outward * (size.clamp_max(1) if self.ring is None else self.ring)

    def _within_a_period(self, differences: Tensor) -> Tensor:
        """The shortest differences of sines that look the same to the array."""
        others = differences[..., None] + table(_shifts, self.array, like=differences)
        return others.gather(-1, power(others).argmin(-1, keepdim=True))[..., 0]

    def _shift_into_view(self, sines: Tensor) -> Tensor:
        """What to add to each sine, so that it looks the same and is nearest the field of view."""
        shifts = table(_shifts, self.array, like=sines)
        others = sines.detach()[..., None] + shifts
        # Shifts ascend in length, and a tie goes to the first.
        outside = ((self.clamped(others) - others).abs() - 1e-6).clamp_min(0)
        return shifts[outside.argmin(-1)]


def _unit(sines: Tensor) -> Tensor:
    away = torch.where(sines == 0, 1, sines)
    return away / away.abs()


@lru_cache(maxsize=64)
def _shifts(array: PlanarArray) -> np.ndarray:
    """The differences of sines, up to two in size, that the array cannot see. Zero comes first."""
    baselines = array.places[1:] - array.places[0]
    baselines = baselines[np.argsort(abs(baselines))]
    first = baselines[abs(baselines) > 1e-9][0]
    across = baselines[
        abs((baselines * first.conjugate()).imag) > 1e-6 * abs(first) * abs(baselines)
    ]
    chosen = np.array([first] if array.axis is not None else [first, across[0]])
    # Such a difference turns the phase along each baseline by whole turns.
    ranges = [np.arange(-int(2 * abs(b) + 1e-6), int(2 * abs(b) + 1e-6) + 1) for b in chosen]
    turns = np.stack(np.meshgrid(*ranges)).reshape(len(chosen), -1)
    shifts = [1, 1j] @ np.linalg.pinv(np.stack([chosen.real, chosen.imag], 1)) @ turns
    phases = np.outer(shifts, baselines.conj()).real
    shifts = shifts[(abs(phases - phases.round()) < 1e-5).all(1) & (abs(shifts) <= 2 + 1e-5)]
    return shifts[np.argsort(abs(shifts), kind="stable")]


@lru_cache(maxsize=64)
def _layout(grid: SkyGrid) -> tuple[np.ndarray, np.ndarray]:
    """The points and their cells. Of points that look the same, only one is kept."""
    step, (middle, half) = math.radians(grid.step), grid.arc
    if grid.ring is None and half / step**2 > MOST_POINTS:
        raise InputError(
            f"this array's beams are so narrow that the sky would need over {MOST_POINTS:,} grid "
            f"points. {NAME_THE_UNIT}. Or fix the elevation"
        )
    radii = np.linspace(0, 1, math.ceil(1 / step) + 1) if grid.ring is None else [grid.ring]
    rings, cells = [], []
    for radius in radii:
        gaps = max(math.ceil(2 * half * radius / step), 1 if grid.ring is None else 16)
        turns = np.linspace(-half, half, gaps + 1)
        turns = turns[1:] if half >= math.pi or radius == 0 else turns
        rings.append(radius * np.exp(1j * (middle + turns)))
        width = max(2 * half * radius / gaps, step / 2 if radius == 0 else 0)
        cells.append(np.full(len(turns), width * step if grid.ring is None else width))
    points, sizes = np.concatenate(rings), np.concatenate(cells)
    if len(points) * len(_shifts(grid.array)) > MOST_ALIASES:
        raise InputError(
            "the sensors are so many wavelengths apart that each direction looks like hundreds of "
            f"others. {NAME_THE_UNIT}"
        )
    kept = ~_has_a_better_alias(grid, points)
    return points[kept], sizes[kept]


def _has_a_better_alias(grid: SkyGrid, points: np.ndarray) -> np.ndarray:
    """Which points look like another one in view that is nearer the zenith, or broadside."""
    (middle, half), axis = grid.arc, grid.array.axis
    if axis is not None:
        along = (points * axis.conjugate()).real
        others = along[:, None] + (_shifts(grid.array)[1:] * axis.conjugate()).real
        in_view = (along.min() <= others) & (others <= along.max())
        return (in_view & (abs(others) < abs(along)[:, None] - 1e-9)).any(1)
    if grid.ring is not None:
        return np.zeros(len(points), bool)
    others = points[:, None] + _shifts(grid.array)[1:]
    in_view = abs(np.angle(others * np.exp(-1j * middle))) <= half
    return (in_view & (abs(others) < abs(points)[:, None] - 1e-9)).any(1)


def _neighbours(grid: SkyGrid) -> np.ndarray:
    """``(S, NEIGHBOURS)``: the points next to each, filled up with its own index."""
    points = grid.points()
    tree = KDTree(np.stack([points.real, points.imag], 1))
    reach = NEXT_TO * math.radians(grid.step)
    index = tree.query(tree.data, NEIGHBOURS, distance_upper_bound=reach)[1]
    return np.where(index < len(points), index, np.arange(len(points))[:, None])
