"""The fit that ROCS and RoS share: ``‖y - tanh(c u) - n‖²`` with sparse outliers ``n``.

Complex data are fitted in their real and imaginary parts separately.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.core.forms import Form
from unfold.numerics.thresholds import Number, gate

# RoS (54): the squared change over one round, relative to the squared iterate.
SETTLED = 1e-6
OUTLIER_CONSTANTS = ("epsilon", "softness")


@dataclass(frozen=True)
class Rounds(Form):
    """When the outliers are updated.

    Attributes:
        inner_steps: The papers' P_max: gradient steps from one update to the next.
        outliers_first: Update them before the first step too; the papers start with none.
        proximal: The weight of the update's proximal term: μ in ROCS, ρ in RoS.
    """

    inner_steps: int = 50
    outliers_first: bool = False
    proximal: float = 1e-8

    def starts_round(self, index: int) -> bool:
        """Whether the outliers are updated before this step."""
        return index % self.inner_steps == 0 and (index > 0 or self.outliers_first)

    def ends_round(self, index: int) -> bool:
        """Whether this step is the last of a round."""
        return (index + 1) % self.inner_steps == 0

    def unlearnable(self, layers: int | None) -> tuple[str, ...]:
        """The constants that no gradient reaches, because ``layers`` steps update no outliers."""
        if layers is None or any(map(self.starts_round, range(layers))):
            return ()
        return OUTLIER_CONSTANTS

    def outliers(self, misfit: Tensor, previous: Tensor, layer: Layer) -> Tensor:
        """ROCS (20), and RoS (42) for μ = 0: when a round starts, the misfits above ε.

        For the misfit ``e = y - t`` and the previous ``n``, ROCS's test is
        ``(e + μ n)² / (1 + μ) > ε²``, with ε² as its gamma, and ``(e + μ n) / (1 + μ)`` is kept.
        """
        if not self.starts_round(layer.index):
            return previous

        def above_epsilon(misfit: Tensor, previous: Tensor) -> Tensor:
            pulled = torch.lerp(misfit, previous, self.proximal / (1 + self.proximal))
            size = pulled.abs() * (1 + self.proximal) ** 0.5
            return pulled * gate(size, layer.epsilon, layer.softness)

        return _by_parts(above_epsilon, misfit, previous)


def ctanh(argument: Tensor) -> Tensor:
    """The tanh of the real and of the imaginary part."""
    return _by_parts(torch.tanh, argument)


def descent(residual: Tensor, fit: Tensor) -> Tensor:
    """``residual ⊙ (1 - fit²)``, the bracket of ROCS (17) and RoS (38).

    For ``fit = ctanh(u)`` and ``residual = y - n - fit`` it points downhill in ``u``.
    """
    return _by_parts(lambda residual, fit: residual * (1 - fit * fit), residual, fit)


def capped_misfit(y: Tensor, argument: Tensor, epsilon: Number) -> Tensor:
    """``(B,)``: ``Σ min((y - tanh(argument))², ε²)``, the fit at its best outliers."""
    if y.is_complex():
        y, argument = torch.view_as_real(y), torch.view_as_real(argument)
    return (y - argument.tanh()).square().clamp_max(epsilon**2).flatten(1).sum(1)


def settled(x: Tensor, round_start: Tensor) -> Tensor:
    """``(B,)``, RoS (54): the last round changed ``x`` by less than a thousandth."""
    change, size = (torch.linalg.vector_norm(v.flatten(1), dim=1) for v in (x - round_start, x))
    return change.square() <= SETTLED * size.square()


def _by_parts(function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    if not values[0].is_complex():
        return function(*values)
    return torch.view_as_complex(function(*map(torch.view_as_real, values)))
