"""Weighted SPICE at full precision: Section III of the one-bit weighted SPICE paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.constants import Layer
from unfold.core.forms import Closed, Preset
from unfold.errors import InputError
from unfold.numerics.thresholds import power, root
from unfold.physics.radars import Radar
from unfold.refine.targets.problem import FrameProblem, ImageResult, frame_problem
from unfold.solvers.spice.covariance import Covariance, first_start, require_memory
from unfold.solvers.spice.imaging import SpiceFamily

# The grid can explain any data, so the noise power tends to zero. This floor, relative to the
# data's power, keeps R invertible.
QUIETEST = 1e-4
# The dense form holds the whole dictionary.
LARGEST_LITERAL = 2**24


@dataclass
class State:
    amplitudes: Tensor  # (B, Doppler, range): γ
    power: Tensor  # (B, Doppler, range)
    noise: Tensor  # (B, 1, 1), or (B, chirps, samples) as printed
    solved: Tensor  # (B, 1 or 2, chirps, samples)


# √w for each variant, from the power p, the energy ‖a‖² and the quadratic aᴴ R⁻¹ a.
ROOT_WEIGHTS: dict[str, Callable[[Tensor, Any, Any], Tensor]] = {
    "spice": lambda p, energy, quadratic: energy**0.5,  # (24)
    "likes": lambda p, energy, quadratic: root(quadratic),  # (35)
    "slim": lambda p, energy, quadratic: 1 / root(p),  # (39)
    "iaa": lambda p, energy, quadratic: root(p) * quadratic,  # (41)
}


class Inverse(NamedTuple):
    """What an iteration needs of ``R⁻¹``."""

    times_y: Tensor  # R⁻¹ y
    noise_energy: Tensor  # |R⁻¹ y|² for each noise power
    solved: Tensor  # where the next solve starts
    quadratic: Tensor | None = None  # aᴴ R⁻¹ a on the grid
    noise_quadratic: Tensor | None = None  # the same for each noise power


@dataclass(frozen=True)
class SharedNoise:
    """One noise power for all samples, which keeps ``R`` Toeplitz."""

    tolerance: float
    exact: bool | None
    needs_quadratic: bool

    def first(self, y: Tensor) -> Tensor:
        """The first noise power is that of the data."""
        return y.real.new_ones(len(y), 1, 1)

    def inverse(self, radar: Radar, y: Tensor, state: State) -> Inverse:
        """By conjugate gradients."""
        covariance = Covariance(radar, state.power, state.noise)
        solved = covariance.solve(y[:, None], state.solved, self.tolerance)
        inverse = Inverse(solved[:, 0], power(solved[:, 0]).mean((1, 2), keepdim=True), solved)
        if not self.needs_quadratic:
            return inverse
        quadratic = covariance.quadratic(solved, self.exact)
        # The mean diagonal of R⁻¹, from trace(R⁻¹ R) = N.
        explained = (state.power * quadratic).sum((1, 2), keepdim=True) / y[0].numel()
        diagonal = (1 - explained).clamp_min(1e-6) / state.noise
        return inverse._replace(quadratic=quadratic, noise_quadratic=diagonal)


class NoisePerSample:
    """A noise power for each sample, as in (20)."""

    def first(self, y: Tensor) -> Tensor:
        """Each first noise power is that of its sample."""
        return power(y)

    def inverse(self, radar: Radar, y: Tensor, state: State) -> Inverse:
        """With dense matrices."""
        unit = torch.eye(y[0].numel(), dtype=y.dtype, device=y.device)
        adjoint = radar.analyse(unit.view(-1, *y.shape[1:])).flatten(1)
        atoms = adjoint.conj()
        covariance = (atoms * state.power.flatten(1)[:, None]) @ atoms.mH
        inverse = torch.linalg.inv(covariance + torch.diag_embed(state.noise.flatten(1)))
        quadratic = (adjoint * (inverse @ atoms)).sum(1).real.view_as(state.power)
        diagonal = inverse.diagonal(dim1=1, dim2=2).real.reshape(y.shape)
        times_y = (inverse @ y.flatten(1)[..., None]).view_as(y)
        return Inverse(times_y, power(times_y), state.solved, quadratic, diagonal)


class WeightedSpice(SpiceFamily[State]):
    """SPICE, LIKES, SLIM or IAA on unquantised data: the reference for what one bit costs.

    Each iteration is (30), ``p ← p |aᴴ R⁻¹ y| / √w``, from the periodogram. The paper gives every
    sample its own noise power. Here they share one, which keeps ``R`` Toeplitz and the solver fast.

    Args:
        radar, variant, exact, tolerance: As in :class:`OneBitSpice`.
        literal: A noise power for each sample, with dense matrices; for small frames only.
        **options: See :class:`unfold.Solver`. There is no unfolded mode.
    """

    full_precision = True
    unfoldable = False
    presets: ClassVar = {"printed": Preset(Closed()), "classical": Preset(Closed())}

    def __init__(
        self,
        radar: Radar,
        variant: str = "iaa",
        *,
        exact: bool | None = None,
        tolerance: float = 1e-4,
        **options: Any,
    ) -> None:
        super().__init__(radar, variant, exact, tolerance, **options)
        entries = radar.samples * radar.chirps * radar.grid_shape[0] * radar.grid_shape[1]
        if self.literal and entries > LARGEST_LITERAL:
            raise InputError(f"literal=True would form a dictionary of {entries} entries; omit it")
        shared = SharedNoise(self.tolerance, exact, self._adaptive)
        self.noise_model = NoisePerSample() if self.literal else shared

    def forward(self, y: checks.Data, history: bool = False) -> ImageResult:
        """Solve for complex samples ``(..., chirps, samples)``."""
        problem, shape = frame_problem(self.radar, checks.samples(y, self.device), None)
        require_memory(self.radar, problem.y, self._adaptive, self.exact)
        return self.solve(problem, shape, history)

    def init(self, problem: FrameProblem) -> State:
        """The periodogram."""
        y = _normalised(problem.y)
        amplitudes = self.radar.analyse(y) / self.radar.atom_energies(y)
        noise = self.noise_model.first(y)
        solved = first_start(self.radar, y[:, None])
        return State(amplitudes, power(amplitudes), noise.clamp_min(QUIETEST), solved)

    def step(self, problem: FrameProblem, state: State, layer: Layer) -> State:
        """(27) and (29), for the grid's powers and the noise's."""
        radar, y, root_weight = self.radar, _normalised(problem.y), ROOT_WEIGHTS[self.variant]
        inverse = self.noise_model.inverse(radar, y, state)
        amplitudes = radar.analyse(inverse.times_y) * state.power  # (27)
        weight = root_weight(state.power, radar.atom_energies(y), inverse.quadratic)
        noise_weight = root_weight(state.noise, 1.0, inverse.noise_quadratic)
        powers = root(power(amplitudes)) / weight  # (29)
        noise = state.noise * root(inverse.noise_energy) / noise_weight  # (30)
        return State(amplitudes, powers, noise.clamp_min(QUIETEST), inverse.solved)

    def postprocess(self, problem: FrameProblem, state: State) -> ImageResult:
        """The estimate (31) of the last iteration, in the unit of the data."""
        scale = _rms(problem.y)
        image = torch.fft.fftshift(state.amplitudes * scale, 1).to(problem.y.dtype)
        noise_std = (scale.flatten() * state.noise.mean((1, 2)).sqrt()).to(scale.dtype)
        return ImageResult(image, noise_std, torch.zeros_like(noise_std, dtype=torch.bool))


def _rms(y: Tensor) -> Tensor:
    return root(power(y).mean((1, 2), keepdim=True))


def _normalised(y: Tensor) -> Tensor:
    """At unit power and in double precision: clean data make ``R`` too ill-conditioned for less."""
    return (y * (1 / _rms(y))).to(torch.complex128)
