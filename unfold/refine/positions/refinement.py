"""Least squares on the ranges that the robust cost keeps."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.numerics.tracing import is_tracing
from unfold.refine.components import add_and_drop
from unfold.refine.gauss_newton import minimise
from unfold.refine.positions.judging import LEAD, judge
from unfold.refine.positions.position_fit import Fit, PositionModel
from unfold.refine.positions.problem import PositionResult, RangeProblem
from unfold.refine.positions.starts import Candidates

# How often the outliers are chosen, and the most steps after each choice.
ROUNDS, NEWTON_STEPS = 2, 60
# A fit ends when a step lowers the squares by less than this share.
TOLERANCE = 1e-5
# In nats: costs this close are equal, and the iteration's own position is preferred.
TIE = 1e-3
# With this many ranges a robust fit is as good as least squares, and its weights make it better.
MANY_RANGES = 24
# In standard deviations: where the noise is known, residuals up to this are taken for it.
WITHIN_NOISE = 3.2


@dataclass
class Search(Fit):
    settled: Tensor  # (B,): whether the last descent settled


def least_squares(problem: RangeProblem, position: Tensor) -> tuple[Tensor, Tensor]:
    """The position that best fits the ranges that the robust cost keeps, and whether it settled."""
    start = Search(
        **vars(problem),
        position=position,
        kept=torch.zeros_like(problem.valid),
        settled=torch.zeros_like(problem.too_few),
    )
    search, _ = add_and_drop(start, rounds=[[_choose_ranges]] * ROUNDS)
    return search.position, search.settled


def plain_fit(problem: RangeProblem, position: Tensor) -> tuple[Tensor, Tensor]:
    """The position that best fits all ranges, from ``position``, and whether it settled."""
    start = Fit(**vars(problem), position=position, kept=problem.valid)
    fit, settled = minimise(PositionModel(), start, TOLERANCE, NEWTON_STEPS)
    return fit.position, settled


def _choose_ranges(search: Search) -> tuple[Search, Tensor]:
    """Keep the ranges that the robust cost keeps at the present position, and fit those."""
    kept = judge(search, search.position).kept
    fit, settled = minimise(PositionModel(), replace(search, kept=kept), TOLERANCE, NEWTON_STEPS)
    changed = (kept != search.kept).flatten(1).any(1)
    return replace(search, position=fit.position, kept=kept, settled=settled), changed


def refit(problem: RangeProblem, result: PositionResult, found: Candidates) -> PositionResult:
    """Replace the position by least squares wherever the ranges kept are clean and few.

    Where the noise is known, they are also clean if they lie within it, and all are kept if all do.
    """
    own = problem.inside(result.position)
    best, cost = found.best()
    is_better = cost < found.costs[:, 0] - TIE
    start = torch.where(is_better[:, None], best, found.positions[:, 0])
    fitted, settled = least_squares(problem, start)

    at_fitted, at_own = judge(problem, fitted), judge(problem, own)
    has_many = problem.valid.sum((1, 2)) >= MANY_RANGES
    own_is_as_good = has_many & (at_own.cost < at_fitted.cost + LEAD)
    replaced, kept = at_fitted.clean & ~own_is_as_good, at_fitted.kept
    if is_tracing() or problem.noise.any():
        plain, plain_settled = plain_fit(problem, fitted)
        all_fit = _is_within_noise(problem, plain, problem.valid)
        replaced = replaced | all_fit | (_is_within_noise(problem, fitted, kept) & ~own_is_as_good)
        fitted = torch.where(all_fit[:, None], plain, fitted)
        settled = torch.where(all_fit, plain_settled, settled)
        kept = torch.where(all_fit[:, None, None], problem.valid, kept)
    kept = torch.where(replaced[:, None, None], kept, at_own.kept)
    fresh = problem.result(torch.where(replaced[:, None], fitted, own), kept == 0)
    return replace(
        fresh,
        iterations=result.iterations,
        objective=result.objective,
        converged=fresh.converged & torch.where(replaced, settled, result.converged),
    )


def _is_within_noise(problem: RangeProblem, position: Tensor, kept: Tensor) -> Tensor:
    """``(B,)``: no residual that is ``kept`` stands out. The fit itself has shrunk them all."""
    count = kept.sum((1, 2)).clamp_min(1)
    deviation = problem.noise * (1 - position.shape[1] / count).clamp_min(0).sqrt()
    return (kept * problem.residuals(position)).abs().amax((1, 2)) < WITHIN_NOISE * deviation
