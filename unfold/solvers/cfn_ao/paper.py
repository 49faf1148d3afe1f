"""CFN-AO as published: Algorithm 1 of Yang and others (2025), with its equation numbers.

There are B problems, M transmitters and L receivers. The paper's loop moves z and then finds the
outliers n. Here a step finds n and then moves z, which is the same sequence, as the first step
has no outliers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.numerics.thresholds import MAD_TO_STD, Number
from unfold.refine.positions.problem import RangeProblem

# The run ends when z changes by less than this share of its length.
TOLERANCE = 1e-4


@dataclass
class State:
    position: Tensor  # (B, D): z
    change: Tensor  # (B, D): of z in the last step
    scale: Tensor  # (B, 1, 1): λ / ζ, infinite until it is first set
    residuals: Tensor  # (B, M, L): s, which is zero where a range is missing
    sizes: Tensor  # (B, M, L): |s|
    distances: Tensor  # (B, stations): from z
    slopes: Tensor  # (B, D, M L): Jᵀ, the gradient of each path's length


def state_at(problem: RangeProblem, position: Tensor, change: Tensor, scale: Tensor) -> State:
    """With the paths (1) through ``position``, and the residuals ``s = d - lengths``."""
    paths = problem.paths(position)
    residuals = problem.ranges.addcmul(problem.valid, paths.lengths, value=-1)
    return State(position, change, scale, residuals, residuals.abs(), paths.distances, paths.slopes)


def start(problem: RangeProblem) -> Tensor:
    """The point (1, 1) of the caller's coordinates. The paper does not give its start."""
    return (1 - problem.centre) / problem.spread


def median_and_deviation(problem: RangeProblem, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """``Med(s)`` and ``Med(|s - Med(s)|)`` of (32), each ``(B, 1, 1)``."""
    middle = problem.median(residuals)
    return middle, problem.median((residuals - middle).abs())


def shrinking_scale(problem: RangeProblem, state: State) -> Tensor:
    """(31) and (32), divided by ζ: the residuals' robust deviation, which may not grow."""
    _, deviation = median_and_deviation(problem, state.residuals)
    return torch.minimum(MAD_TO_STD * deviation, state.scale)


def hard_threshold(residuals: Tensor, level: Tensor) -> Tensor:
    """(28) and (30): the outliers n are the residuals beyond λ. The paper's include λ itself."""
    return torch.where(residuals.abs() > level, residuals, 0)


def majorisation_step(
    problem: RangeProblem, state: State, inliers: Tensor, counted: Tensor, nearest: float
) -> tuple[Tensor, Tensor]:
    """(24) less the present z, as ``(B, D)``, and its denominator ``(B, 1)``.

    With (20) and (22) put in, that difference is ``Jᵀ(s - n) / Σ (2 + P + C)``, where J is the
    Jacobian of the path lengths (1).

    Args:
        problem, state: The geometry at z.
        inliers: ``(B, M, L)``, ``s - n``.
        counted: ``(B, M, L)``, each path's weight in the denominator; one in the paper.
        nearest: The least distance to a station in (22); zero in the paper.
    """
    curvature = counted  # A one-way range has no cross term, and its bound is one.
    if not problem.one_way:
        # For legs a and b, 2 + P + C = 2 + b / a + a / b = (a + b) (1 / a + 1 / b).
        legs = state.distances.clamp_min(nearest)
        curvature = counted * (problem.over_paths(legs) * problem.over_paths(legs.reciprocal()))
    denominator = curvature.flatten(1).sum(1, keepdim=True).clamp_min(1e-20)
    return problem.pull(state.slopes, inliers) / denominator, denominator


def has_stopped(problem: RangeProblem, before: State, after: State) -> Tensor:
    """``(B,)``: the change of z is small beside its distance from the caller's origin."""
    position = before.position + problem.centre / problem.spread
    return after.change.norm(dim=1) <= TOLERANCE * position.norm(dim=1)


def step(
    problem: RangeProblem,
    state: State,
    index: int,
    zeta: Number,
    new_scale: Callable[[RangeProblem, State], Tensor] = shrinking_scale,
    nearest: float = 0.0,
) -> State:
    """One pass of the loop. Classical mode guards the scale, and sets a ``nearest``."""
    scale, inliers = state.scale, state.residuals
    if index > 0:
        scale = new_scale(problem, state)  # (31), (32)
        inliers = state.residuals - hard_threshold(state.residuals, zeta * scale)  # (30)
    change, _ = majorisation_step(problem, state, inliers, problem.valid, nearest)  # (24)
    return state_at(problem, state.position + change, change, scale)
