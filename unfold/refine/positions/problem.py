"""The input, geometry and result that localisation solvers share."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core import checks
from unfold.core.result import Result, result_type
from unfold.errors import InputError
from unfold.numerics.thresholds import ascending, median, middle_of, root

# Stations thinner than about this share of their extent count as a line, or in 3-D as a plane.
FLATNESS = 1e-3
# Ranges fit no position if most of them miss it by more than this share of the stations' spread.
MISFIT = 0.25
# Where the noise is known: by more than this many standard deviations, and this share at least.
MISFIT_DEVIATIONS, LEAST_MISFIT = 6, 0.02
# In units of that spread: no weight or curvature treats a station as nearer than this.
NEAREST = 0.05


class Status(IntEnum):
    """How far a position can be trusted. Where several apply, the highest is given."""

    FINE = 0
    NOT_CONVERGED = 1
    TWO_SIDED = 2
    FITS_NO_POSITION = 3
    TOO_FEW = 4


def first_that_applies(*tests: tuple[Tensor, Status]) -> Tensor:
    """``(B,)``: the status of the first test whose mask holds, and ``FINE`` where none does."""
    status = torch.full_like(tests[0][0], Status.FINE.value, dtype=torch.long)
    for applies, outcome in reversed(tests):
        status = torch.where(applies, outcome.value, status)
    return status


@result_type
class PositionResult(Result):
    """A target's position. It is NaN where ``too_few`` or ``collinear`` is set.

    Attributes:
        position: ``(..., D)``, in the stations' coordinates.
        outliers: Shaped like the ranges; True for those rejected.
        too_few: ``(...)``, there are no more ranges than unknown coordinates.
        collinear: ``(...)``, the stations with a range lie on a line (in 3-D, a plane), so the
            target's mirror image fits as well.
        status: ``(...)``, a :class:`Status`.
        residual_rms: ``(...)``, over the ranges kept.
        alternatives: ``(..., 2, D)``, both positions of a two-sided fix, and NaN for any other.
        covariance: ``(..., D, D)`` with ``refine=True``, from the scatter of the ranges kept. It
            is widened for few ranges, so that its 95 % ellipse holds the truth that often.
        offsets: Shaped like the ranges, what a model that learned a site took off each.
    """

    position: Tensor
    outliers: Tensor
    too_few: Tensor
    collinear: Tensor
    status: Tensor | None = field(default=None, kw_only=True)
    residual_rms: Tensor | None = field(default=None, kw_only=True)
    alternatives: Tensor | None = field(default=None, kw_only=True)
    covariance: Tensor | None = field(default=None, kw_only=True)
    offsets: Tensor | None = field(default=None, kw_only=True)


class Paths(NamedTuple):
    """The paths from every transmitter through a position to every receiver."""

    lengths: Tensor  # (B, M, L)
    distances: Tensor  # (B, stations)
    slopes: Tensor  # (B, D, M L): Jᵀ, the gradient of each length


@dataclass
class RangeProblem:
    """Ranges and stations, measured from the stations' centre in units of their spread.

    One-way ranges have L = 1, and only the M anchors as stations.
    """

    ranges: Tensor  # (B, M, L), zero where missing
    valid: Tensor  # (B, M, L), one or zero
    count: Tensor  # (B,): the number of ranges, or one if there is none
    blanks: Tensor  # (B, M, L), zero or NaN
    middle: Tensor  # (B, 2): where the median of the ranges lies once they are sorted
    stations: Tensor  # (B, M + L, D): the transmitters, then the receivers
    rise: Tensor  # (B, stations): the squared height above a target of known height, else tiny
    start: Tensor  # (B, D), NaN if none is given
    centre: Tensor  # (B, D)
    spread: Tensor  # (B, 1)
    height: Tensor  # (B, 1), or (B, 0) if it is not known
    too_few: Tensor  # (B,)
    collinear: Tensor  # (B,)
    normal: Tensor  # (B, D): the direction in which the stations spread least
    repeats: Tensor  # (B,): one-way ranges to an anchor that already has one
    noise: Tensor  # (B,): the standard deviation of a range, zero if it is not known

    @property
    def one_way(self) -> bool:
        """Whether ranges go from an anchor to the target and no further."""
        return self.stations.shape[1] == self.ranges.shape[1]

    def paths(self, position: Tensor) -> Paths:
        """(1) at ``position`` ``(B, D)``."""
        offsets, distances = self._legs(position)
        slopes = self.over_paths(offsets / distances.unsqueeze(1)).flatten(2)
        return Paths(self.over_paths(distances), distances, slopes)

    def _legs(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """From each station to ``position``: the vector ``(B, D, stations)`` and the distance."""
        offsets = position.unsqueeze(2) - self.stations.mT
        squares = self.rise
        for axis in offsets.unbind(1):  # Summing over so short an axis is several times slower.
            squares = squares.addcmul(axis, axis)
        return offsets, squares.sqrt()

    def over_paths(self, values: Tensor) -> Tensor:
        """``(B, ..., M, L)``: a value per station, added over the two ends of each path."""
        if self.one_way:
            return values.unsqueeze(-1)
        out, back = values.unsqueeze(-1).split_with_sizes(self.ranges.shape[1:], -2)
        return out + back.mT

    def per_station(self, values: Tensor) -> Tensor:
        """``(B, stations)``: a value per path, added over each station's paths."""
        return values[..., 0] if self.one_way else torch.cat([values.sum(2), values.sum(1)], 1)

    def pull(self, slopes: Tensor, residuals: Tensor) -> Tensor:
        """``(B, D)``: ``Jᵀ residuals``, for the ``slopes`` Jᵀ of some :class:`Paths`."""
        return (slopes * residuals.flatten(1).unsqueeze(1)).sum(2)

    def stiffness(self, slopes: Tensor, weights: Tensor) -> Tensor:
        """``(B, D, D)``: ``Jᵀ diag(weights) J``."""
        return (slopes * weights.flatten(1).unsqueeze(1)).bmm(slopes.mT)

    def median(self, values: Tensor) -> Tensor:
        """``(B, 1, 1)``: the median over the ranges that are there."""
        return median((values + self.blanks).flatten(1), self.middle).unsqueeze(2)

    def residuals(self, position: Tensor) -> Tensor:
        """``(B, M, L)``: how much longer each range is than its path, and zero if it is missing."""
        return self.valid * (self.ranges - self.over_paths(self._legs(position)[1]))

    def outside(self, position: Tensor) -> Tensor:
        """A position in the caller's coordinates."""
        return torch.cat([self.centre + self.spread * position, self.height], 1)

    def inside(self, position: Tensor) -> Tensor:
        """The inverse of :meth:`outside`. NaN becomes the centre."""
        return (
            (position.detach()[:, : self.centre.shape[1]] - self.centre) / self.spread
        ).nan_to_num()

    def fits_nothing(self, position: Tensor) -> Tensor:
        """``(B,)``: at most a third of the ranges, or only D of them, agree with ``position``."""
        return self._mostly_miss(self.residuals(position).detach())

    def _mostly_miss(self, residuals: Tensor) -> Tensor:
        misses = ascending((residuals.abs() + self.blanks).flatten(1))
        needed = (self.count / 3).long().clamp_min(self.centre.shape[1])
        limit = (MISFIT_DEVIATIONS * self.noise).clamp_min(LEAST_MISFIT)
        limit = torch.where(self.noise > 0, limit, MISFIT)
        return misses.gather(1, needed.clamp_max(misses.shape[1] - 1)[:, None])[:, 0] > limit

    def result(self, position: Tensor, outliers: Tensor) -> PositionResult:
        """Back in the caller's coordinates and shapes."""
        solvable = ~(self.too_few | self.collinear)
        outliers = outliers & (self.valid > 0) & solvable[:, None, None]
        kept, residuals = self.valid * ~outliers, self.residuals(position).detach()
        squares = (kept * residuals.square()).sum((1, 2))
        rms = (squares / kept.sum((1, 2)).clamp_min(1)).sqrt() * self.spread[:, 0]
        status = first_that_applies(
            (self.too_few, Status.TOO_FEW),
            (self._mostly_miss(residuals), Status.FITS_NO_POSITION),
            (self.collinear, Status.TWO_SIDED),
        )
        return PositionResult(
            torch.where(solvable[:, None], self.outside(position), torch.nan),
            outliers[..., 0] if self.one_way else outliers,
            self.too_few,
            self.collinear,
            status=status,
            residual_rms=torch.where(solvable, rms.detach(), torch.nan),
            converged=solvable,
        )


