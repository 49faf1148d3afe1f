"""Localisation by ℓp norms and by a balancing parameter: (3) to (7) of the CFN-AO paper."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.refine.gauss_newton import Dense
from unfold.refine.positions.problem import Paths, PositionResult, RangeProblem, range_problem
from unfold.refine.positions.starts import closed_form
from unfold.solvers.cfn_ao.restart import run_once

# In units of the stations' spread: the longest step, and the step that ends a run.
REACH, TOLERANCE = 0.5, 5e-6
# The damping as a share of the mean curvature, from the stations' centre and from the closed form.
FAR_DAMPING, NEAR_DAMPING = 0.05, 1e-4


@dataclass
class State:
    position: Tensor  # (B, D)


class LpLocalisation(Baseline[RangeProblem, State, PositionResult]):
    """Minimise ``Σ |residual|^p`` by reweighted Gauss-Newton steps from the stations' centre.

    Args:
        p: 2 is least squares and 1 least absolute deviations. The paper's rival uses 1.5.
        closed_form: Start at the solution of the squared ranges, as a far target needs.
    """

    unfoldable = False

    def __init__(self, p: float = 2.0, *, closed_form: bool = False, **options: Any) -> None:
        super().__init__(**options)
        if not 0 < p <= 2:
            raise InputError(f"p must be above 0 and at most 2, got {p}")
        self.p, self.closed_form = p, closed_form

    def forward(
        self,
        ranges: Any,
        transmitters: Any,
        receivers: Any = None,
        *,
        height: Any = None,
        start: Any = None,
        history: bool = False,
    ) -> PositionResult:
        """As :class:`unfold.CFNAO`."""
        return self.solve(
            *range_problem(ranges, transmitters, receivers, height, start, self.device), history
        )

    def init(self, problem: RangeProblem) -> State:
        """The start given, else the centre or the closed-form solution."""
        usual = closed_form(problem) if self.closed_form else 0.0
        return State(torch.where(problem.start.isnan(), usual, problem.start))

    def step(self, problem: RangeProblem, state: State, layer: Layer) -> State:
        """A lightly damped step, no longer than half the stations' spread."""
        paths = problem.paths(state.position)
        pull, stiffness = self._system(problem, paths, problem.ranges - paths.lengths)
        share = NEAR_DAMPING if self.closed_form else FAR_DAMPING
        damping = share * stiffness.diagonal(dim1=1, dim2=2).mean(1, keepdim=True) + 1e-12
        step = Dense(stiffness, pull, damping).solve().shared
        return State(state.position + step / (step.norm(dim=1, keepdim=True) / REACH).clamp_min(1))

    def attempt(self, problem: RangeProblem, size: int, history: bool) -> PositionResult:
        """A run that reaches the cap says so in its status."""
        return run_once(super().attempt, problem, size, history)

    def terminate(self, problem: RangeProblem, before: State, after: State, index: int) -> Tensor:
        """The step is a few millionths of the stations' spread."""
        return (after.position - before.position).norm(dim=1) <= TOLERANCE

    def postprocess(self, problem: RangeProblem, state: State) -> PositionResult:
        """No range is rejected."""
        return problem.result(state.position, torch.zeros_like(problem.valid, dtype=torch.bool))

    def _system(
        self, problem: RangeProblem, paths: Paths, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        weights = problem.valid * (residuals.square() + 1e-8) ** (self.p / 2 - 1)
        stiffness = problem.stiffness(paths.slopes, weights)
        return problem.pull(paths.slopes, weights * residuals), stiffness


class BalancedLocalisation(LpLocalisation):
    """Least squares with one unknown offset common to all ranges, (7)."""

    def __init__(self, **options: Any) -> None:
        super().__init__(2.0, **options)

    def _system(
        self, problem: RangeProblem, paths: Paths, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best offset is the mean residual, which leaves a Schur complement."""
        pull, stiffness = super()._system(problem, paths, residuals)
        total = problem.pull(paths.slopes, problem.valid)
        mean = total / problem.valid.sum((1, 2))[:, None].clamp_min(1)
        offset = (problem.valid * residuals).sum((1, 2))[:, None]
        return pull - mean * offset, stiffness - mean[:, :, None] * total[:, None]


class CauchyLocalisation(LpLocalisation):
    """A Cauchy loss for ranges that are too long, and squares for those too short.

    Blocked paths only lengthen a range, so this is the rival to beat indoors.

    Args:
        scale: Of the loss, in the unit of the ranges.
        one_sided: False takes the Cauchy loss on both sides.
    """

    def __init__(self, scale: float = 1.0, one_sided: bool = True, **options: Any) -> None:
        super().__init__(2.0, **options)
        self.scale, self.one_sided = checks.positive("scale", scale), one_sided

    def _system(
        self, problem: RangeProblem, paths: Paths, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        sizes = residuals * problem.spread[..., None] / self.scale
        weights = problem.valid / (1 + (sizes.relu() if self.one_sided else sizes).square())
        stiffness = problem.stiffness(paths.slopes, weights)
        return problem.pull(paths.slopes, weights * residuals), stiffness
