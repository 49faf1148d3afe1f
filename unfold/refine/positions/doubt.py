"""Whether a first fit leaves any room for another position."""

import torch
from torch import Tensor

from unfold.refine.positions.judging import PLENTY
from unfold.refine.positions.problem import PositionResult, RangeProblem
from unfold.refine.positions.status import SURVEY

# A sure fit keeps this share of the ranges.
MOST = 0.75
# Its stations are this many times thicker than its noise, which many ranges average away, and than
# the error of their survey, which they do not.
THICKER, THICKER_THAN_SURVEY = 4, 10
# One more step of least squares would remove less than this share of its squared residuals.
UNSETTLED = 0.5


def in_doubt(problem: RangeProblem, result: PositionResult) -> Tensor:
    """``(B,)``: false where many ranges agree, on a minimum that has no mirror image.

    Ranges can agree on two positions only if their stations are flat beside the noise. Few ranges
    can also agree by chance, once some are dropped.
    """
    position = problem.inside(result.position)
    kept, paths = problem.valid * ~result.outliers.view_as(problem.valid), problem.paths(position)
    count, residuals = kept.sum((1, 2)), kept * (problem.ranges - paths.lengths)
    has_plenty = count - position.shape[1] - problem.repeats >= PLENTY
    keeps_most = count >= MOST * problem.valid.sum((1, 2))

    squares, pull = residuals.square().sum((1, 2)), problem.pull(paths.slopes, residuals)
    step = torch.linalg.solve_ex(problem.stiffness(paths.slopes, kept), pull).result
    is_settled = (step * pull).sum(1) < UNSETTLED * squares

    length = (kept * paths.lengths).sum((1, 2)) / count
    least = torch.maximum(THICKER * (squares / count).sqrt(), THICKER_THAN_SURVEY * SURVEY * length)
    is_thick = _thickness(problem, kept) > least
    return ~(has_plenty & keeps_most & is_settled & is_thick & result.converged)


def _thickness(problem: RangeProblem, kept: Tensor) -> Tensor:
    """``(B,)``: a lower bound on the RMS extent of the ranges' stations, in any direction."""
    links = problem.per_station(kept)[..., None]
    shares = links / links.sum(1, keepdim=True)
    stations = problem.stations - (shares * problem.stations).sum(1, keepdim=True)
    inverse = torch.linalg.inv_ex((shares * stations).mT @ stations).inverse
    return inverse.diagonal(dim1=1, dim2=2).abs().sum(1).rsqrt()
