"""Estimators that need no iteration: the beamformer, MUSIC and the periodogram."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Layer
from unfold.core.loop import Problem
from unfold.core.solver import Output
from unfold.errors import InputError
from unfold.numerics.devices import on_host
from unfold.numerics.thresholds import power, root
from unfold.physics.arrays import ULA, Array
from unfold.physics.quantizers import linearised
from unfold.physics.radars import Radar
from unfold.refine.directions.problem import ArrayProblem, DoAResult, array_problem, check_sources
from unfold.refine.targets.problem import FrameProblem, ImageResult, frame_problem
from unfold.solvers.directions.finder import DirectionFinder


@dataclass
class Nothing:
    """The state of a solver that does not iterate."""


class Direct(Baseline[Problem, Nothing, Output]):
    """A solver whose whole work is ``postprocess``."""

    default_iterations = 0
    unfoldable = False

    def init(self, problem: Problem) -> Nothing:
        """There is no state."""
        return Nothing()

    def step(self, problem: Problem, state: Nothing, layer: Layer) -> Nothing:
        """Iterations change nothing."""
        return state


class Beamformer(DirectionFinder[Nothing, DoAResult], Direct[ArrayProblem, DoAResult]):
    """The highest peaks of ``‖aᴴ Y‖``, interpolated between grid points.

    A known threshold's linear share is taken out of the signs first.

    Args:
        array, grid_step, sector, elevation: See :class:`DirectionFinder`.
        sources: The number of sources.
        full_precision: Take unquantised snapshots in place of signs.
    """

    def __init__(
        self,
        array: Array,
        sources: int,
        *,
        grid_step: float | None = None,
        sector: tuple[float, float] | None = None,
        elevation: float | None = None,
        full_precision: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(array, grid_step, sector, elevation, **options)
        self.sources, self.full_precision = check_sources(array, sources), full_precision

    def forward(self, y: checks.Data, threshold: Any = None, history: bool = False) -> DoAResult:
        """Solve for snapshots ``(..., sensors, snapshots)``."""
        levels = None if self.full_precision else threshold
        return self.solve(
            *array_problem(self.array, y, levels, self.device, self.full_precision), history
        )

    def postprocess(self, problem: ArrayProblem, state: Nothing) -> DoAResult:
        """A parabola through each peak and its neighbours."""
        fit, spectrum = self._spectrum(problem.linearised()[0])
        grid = self.directions
        sines = grid.between_points(fit, grid.largest_peaks(fit, self.sources))
        listed, _ = self.listing(sines, sines.isfinite(), self.sources)
        return DoAResult(**listed, spectrum=spectrum, ambiguous=problem.dead)

    def _spectrum(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """A smooth function that peaks at the sources, and the spectrum to show."""
        beam = self.directions.beam(y)
        return beam, beam


class MUSIC(Beamformer):
    """MUSIC on the sample covariance, of signs or of unquantised snapshots.

    Args:
        array, sources: As in :class:`Beamformer`, whose other arguments apply too.
        smoothing: For coherent sources on a :class:`ULA`: average forwards and backwards over
            subarrays that leave out this share of the sensors. Zero turns it off.
    """

    def __init__(
        self, array: Array, sources: int, *, smoothing: float = 0.0, **options: Any
    ) -> None:
        super().__init__(array, sources, **options)
        if not 0 <= smoothing < 1 or (smoothing and not isinstance(array, ULA)):
            raise InputError("smoothing is a share from 0 to below 1, and needs a ULA")
        self.smoothing = smoothing

    def _spectrum(self, y: Tensor) -> tuple[Tensor, Tensor]:
        array, covariance = self.array, y @ y.mH
        if self.smoothing and isinstance(array, ULA):
            # Subarrays look alike only once the gains are taken out.
            level = y / array.unit_gains(y)[:, None]
            covariance = level @ level.mH
            size = max(round(array.sensors * (1 - self.smoothing)), self.sources + 1)
            blocks = covariance.unfold(1, size, 1).unfold(2, size, 1)
            covariance = blocks.diagonal(dim1=1, dim2=2).sum(-1)
            covariance, array = covariance + covariance.flip(1, 2).conj(), ULA(size, array.spacing)
        signal = on_host(lambda m: torch.linalg.eigh(m)[1][..., -self.sources :], covariance)
        inside = replace(self.directions, array=array).quadratic(signal @ signal.mH)
        return inside, (array.sensors - inside).clamp_min(1e-6).rsqrt()


class Periodogram(Direct[FrameProblem, ImageResult]):
    """The oversampled FFT of the signs, scaled to amplitudes by the threshold's linear share."""

    def __init__(self, radar: Radar, **options: Any) -> None:
        super().__init__(**options)
        checks.instance("radar", radar, Radar, "LFMCW(1024) or PMCW(code, periods)")
        self.radar = radar

    def forward(self, y: checks.Data, threshold: Any = None, history: bool = False) -> ImageResult:
        """Solve for signs ``(..., chirps, samples)``."""
        signs = checks.signs(y, self.device, iq=True)
        return self.solve(*frame_problem(self.radar, signs, threshold), history)

    def postprocess(self, problem: FrameProblem, state: Nothing) -> ImageResult:
        """The noise level is not estimated, so it is NaN."""
        linear, gain = linearised(problem.y, problem.threshold)
        image = self.radar.analyse(linear) / self.radar.atom_energies(linear)
        unit = torch.where(gain > 0, gain, root(power(image).amax((1, 2), keepdim=True)))
        image = torch.fft.fftshift(image * (1 / unit), 1)
        return ImageResult(image, torch.full_like(gain.flatten(), torch.nan), gain.flatten() <= 0)
