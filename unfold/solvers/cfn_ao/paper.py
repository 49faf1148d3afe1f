"""CFN-AO as published: Algorithm 1 of Yang and others (2025), with its equation numbers.

There are B problems, M transmitters and L receivers. The paper's loop moves z and then finds the
outliers n. Here a step finds n and then moves z, which is the same sequence, as the first step
has no outliers. The paper has one ζ for ``zeta_long`` and ``zeta_short``, a ``relaxation`` of one
and no ``momentum``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.constants import Layer, active
from unfold.numerics.thresholds import MAD_TO_STD, Number
from unfold.refine.positions.problem import Misfit, Paths, RangeProblem

# The run ends when z changes by less than this share of its length.
TOLERANCE = 1e-4


@dataclass
class State:
    position: Tensor  # (B, D): z
    velocity: Tensor  # (B, D): the last change of z
    scale: Tensor  # (B, 1, 1): λ / ζ, infinite until it is first set

    def misfit(self, problem: RangeProblem) -> Misfit:
        """The paths (1) and the residuals s at z. Without gradients, all who ask share one."""
        if torch.is_grad_enabled():
            return Misfit(problem, self.position)
        known = getattr(self, "_misfit", None)
        if known is None or known.problem is not problem:
            known = self._misfit = Misfit(problem, self.position)
        return known


def start(problem: RangeProblem, nearness: Number) -> Tensor:
    """The point (1, 1) of the caller's coordinates. The paper does not give its start."""
    return (1 - problem.centre) / problem.spread


def median_and_deviation(problem: RangeProblem, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """``Med(s)`` and ``Med(|s - Med(s)|)`` of (32), each ``(B, 1, 1)``."""
    middle = problem.median(residuals)
    return middle, problem.median((residuals - middle).abs())


def shrinking_scale(problem: RangeProblem, misfit: Misfit, old: Tensor, layer: Layer) -> Tensor:
    """(31) and (32), divided by ζ: the residuals' robust deviation, which may not grow."""
    _, deviation = median_and_deviation(problem, misfit.residuals)
    return torch.minimum(MAD_TO_STD * deviation, old)


def hard_threshold(residuals: Tensor, level: Tensor) -> Tensor:
    """(28) and (30): the outliers n are the residuals beyond λ, and zero elsewhere."""
    return torch.where(residuals.abs() > level, residuals, 0)


def majorisation_step(
    problem: RangeProblem, paths: Paths, inliers: Tensor, counted: Tensor, nearest: float
) -> tuple[Tensor, Tensor]:
    """(24) less the present z, as ``(B, D)``, and its denominator ``(B, 1)``.

    With (20) and (22) put in, that difference is ``Jᵀ(s - n) / Σ (2 + P + C)``, where J is the
    Jacobian of the path lengths (1).

    Args:
        problem, paths: The geometry at z.
        inliers: ``(B, M, L)``, ``s - n``.
        counted: ``(B, M, L)``, each path's weight in the denominator; one in the paper.
        nearest: The least distance to a station in (22); zero in the paper.
    """
    curvature = counted  # A one-way range has no cross term, and its bound is one.
    if not problem.one_way:
        # For legs a and b, 2 + P + C = 2 + b / a + a / b = (a + b) (1 / a + 1 / b).
        legs = paths.distances.clamp_min(nearest)
        curvature = counted * (problem.over_paths(legs) * problem.over_paths(legs.reciprocal()))
    denominator = curvature.flatten(1).sum(1, keepdim=True).clamp_min(1e-20)
    return problem.pull(paths, inliers) / denominator, denominator


def has_stopped(problem: RangeProblem, before: State, after: State, index: int) -> Tensor:
    """``(B,)``: the change of z is small beside its distance from the caller's origin."""
    position = before.position + problem.centre / problem.spread
    return after.velocity.norm(dim=1) <= TOLERANCE * position.norm(dim=1)


@dataclass(frozen=True)
class Algorithm:
    """The iteration, with the parts that the form chose.

    Attributes:
        start: Gives the first z, as :func:`start` does.
        first_cut: The first step that has outliers; step 1 in the paper.
        scale: Gives λ / ζ, as :func:`shrinking_scale` does.
        weights: Gives ``1 - n / s`` from the residuals and λ, with n from :func:`hard_threshold`.
        move: Gives the change of z, from :func:`majorisation_step`.
        has_stopped: As :func:`has_stopped`.
    """

    start: Callable[[RangeProblem, Number], Tensor]
    first_cut: int
    scale: Callable[[RangeProblem, Misfit, Tensor, Layer], Tensor]
    weights: Callable[[Misfit, Tensor, Layer], Tensor]
    move: Callable[[RangeProblem, Misfit, Tensor, Layer], Tensor]
    has_stopped: Callable[[RangeProblem, State, State, int], Tensor]

    def step(self, problem: RangeProblem, state: State, layer: Layer) -> State:
        """One pass of the loop."""
        misfit = state.misfit(problem)  # (1), and s
        scale, weights = state.scale, problem.valid
        if layer.index >= self.first_cut:
            scale, weights = self.cut(problem, misfit, scale, layer)
        velocity = self.move(problem, misfit, weights, layer) * layer.relaxation  # (24)
        if active(layer.momentum):
            velocity = velocity + layer.momentum * state.velocity
        return State(state.position + velocity, velocity, scale)

    def cut(
        self, problem: RangeProblem, misfit: Misfit, scale: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        """The new scale, and weights that are zero for outliers and for missing ranges."""
        scale = self.scale(problem, misfit, scale, layer)  # (31), (32)
        level = scale * layer.zeta_long  # λ
        if isinstance(layer.zeta_long, Tensor) or active(layer.zeta_short - layer.zeta_long):
            level = torch.where(misfit.residuals > 0, level, scale * layer.zeta_short)
        return scale, problem.valid * self.weights(misfit, level, layer)  # (30)

    def objective(self, problem: RangeProblem, state: State, layer: Layer) -> Tensor:
        """(10), in the square of the ranges' unit."""
        misfit = state.misfit(problem)
        scale = self.scale(problem, misfit, state.scale, layer)
        capped = misfit.residuals.clamp(-layer.zeta_short * scale, layer.zeta_long * scale)
        return capped.square().sum((1, 2)) * problem.spread[:, 0].square()
