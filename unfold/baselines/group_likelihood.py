"""The one-bit likelihood with an ℓ2,1 penalty: (14) of the RoS paper."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Constant, Layer
from unfold.numerics import peaks, probit
from unfold.numerics.devices import on_host
from unfold.numerics.thresholds import inner, median, ratio, row_norms
from unfold.physics.arrays import LinearArray
from unfold.physics.grid import degrees
from unfold.refine.directions.problem import ArrayProblem, DoAResult, array_problem, check_sources

POINTS_PER_BEAM = 4


@dataclass
class State:
    x: Tensor  # (B, S, Q)
    ahead: Tensor  # (B, S, Q)
    gain: Tensor  # (B, 1, 1): of the threshold, in units of the noise
    level: Tensor  # (B, 1): the typical row norm of the first gradient


class L21Likelihood(Baseline[ArrayProblem, State, DoAResult]):
    """Accelerated proximal gradient on a grid even in sine; one source per lobe, at its centroid.

    Constants:
        penalty: τ, over the median row norm of the gradient at zero.

    Args:
        array: A :class:`ULA` or :class:`LinearArray`.
        sources: The number of sources.
    """

    constants: ClassVar = {"penalty": Constant(1.0, start=1.0)}
    default_iterations = 60

    def __init__(self, array: LinearArray, sources: int, **options: Any) -> None:
        super().__init__(**options)
        self.array, self.sources = array, check_sources(array, sources)

    @property
    def grid(self) -> Tensor:
        """The angles of ``spectrum``, in degrees."""
        return degrees(self._sines(self.anchor))

    def forward(self, y: checks.Data, threshold: Any = None, history: bool = False) -> DoAResult:
        """As :class:`unfold.RoS`."""
        return self.solve(*array_problem(self.array, y, threshold, self.device), history)

    def chunk_size(self, problem: ArrayProblem) -> int:
        """As :class:`unfold.RoS`."""
        return 2**16 // problem.y[0].numel()

    def init(self, problem: ArrayProblem) -> State:
        """Zero."""
        linear, gain = problem.linearised()
        beams = self.array.response(self._sines(gain)).mH @ linear
        level = median(row_norms(beams)) * (2 / torch.pi) ** 0.5
        return State(torch.zeros_like(beams), torch.zeros_like(beams), gain, level)

    def step(self, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """The likelihood's curvature is at most one, so the step is ``1 / ‖A‖²``."""
        atoms, threshold = self.array.response(self._sines(state.gain)), problem.threshold
        signs = torch.view_as_real(problem.y)
        field = torch.view_as_real(atoms @ state.ahead - threshold * state.gain)
        gradient = torch.view_as_complex(signs * probit.hazard(signs * field))
        rate = 1 / on_host(torch.linalg.eigvalsh, atoms @ atoms.mH)[-1]
        moved = state.ahead + atoms.mH @ (rate * gradient)
        norms = row_norms(moved)
        x = moved * ratio((norms - rate * layer.penalty * state.level).relu(), norms)[..., None]
        gain = state.gain - ratio(inner(threshold, gradient), inner(threshold, threshold))
        return State(x, x + layer.index / (layer.index + 3) * (x - state.x), gain, state.level)

    def postprocess(self, problem: ArrayProblem, state: State) -> DoAResult:
        """The heaviest lobes."""
        spectrum = row_norms(state.x)
        sines, mass = peaks.lobe_centroids(
            spectrum, self._sines(spectrum), self.sources, outline=spectrum
        )
        angles = peaks.padded(degrees(sines), mass > 0).sort(1).values
        return DoAResult(angles, (mass > 0).sum(1), spectrum, problem.dead)

    def _sines(self, like: Tensor) -> Tensor:
        points = round(2 * POINTS_PER_BEAM / self.array.beamwidth) + 1
        return torch.linspace(-1, 1, points, dtype=like.dtype, device=like.device)
