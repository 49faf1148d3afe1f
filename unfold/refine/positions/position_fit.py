"""Least squares in the position, on a given set of ranges."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.refine.gauss_newton import Dense, Model, Step, take_step
from unfold.refine.positions.judging import RESOLUTION
from unfold.refine.positions.problem import NEAREST, RangeProblem


@dataclass
class Fit(RangeProblem):
    position: Tensor  # (B, D)
    kept: Tensor  # (B, M, L), one or zero


class PositionModel(Model[Fit]):
    """The squared residuals of the ranges kept, with a noise level that is not known."""

    def equations(self, fit: Fit) -> Dense:
        """The paths' own curvature damps the step, which matters if the stations are near flat."""
        paths = fit.paths(fit.position)
        residuals = fit.kept * (fit.ranges - paths.lengths)
        bends = -fit.per_station(residuals) / paths.distances.clamp_min(NEAREST)
        rounding = 4 * torch.finfo(bends.dtype).eps * fit.kept.sum((1, 2))
        damping = bends.sum(1).clamp_min(0) + rounding + 1e-20
        return Dense(
            fit.stiffness(paths.slopes, fit.kept),
            fit.pull(paths.slopes, residuals),
            damping[:, None],
        )

    def limited(self, fit: Fit, step: Step) -> Step:
        """A step is at most the stations' spread plus half the distance from their centre."""
        reach = 1 + fit.position.norm(dim=1, keepdim=True) / 2
        excess = (step.shared.norm(dim=1, keepdim=True) / reach).clamp_min(1)
        return Step((step.shared / excess).nan_to_num())

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step."""
        return replace(fit, position=fit.position + step.shared)

    def cost(self, fit: Fit) -> Tensor:
        """The logarithm of the squares, so that a tolerance is a share of them."""
        return self.squares(fit).log()

    def variance(self, fit: Fit) -> Tensor:
        """The logarithm's gradient is that of the squares, divided by them."""
        return self.squares(fit) / 2

    def squares(self, fit: Fit) -> Tensor:
        """``(B,)``: the sum of the squared residuals."""
        return (fit.kept * fit.residuals(fit.position).square()).sum((1, 2)) + RESOLUTION**2


class OffsetModel(PositionModel):
    """The same for all the ranges, if they share an unknown offset, as pseudoranges do."""

    def equations(self, fit: Fit) -> Dense:
        """With the offset eliminated, only each path's difference from the mean slope counts."""
        paths = fit.paths(fit.position)
        slopes = paths.slopes - (fit.pull(paths.slopes, fit.kept) / fit.count[:, None])[..., None]
        pull = fit.pull(slopes, fit.kept * (fit.ranges - paths.lengths))
        return Dense(fit.stiffness(slopes, fit.kept), pull, RESOLUTION)

    def offset(self, fit: Fit) -> Tensor:
        """``(B,)``: the best offset at the fit's position."""
        return fit.residuals(fit.position).sum((1, 2)) / fit.count

    def squares(self, fit: Fit) -> Tensor:
        """About that offset."""
        centred = fit.residuals(fit.position) - self.offset(fit)[:, None, None]
        return (fit.kept * centred.square()).sum((1, 2)) + RESOLUTION**2


def stepped(problem: RangeProblem, position: Tensor, kept: Tensor) -> Tensor:
    """``(B, D)``: the position after one Gauss-Newton step on the ranges ``kept``."""
    return take_step(PositionModel(), Fit(**vars(problem), position=position, kept=kept)).position