def range_problem(
    ranges: Any,
    transmitters: Any,
    receivers: Any,
    height: Any,
    start: Any,
    device: torch.device,
    noise_std: Any = None,
) -> tuple[RangeProblem, tuple[int, ...]]:
    """Check a call's input. Returns the problem and the batch axes."""
    ranges = checks.real("ranges", ranges, device)
    checks.require(
        ~ranges.isinf(), "ranges contains infinite values; mark a missing range with NaN"
    )
    groups = {"transmitters": checks.real("transmitters", transmitters, device)}
    checks.batch_shape("transmitters", groups["transmitters"], stations=None, coordinates=None)
    sizes, size = {"anchors": groups["transmitters"].shape[-2]}, groups["transmitters"].shape[-1]
    if size not in (2, 3):
        raise InputError(f"stations need 2 or 3 coordinates along their last axis, got {size}")
    if receivers is not None:
        groups["receivers"] = checks.real("receivers", receivers, device)
        checks.batch_shape("receivers", groups["receivers"], stations=None, coordinates=size)
        sizes = {name: group.shape[-2] for name, group in groups.items()}
    shape = checks.batch_shape("ranges", ranges, **sizes)
    double = any(value.dtype == torch.float64 for value in (ranges, *groups.values()))
    ranges = ranges.to(torch.float64 if double else torch.float32)
    ranges = ranges.reshape(-1, groups["transmitters"].shape[-2], sizes.get("receivers", 1))

    def per_problem(name: str, value: Tensor, *last: int) -> Tensor:
        return checks.broadcast(name, value.to(ranges.dtype), (*shape, *last)).reshape(-1, *last)

    stations = torch.cat([per_problem(n, g, *g.shape[-2:]) for n, g in groups.items()], 1)
    valid = ~ranges.isnan()
    has_range = valid[..., 0] if receivers is None else torch.cat([valid.any(2), valid.any(1)], 1)
    used = has_range[..., None]
    stations = checks.finite(
        "the position of a station with a range", torch.where(used, stations, 0)
    )
    heights, rise = stations[:, 0, :0], torch.zeros_like(stations[..., 0])
    if height is not None:
        if size != 3:
            raise InputError("height needs stations with three coordinates; omit it in the plane")
        height = checks.finite("height", checks.real("height", height, device))
        heights = per_problem("height", height[..., None], 1)
        stations, rise = stations[..., :2], stations[..., 2] - heights

    share = used / used.sum(1, keepdim=True).clamp_min(1).to(ranges.dtype)
    centre = (share * stations).sum(1)
    stations = (stations - centre[:, None]) * used
    spread = root((share * stations.square()).sum((1, 2)))[:, None].clamp_min(1e-12)
    stations = stations / spread[..., None]
    first = torch.full_like(centre, torch.nan)
    if start is not None:
        given = checks.finite("start", checks.real("start", start, device))
        checks.batch_shape("start", given, coordinates=size)
        first = (per_problem("start", given, size)[:, : centre.shape[1]] - centre) / spread
    noise = torch.zeros_like(spread[:, 0])
    if noise_std is not None:
        given = checks.finite("noise_std", checks.real("noise_std", noise_std, device))
        checks.require(given >= 0, "noise_std must not be negative")
        noise = (per_problem("noise_std", given[..., None], 1) / spread)[:, 0]
    count = valid.sum((1, 2))
    too_few = count <= centre.shape[1]
    normal = _thinnest_direction((share * stations).mT @ stations)
    thinnest = (share * (stations @ normal[..., None]).square()).sum((1, 2))
    rise = rise / spread
    problem = RangeProblem(
        ranges=ranges.nan_to_num() / spread[..., None],
        valid=valid.to(ranges.dtype),
        count=count.clamp_min(1).to(ranges.dtype),
        blanks=ranges.detach() * 0,
        middle=middle_of(count[:, None]),
        stations=stations.mT.contiguous().mT,  # Operations are quick along the longer axis.
        rise=rise.square() + 1e-16,
        start=first,
        centre=centre,
        spread=spread,
        height=heights,
        too_few=too_few,
        collinear=(thinnest < FLATNESS**2) & ~too_few,
        normal=normal,
        repeats=_repeats(stations, rise, has_range)
        if receivers is None
        else torch.zeros_like(count),
        noise=noise,
    )
    return problem, shape


def place_keys(stations: Tensor, rise: Tensor) -> Tensor:
    """``(B, stations)``: numbers that are equal for stations at one place."""
    # No surveyed coordinates are in the ratio of powers of π.
    keys = rise
    for axis in stations.unbind(2):
        keys = keys / math.pi + axis
    return keys


def _repeats(stations: Tensor, rise: Tensor, used: Tensor) -> Tensor:
    """``(B,)``: how many stations lie where another does."""
    keys = torch.where(used, place_keys(stations, rise), torch.nan)
    return (ascending(keys.detach()).diff(dim=1) == 0).sum(1)


def _thinnest_direction(scatter: Tensor) -> Tensor:
    """The last eigenvector, by powers of the inverse: batched ``eigh`` is fragile on CUDA."""
    identity = torch.eye(scatter.shape[1], dtype=scatter.dtype, device=scatter.device)
    powers = torch.linalg.inv_ex(scatter.detach() + 1e-5 * identity).inverse
    for _ in range(4):
        powers = powers / powers.abs().amax((1, 2), keepdim=True)
        powers = powers @ powers
    column = powers.diagonal(dim1=1, dim2=2).argmax(1)[:, None, None]
    return normalize(powers.take_along_dim(column, 2)[..., 0])
