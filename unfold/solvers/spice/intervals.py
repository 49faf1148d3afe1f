"""Step 2 of one-bit weighted SPICE for a converter of more bits.

A sample lies within w of a centre, which takes the place of the threshold h. Its likelihood is
``Φ(f + η w) - Φ(f - η w)`` at the fit ``f = B β - η h``. The curvature in f is still at most one,
so the paper's parabola serves. What η gains by widening the intervals is a logarithm beside it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics import probit
from unfold.numerics.thresholds import ratio, root
from unfold.refine.targets.problem import FrameProblem, scaled_widths
from unfold.solvers.spice import paper
from unfold.solvers.spice.paper import State


@dataclass
class Widening(paper.Majoriser):
    """The paper's, less ``weight · ln η``."""

    weight: Tensor

    def positive(self, eta: Tensor, curvature: Tensor) -> Tensor:
        """The logarithm makes the condition for a minimum a quadratic equation."""
        return eta / 2 + root(eta.square() / 4 + ratio(self.weight, curvature))


def margins_and_widths(
    problem: FrameProblem, fitted: Tensor, eta: Tensor
) -> tuple[Tensor, Tensor | None]:
    """``(B, chirps, samples, 2)``: the arguments of the probit likelihood."""
    margins = torch.view_as_real(problem.y) * torch.view_as_real(fitted)
    if problem.half_widths is None:
        return margins, None
    halves, eta = torch.view_as_real(problem.half_widths), eta[..., None]
    return margins + eta * halves, scaled_widths(halves, eta)


def majorise(problem: FrameProblem, fitted: Tensor, state: State, layer: Layer) -> paper.Majoriser:
    """The paper's step for signs, and else its like for intervals."""
    if problem.half_widths is None:
        return paper.majorise(problem, fitted, state, layer)
    signs, halves = torch.view_as_real(problem.y), torch.view_as_real(problem.half_widths)
    ahead = fitted + layer.momentum * (fitted - state.fitted)
    slope, curvature, widening = probit.interval(*margins_and_widths(problem, ahead, state.eta))
    # Narrow intervals bend the likelihood more than signs do. A step that was learned on those
    # would diverge, so it is no longer than Newton's.
    relaxation = (1 / curvature.mean((1, 2, 3), True).clamp_min(1e-3)).clamp_max(layer.relaxation)
    g = torch.view_as_real(ahead) + relaxation * signs * slope
    gained = (relaxation * halves * (slope + 2 * widening)).sum(3)
    weight = state.eta * gained.sum((1, 2), keepdim=True)
    return Widening(problem.reference, torch.view_as_complex(g), weight)
