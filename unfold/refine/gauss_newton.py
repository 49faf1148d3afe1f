"""Damped Gauss-Newton for a batch.

A refinement describes its problem as a :class:`Model`. :func:`minimise` then descends with a line
search until each problem settles. :func:`take_step` makes one step of a given length instead; it
reads no value back from the device and is differentiable, so a network can use it.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.numerics import schur
from unfold.numerics.thresholds import Number
from unfold.refine.descent import Direction, descend
from unfold.refine.groups import part

Fit = TypeVar("Fit")


class Step(NamedTuple):
    """A change of the parameters."""

    shared: Tensor  # (B, S)
    local: Tensor | None = None  # (B, Q, L): those that belong to one of Q snapshots

    def times(self, length: Number) -> "Step":
        """The step scaled by one number, or by ``(B, 1)``."""
        if self.local is None:
            return Step(length * self.shared)
        return Step(length * self.shared, (length * self.local.flatten(1)).view_as(self.local))

    def of(self, rows: Tensor | slice) -> "Step":
        """The step of some problems."""
        return Step(self.shared[rows], None if self.local is None else self.local[rows])

    def within(self, reach: float) -> "Step":
        """The whole step, shortened so that no shared parameter moves by more than ``reach``."""
        return self.times(1 / (self.shared.abs().amax(1, keepdim=True) / reach).clamp_min(1))


class Dense(NamedTuple):
    """The normal equations ``(JᵀJ + diag(damping)) step = Jᵀr``, for Jacobian J and residual r."""

    curvature: Tensor  # (B, S, S): JᵀJ
    pull: Tensor  # (B, S): Jᵀr, which points downhill
    damping: Number  # broadcasts to (B, S)

    def solve(self) -> Step:
        """The step."""
        return Step(torch.linalg.solve_ex(self._damped(), self.pull).result)

    def slope(self, step: Step) -> Tensor:
        """``(B,)``: how fast half the squared residual falls along ``step``."""
        return (self.pull * step.shared).sum(1)

    def covariance(self) -> Tensor:
        """``(B, S, S)``: the parameters' covariance for residuals of unit variance."""
        return schur.inverse(self._damped())

    def _damped(self) -> Tensor:
        return self.curvature + (torch.zeros_like(self.pull) + self.damping).diag_embed()


class PerSnapshot(NamedTuple):
    """Normal equations in L parameters for each of Q snapshots, and S that they all share.

    The snapshots' own parameters are eliminated first, so the cost is linear in Q.
    """

    curvature: Tensor  # (B, Q, L + S, L + S): each snapshot's share of JᵀJ
    pull: Tensor  # (B, Q, L + S): each snapshot's share of Jᵀr
    local_damping: Tensor  # (..., L, L)
    shared_damping: Number = 0.0  # (..., S, S)

    def solve(self) -> Step:
        """The step."""
        local, shared = self._eliminated().step(self.pull)
        return Step(shared, local)

    def slope(self, step: Step) -> Tensor:
        """``(B,)``: how fast half the squared residual falls along ``step``."""
        assert step.local is not None
        shared = step.shared[:, None].expand(-1, step.local.shape[1], -1)
        return (self.pull * torch.cat([step.local, shared], 2)).sum((1, 2))

    def covariance(self) -> Tensor:
        """``(B, S, S)``: the shared parameters' covariance for residuals of unit variance."""
        return self._eliminated().covariance()

    def _eliminated(self) -> schur.Elimination:
        system = schur.eliminate(self.curvature, self.local_damping)
        return system._replace(shared=system.shared + self.shared_damping)


class Model(Generic[Fit]):
    """A fitting problem. ``cost`` and ``variance`` are needed by :func:`minimise` alone."""

    def equations(self, fit: Fit) -> Dense | PerSnapshot:
        """The damped normal equations at ``fit``."""
        raise NotImplementedError

    def limited(self, fit: Fit, step: Step) -> Step:
        """The step, cut to the distance over which the linear model holds."""
        return step

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step."""
        raise NotImplementedError

    def cost(self, fit: Fit) -> Tensor:
        """``(B,)``: what is minimised."""
        raise NotImplementedError

    def variance(self, fit: Fit) -> Number:
        """``(B,)``: the cost's downhill gradient is the equations' ``pull`` divided by this.

        It is the noise variance where the cost is a log-likelihood with an unknown noise level.
        """
        return 1.0


def take_step(model: Model[Fit], fit: Fit, length: Number = 1.0) -> Fit:
    """One step, scaled by ``length``, whether or not it lowers the cost."""
    step = model.limited(fit, model.equations(fit).solve())
    return model.moved(fit, step.times(length))


def minimise(
    model: Model[Fit],
    fit: Fit,
    tolerance: float | Callable[[Fit], Tensor],
    steps: int,
    frugal: bool = False,
) -> tuple[Fit, Tensor]:
    """Lower the cost, never raising it, until a step gains less than ``tolerance``.

    ``frugal`` leaves that last step out where its slope shows that it cannot gain more.

    Returns:
        The fit, and ``(B,)`` whether it settled within ``steps``.
    """

    def direction(fit: Fit) -> Direction:
        equations = model.equations(fit)
        step = model.limited(fit, equations.solve())
        # Limiting single parameters can turn the step. The search needs only the slope's size.
        slope = equations.slope(step).abs() / model.variance(fit)

        def move(rows: Tensor | slice, length: float) -> Fit:
            return model.moved(part(fit, rows), step.of(rows).times(length))

        return Direction(move, slope)

    return descend(fit, model.cost, direction, tolerance, steps, frugal)
