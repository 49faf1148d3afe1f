"""The noise that many fixes of one log show together.

One fix with a few ranges cannot tell loud noise from blocked paths, but a log can. Leaving out each
fix's worst ranges hardly lowers the residuals of noise, and lowers those of blocked paths a lot.
Where a fix has so many blocked paths that none stands out, they show in another way: a robust
position then predicts a range that it has not seen far better than least squares does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from unfold.refine.gauss_newton import minimise
from unfold.refine.positions.judging import judge
from unfold.refine.positions.position_fit import Fit, OffsetModel
from unfold.refine.positions.problem import RangeProblem
from unfold.refine.positions.refinement import NEWTON_STEPS, TOLERANCE, least_squares, plain_fit
from unfold.refine.positions.starts import scout

# Errors are plain noise if this share of the fixes shows at most this many times the robust level.
MOST, EXCESS = 0.75, 1.7


class Scatter(NamedTuple):
    """For each of B fixes: how well ranges and position agree, in the unit of the ranges."""

    squares: np.ndarray  # the squared residuals of least squares on all ranges
    freedom: np.ndarray  # the ranges less the unknowns
    kept_squares: np.ndarray  # the same two for the ranges that the robust cost keeps
    kept_freedom: np.ndarray
    excess: np.ndarray  # the mean residual of least squares
    spread: np.ndarray  # the RMS distance of the stations from their centre

    def plain_level(self, share: float = 0.5) -> float:
        """The :func:`level` of all ranges."""
        return level(self.squares, self.freedom, share)

    def robust_level(self) -> float:
        """The standard deviation of the ranges that are not outliers."""
        return level(self.kept_squares, self.kept_freedom)

    def is_plain_noise(self) -> bool:
        """Whether most fixes have no range that stands out from the robust level."""
        return self.plain_level(MOST) <= EXCESS * self.robust_level()


def scatter(problem: RangeProblem) -> Scatter:
    """Fit each problem twice. Those without a range to spare are left out."""
    start = scout(problem, torch.zeros_like(problem.centre)).best()[0]
    robust, _ = least_squares(problem, start)
    plain, _ = plain_fit(problem, robust)
    columns, spread = [], problem.spread[:, 0]
    for position, kept in ((plain, problem.valid), (robust, judge(problem, robust).kept)):
        squares = (kept * problem.residuals(position).square()).sum((1, 2))
        columns += [squares * spread.square(), kept.sum((1, 2)) - position.shape[1]]
    columns += [problem.residuals(plain).sum((1, 2)) / problem.valid.sum((1, 2)) * spread, spread]
    return Scatter(*(column[~problem.too_few].cpu().numpy() for column in columns))


def rough_level(problem: RangeProblem) -> np.ndarray:
    """Each fix's robust noise from the closed-form solutions alone, which is quick."""
    start = scout(problem, torch.zeros_like(problem.centre)).best()[0]
    kept = judge(problem, start).kept
    squares = (kept * problem.residuals(start).square()).sum((1, 2)) / kept.sum((1, 2))
    return (squares.sqrt() * problem.spread[:, 0])[~problem.too_few].cpu().numpy()


def with_own_offsets(problem: RangeProblem) -> np.ndarray:
    """``(3, B)``: each fix's offset, squares and freedom, if its ranges may share any offset.

    Fixes that then have no path to spare are left out.
    """
    model, spread = OffsetModel(), problem.spread[:, 0]
    start = Fit(**vars(problem), position=torch.zeros_like(problem.centre), kept=problem.valid)
    fit, _ = minimise(model, start, TOLERANCE, NEWTON_STEPS)
    freedom = problem.count - fit.position.shape[1] - 1
    columns = torch.stack([model.offset(fit) * spread, model.squares(fit) * spread**2, freedom])
    return columns[:, freedom > problem.repeats].cpu().numpy()


def held_out_misses(problem: RangeProblem, held_out: Tensor, robust: Tensor) -> np.ndarray:
    """``(2, B)``: how far a ``robust`` position, and least squares, miss the ranges ``held_out``.

    Args:
        problem: With all ranges.
        held_out: ``(B, M, L)``, one for those that neither position has seen.
        robust: ``(B, D)``, in the caller's coordinates. Those that are NaN are left out.
    """
    position = problem.inside(robust)
    plain, _ = plain_fit(replace(problem, valid=problem.valid - held_out), position)
    shares = held_out / held_out.sum((1, 2), keepdim=True).clamp_min(1)
    misses = torch.stack([(shares * problem.residuals(p)).sum((1, 2)) for p in (position, plain)])
    return (misses.abs() * problem.spread[:, 0])[:, robust[:, 0].isfinite()].cpu().numpy()


def level(squares: np.ndarray, freedom: np.ndarray, share: float = 0.5) -> float:
    """The standard deviation of Gaussian noise that would give this quantile of ``squares``."""
    if not len(squares):
        return np.inf
    return float(np.sqrt(np.quantile(squares / chdtri(freedom, 1 - share), share)))
