"""The forms of one-bit weighted SPICE, and what we add to the paper's update of the powers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.core.constants import Layer, active
from unfold.core.forms import Count, Form, Usage
from unfold.numerics.thresholds import Number
from unfold.physics.radars import Radar
from unfold.solvers.spice import fast, intervals, paper
from unfold.solvers.spice.covariance import is_toeplitz

# Powers this far below the noise change nothing, and lower ones would be slow subnormal numbers.
FAINTEST = 1e-18
# On a large frame a learned exponent can lift N p beyond this. R is then too ill-conditioned for
# the diagonal preconditioner of two dimensions.
STRONGEST = 2e5
# In one dimension only a p that runs away gets this far. It would end in NaN.
RUNAWAY = 2e3
# A record of fewer samples than this has its ε raised.
SHORT_RECORD = 256


@dataclass(frozen=True)
class SpiceForm(Form):
    """The options of :class:`OneBitSpice`.

    Attributes:
        start: β starts at the paper's ``small`` value, or at ``zero``.
        lift_short_records: Raise ε by ``256 / N`` for N below 256 samples. 1bSLIM grows from ε
            alone, and a short record has too little gain to lift a small one.
        cap: Limit the powers, which a learned exponent can lift beyond what the solve can take.
        inner: ``solve`` the linear system of each iteration, or take one ``step`` towards its
            solution, which has a fixed cost. Only 1bSLIM can.
        exact_cells, exact_from: From layer ``exact_from`` on, that step is exact on this many of
            the strongest grid points.
    """

    start: Literal["small", "zero"] = "small"
    lift_short_records: bool = False
    cap: bool = False
    inner: Literal["solve", "step"] = "solve"
    exact_cells: Count = 48
    exact_from: Count = 4

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """A full solve has none of the settings of the step that can replace it."""
        shaping = ("gain", "exponent", "epsilon", "blur")
        constants = ("loading", "relaxation", "momentum", "first_power", *shaping)
        if self.inner == "solve":
            return Usage(constants, unread=("exact_cells", "exact_from"))
        return Usage((*constants, "stride"), unread=() if self.exact_cells else ("exact_from",))

    def algorithm(
        self, variant: str, solve: paper.Solve, thresholding: nn.Module | None
    ) -> paper.Algorithm:
        """The iteration with this form's parts."""
        finish = Reshaping(
            threshold=paper.add_epsilon
            if thresholding is None
            else partial(_kept_positive, thresholding),
            epsilon=self.epsilon_rule,
            limit=capped if self.cap else uncapped,
        )
        return paper.Algorithm(
            solve=solve if self.inner == "solve" else fast.Step(self.exact_cells, self.exact_from),
            powers=paper.POWERS[variant],
            finish=finish,
            majorise=intervals.majorise,
        )

    @property
    def epsilon_rule(self) -> Callable[[Radar, Layer], Number]:
        """The function that gives the ε of (56)."""
        return lifted_epsilon if self.lift_short_records else plain_epsilon


@dataclass(frozen=True)
class Reshaping:
    """``N p ← gain (N p)^exponent`` for N samples, then ε, the cap and the blur."""

    threshold: Callable[[Tensor, Tensor], Tensor]
    epsilon: Callable[[Radar, Layer], Number]
    limit: Callable[[Radar, Tensor], Tensor]

    def __call__(self, radar: Radar, powers: Tensor, layer: Layer) -> Tensor:
        samples = radar.samples * radar.chirps
        powers = (samples * powers).clamp_min(FAINTEST * samples)
        if isinstance(layer.exponent, Tensor) or layer.exponent != 1:
            powers = (layer.exponent * powers.log()).exp()  # twice as quick as `**`
        level = powers.new_zeros(len(powers), 1, 1) + self.epsilon(radar, layer)
        powers = self.limit(radar, self.threshold(layer.gain / samples * powers, level))
        return blurred(radar, powers, layer.blur) if active(layer.blur) else powers


def plain_epsilon(radar: Radar, layer: Layer) -> Number:
    """The constant ``epsilon`` is in units of ``1 / N``, so that it serves any frame size."""
    return layer.epsilon / (radar.samples * radar.chirps)


def lifted_epsilon(radar: Radar, layer: Layer) -> Number:
    """The same, raised for a short record."""
    return plain_epsilon(radar, layer) * max(1, SHORT_RECORD / (radar.samples * radar.chirps))


def capped(radar: Radar, powers: Tensor) -> Tensor:
    """The powers, limited to what the solve can take."""
    samples = radar.samples * radar.chirps
    return powers.clamp_max(RUNAWAY if is_toeplitz(radar) else STRONGEST / samples)


def uncapped(radar: Radar, powers: Tensor) -> Tensor:
    """The powers as they are."""
    return powers


def blurred(radar: Radar, powers: Tensor, share: Number) -> Tensor:
    """Pass a share of each power to its neighbours on both periodic axes.

    Power that has left a grid point cannot otherwise return, so a misplaced peak would stay put.
    """
    doppler_axis, range_axis = 1, 2
    for axis in (range_axis, doppler_axis) if radar.chirps > 1 else (range_axis,):
        powers = torch.lerp(powers, (powers.roll(1, axis) + powers.roll(-1, axis)) / 2, share)
    return powers


def _kept_positive(thresholding: nn.Module, powers: Tensor, level: Tensor) -> Tensor:
    """A module's powers, kept positive because ``R`` must be."""
    return thresholding(powers, level).clamp_min(FAINTEST)
