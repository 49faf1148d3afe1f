"""How far a position can be trusted, given the other places where the target could be."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.refine.positions.judging import LEAD, Verdict, judge
from unfold.refine.positions.problem import PositionResult, RangeProblem, Status, first_that_applies
from unfold.refine.positions.starts import Candidates, mirrored, side

# As a share of the ranges: no survey of the stations is trusted to rule out a closer fit than this.
SURVEY = 0.003
# A second position is plausible if its noise is within this factor of the first one's.
NOISIER = 3
# In nats: two positions are separate minima if the cost between them is higher by this.
RIDGE = 1
# In units of the stations' spread: a position this near their line or plane has no other side.
ON_THE_PLANE = 0.02
# In the same unit: three spheres meet if a position misses none of them by more than this.
MEETING = 0.01
# In nats: a position that trails another candidate by this is in the wrong minimum.
FAR_BEHIND = 10 * LEAD


def with_status(
    problem: RangeProblem, result: PositionResult, found: Candidates | None
) -> PositionResult:
    """Add to the result's status what the loop says, and the candidates ``found`` if any."""
    assert result.status is not None
    unfinished = first_that_applies((~result.converged, Status.NOT_CONVERGED))
    if found is None:
        return replace(result, status=torch.maximum(result.status, unfinished))

    best, least_cost = found.best()
    unsolved = problem.too_few | problem.collinear
    position = torch.where(unsolved[:, None], best, problem.inside(result.position))
    verdict = judge(problem, position)
    opposite = side(problem, found.positions) * side(problem, position)[:, None] < 0
    other, other_cost = found.best(opposite)
    other = torch.where(unsolved[:, None], mirrored(problem, position), other)
    two_sided = _fits_as_well(problem, position, verdict, other, other_cost, least_cost)
    wrong_minimum = (least_cost + FAR_BEHIND < verdict.cost) & (
        least_cost + LEAD < found.costs[:, 0]
    )

    status = first_that_applies(
        (problem.collinear & problem.fits_nothing(position), Status.FITS_NO_POSITION),
        (problem.collinear, Status.TWO_SIDED),
        (_three_spheres_meet(problem, position), Status.TWO_SIDED),
        (problem.too_few, Status.TOO_FEW),
        (result.status == Status.FITS_NO_POSITION.value, Status.FITS_NO_POSITION),
        (two_sided, Status.TWO_SIDED),
        (wrong_minimum | ~result.converged, Status.NOT_CONVERGED),
    )
    pair = torch.stack([problem.outside(position), problem.outside(other)], 1)
    shown = (status == Status.TWO_SIDED.value)[:, None, None]
    return replace(result, status=status, alternatives=torch.where(shown, pair, torch.nan))


def _fits_as_well(
    problem: RangeProblem,
    position: Tensor,
    verdict: Verdict,
    other: Tensor,
    other_cost: Tensor,
    least_cost: Tensor,
) -> Tensor:
    """``(B,)``: ``other`` is a separate minimum, and the ranges do not rule it out."""
    between = judge(problem, (position + other) / 2).cost
    is_separate = between > torch.maximum(verdict.cost, other_cost) + RIDGE
    is_off_the_plane = side(problem, position).abs() > ON_THE_PLANE
    second = judge(problem, other)
    is_plausible = second.noise < NOISIER * verdict.noise.clamp_min(SURVEY)
    is_close_in_cost = is_plausible & (other_cost < least_cost + LEAD)
    is_within_the_survey = (second.noise < SURVEY) & (second.freedom >= verdict.freedom)
    return is_separate & is_off_the_plane & (is_close_in_cost | is_within_the_survey)


def _three_spheres_meet(problem: RangeProblem, position: Tensor) -> Tensor:
    """``(B,)``: three one-way ranges in space give two points, and a height would settle which."""
    three_spheres = problem.too_few & (problem.valid.sum((1, 2)) == 3) & problem.one_way
    return three_spheres & (problem.residuals(position).abs().amax((1, 2)) < MEETING)
