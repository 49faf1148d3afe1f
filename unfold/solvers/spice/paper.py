"""One-bit weighted SPICE as published: Table I of Shang, Li and Stoica (2021).

Step and equation numbers are the paper's. ``radar.synthesise`` applies the dictionary B, and
``radar.analyse`` its adjoint. The paper has a ``loading`` of two, a ``relaxation`` of one and no
``momentum``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics import probit
from unfold.numerics.thresholds import inner, power, ratio, root
from unfold.physics.radars import Radar
from unfold.refine.targets.problem import FrameProblem
from unfold.solvers.spice.covariance import Covariance

# Step 1: every entry of β starts at this value.
FIRST_BETA = 1e-3 + 1e-3j
# Section V-C1: the ε of 1bSLIM.
EPSILON = 1e-4


@dataclass
class State:
    beta: Tensor  # (B, Doppler, range): η times the amplitudes
    eta: Tensor  # (B, 1, 1): √2 / σ
    power: Tensor  # (B, Doppler, range): p
    fitted: Tensor  # (B, chirps, samples): B β - η h of the iteration before
    solved: Tensor  # (B, 2 or 3, chirps, samples): the last solutions, to start the next from


class Solution(NamedTuple):
    """What steps 3 to 6 give."""

    beta: Tensor
    eta: Tensor
    solved: Tensor  # R⁻¹ h and R⁻¹ g
    quadratic: Any = None  # a function that computes bᴴ R⁻¹ b, for the variants that need it


@dataclass
class Majoriser:
    """``‖B β - η h - g‖² / 2``, which stands in for the likelihood in one iteration."""

    h: Tensor
    g: Tensor

    def positive(self, eta: Tensor, curvature: Tensor) -> Tensor:
        """The best η that is not negative, from the vertex and the curvature of its parabola."""
        return eta.clamp_min(0)


def majorise(problem: FrameProblem, fitted: Tensor, state: State, layer: Layer) -> Majoriser:
    """Step 2, (52) and (54): ``g = f + y φ(y f) / Φ(y f)`` in I and in Q, at the fit f."""
    ahead = fitted + layer.momentum * (fitted - state.fitted)
    signs, parts = torch.view_as_real(problem.y), torch.view_as_real(ahead)
    g = parts + layer.relaxation * signs * probit.hazard(signs * parts)
    return Majoriser(problem.threshold, torch.view_as_complex(g))


@dataclass(frozen=True)
class Solve:
    """Steps 3, 5 and 6. See :class:`OneBitSpice` for ``tolerance`` and ``exact``."""

    tolerance: float
    exact: bool | None

    def __call__(
        self, radar: Radar, data: Majoriser, fitted: Tensor, state: State, layer: Layer
    ) -> Solution:
        h, g = data.h, data.g
        covariance = Covariance(radar, state.power, layer.loading)  # (60)
        solved = covariance.solve(torch.stack([h, g], 1), state.solved, self.tolerance)
        inverse_h, inverse_g = solved[:, 0], solved[:, 1]
        # Without a threshold this is 0 / 0, and η stays at zero.
        curvature = inner(inverse_h, h)
        eta = ratio(-inner(inverse_h, g), curvature)  # (61)
        eta = data.positive(eta, layer.loading * curvature)
        beta = radar.analyse(inverse_h * eta + inverse_g) * state.power  # (62)
        return Solution(beta, eta, solved, partial(covariance.quadratic, solved, self.exact))


def slim_powers(radar: Radar, new: Solution, old: Tensor) -> Tensor:
    """(56), before ε is added."""
    return power(new.beta)


def spice_powers(radar: Radar, new: Solution, old: Tensor) -> Tensor:
    """(75), ``|β| / √w``, with the weights (24), ``w = ‖b‖²``."""
    return root(power(new.beta)) / radar.atom_energies(new.beta) ** 0.5


def likes_powers(radar: Radar, new: Solution, old: Tensor) -> Tensor:
    """(75) with the weights (35), ``w = bᴴ R⁻¹ b``."""
    return root(power(new.beta)) / root(new.quadratic())


def iaa_powers(radar: Radar, new: Solution, old: Tensor) -> Tensor:
    """(75) with the weights (41), ``w = p (bᴴ R⁻¹ b)²`` at the ``old`` powers p."""
    return root(power(new.beta)) / (root(old) * new.quadratic())


POWERS = {"spice": spice_powers, "likes": likes_powers, "slim": slim_powers, "iaa": iaa_powers}


def add_epsilon(powers: Tensor, epsilon: Tensor) -> Tensor:
    """The rest of (56). Only 1bSLIM has an ε that is not zero."""
    return powers + epsilon


@dataclass(frozen=True)
class Algorithm:
    """The iteration, with the parts that the variant and the form chose.

    Attributes:
        solve: Gives η and β, as :class:`Solve` does.
        powers: The variant's entry in ``POWERS``.
        finish: Gives the next p from those powers. In the paper it is :func:`add_epsilon` alone.
        majorise: Step 2.
    """

    solve: Callable[[Radar, Majoriser, Tensor, State, Layer], Solution]
    powers: Callable[[Radar, Solution, Tensor], Tensor]
    finish: Callable[[Radar, Tensor, Layer], Tensor]
    majorise: Callable[[FrameProblem, Tensor, State, Layer], Majoriser] = majorise

    def step(self, radar: Radar, problem: FrameProblem, state: State, layer: Layer) -> State:
        """Steps 2 to 7. For signs, the problem's ``reference`` is its threshold h."""
        fitted = radar.synthesise(state.beta) - problem.reference * state.eta  # f = B β - η h
        data = self.majorise(problem, fitted, state, layer)  # step 2
        new = self.solve(radar, data, fitted, state, layer)  # steps 3, 5 and 6
        powers = self.finish(radar, self.powers(radar, new, state.power), layer)  # steps 4 and 7
        return State(new.beta, new.eta, powers, fitted, new.solved.detach())
