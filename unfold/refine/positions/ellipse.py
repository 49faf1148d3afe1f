"""The covariance of a position, and whether its ellipse holds a point."""

import numpy as np
import torch
from scipy.special import chdtri, fdtri
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import schur
from unfold.numerics.tracing import table
from unfold.refine.positions.judging import RESOLUTION
from unfold.refine.positions.problem import PositionResult, RangeProblem, place_keys

# In standard deviations, for many ranges: a rejected one this far out counts half as noise.
DOUBT = 3.5
# The 95 % points of χ² with two and three degrees of freedom.
ELLIPSE, ELLIPSOID = 5.991, 7.815


def covariance(problem: RangeProblem, result: PositionResult) -> Tensor:
    """``σ² (JᵀJ)⁻¹`` over the paths kept, widened because σ is itself an estimate.

    Ranges to one anchor share its path and so its bias, which repeating does not average away.
    They count as one measurement, their mean. A known height has zero variance.
    """
    position, axes = problem.inside(result.position), problem.centre.shape[1]
    paths = _path_numbers(problem)

    def on_its_path(values: Tensor) -> Tensor:
        totals = torch.zeros_like(paths, dtype=values.dtype).scatter_add(
            1, paths, values.flatten(1)
        )
        return totals.gather(1, paths).view_as(values)

    def shares(ranges: Tensor) -> Tensor:
        """Each range's share of its path."""
        return ranges / on_its_path(ranges).clamp_min(1)

    kept = problem.valid * ~result.outliers.view_as(problem.valid)
    has_spare = shares(kept).sum((1, 2)).round() > axes
    kept = torch.where(has_spare[:, None, None], kept, problem.valid)
    repeats = on_its_path(kept)
    share, rejected = shares(kept), shares(problem.valid) * (repeats == 0)
    freedom = (share.sum((1, 2)).round() - axes).clamp_min(1)
    squares = on_its_path((share + rejected) * problem.residuals(position)).square()
    variance = _variance(squares, share, rejected, freedom)
    variance = variance * table(_widening, axes, kept[0].numel(), like=kept)[freedom.long() - 1]
    unsolved = result.position[:, 0].isnan()
    variance = torch.where(unsolved, torch.nan, variance * problem.spread[:, 0] ** 2)

    # The fit weighs a path by its number of ranges, and that weight enters the variance squared.
    geometry = problem.paths(position)
    inverse = schur.inverse(problem.stiffness(geometry.slopes, kept))
    unit = inverse + inverse @ problem.stiffness(geometry.slopes, kept * (repeats - 1)) @ inverse
    known_axes = problem.height.shape[1]
    return pad(variance[:, None, None] * unit, (0, known_axes, 0, known_axes))


def _path_numbers(problem: RangeProblem) -> Tensor:
    """``(B, M L)``: a number below ``M L`` for each range, the same for those to one anchor."""
    valid = problem.valid.flatten(1)
    if not problem.one_way:
        return torch.arange(valid.shape[1], device=valid.device).expand_as(valid)
    keys = torch.where(valid > 0, place_keys(problem.stations, problem.rise), torch.inf)
    return torch.searchsorted(keys.sort(1).values, keys)


def _variance(squares: Tensor, kept: Tensor, rejected: Tensor, freedom: Tensor) -> Tensor:
    """``(B,)``: the variance of one path, from the ``squares`` of the residuals.

    A path that was only just rejected may be noise, which the others then understate. The fewer
    they are, the further out such a path may lie.
    """
    total = (kept * squares).sum((1, 2))
    deviations = DOUBT * (1 + 3 / freedom)
    doubtful = (total / freedom * deviations**2 + RESOLUTION**2)[:, None, None]
    doubt = rejected / (1 + (squares / doubtful).square())
    return (total + (doubt * squares).sum((1, 2))) / (freedom + doubt.sum((1, 2)))


def _widening(axes: int, most: int) -> np.ndarray:
    """The 95 % point of F over that of χ², for 1 to ``most`` degrees of freedom."""
    return axes * fdtri(axes, np.arange(1, most + 1), 0.95) / chdtri(axes, 0.05)


def in_ellipse(errors: Tensor, covariance: Tensor) -> Tensor:
    """Whether ``errors`` ``(..., D)`` lie in the 95 % ellipse of ``covariance`` ``(..., D, D)``."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    # A known height has no variance and no error.
    fixed = (variances == 0).to(variances.dtype)
    scaled = torch.linalg.solve_ex(covariance + fixed.diag_embed(), errors).result
    limit = torch.where((variances > 0).sum(-1) == 3, ELLIPSOID, ELLIPSE)
    return (scaled * errors * (1 - fixed)).sum(-1) <= limit
