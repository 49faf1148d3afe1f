"""What the range-Doppler solvers share: their settings and the stopping rule."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.loop import State
from unfold.core.solver import Solver
from unfold.physics.radars import Radar
from unfold.refine.targets.problem import FrameProblem, ImageResult
from unfold.solvers.spice import covariance as spice_covariance

VARIANTS = ("spice", "likes", "slim", "iaa")
# Section V-C1: a run ends when the powers change by less than this share.
TOLERANCE = 1e-3


class SpiceFamily(Solver[FrameProblem, State, ImageResult]):
    """The settings and the stopping rule of weighted SPICE, at one bit or at full precision."""

    default_iterations = 150
    full_precision = False

    def __init__(
        self, radar: Radar, variant: str, exact: bool | None, tolerance: float, **options: Any
    ) -> None:
        checks.instance("radar", radar, Radar, "LFMCW(1024) or PMCW(code, periods)")
        self.radar, self.variant = radar, checks.choice("variant", variant, VARIANTS)
        super().__init__(**options)
        self.exact, self.tolerance = exact, checks.positive("tolerance", tolerance)

    def chunk_size(self, problem: FrameProblem) -> int:
        """A few dozen range profiles, or a few small frames."""
        return 2**17 // math.prod(self.radar.grid_shape)

    def footprint(self, problem: FrameProblem) -> int:
        """Copies of the image, the vectors of conjugate gradients, and the weights' blocks."""
        item = torch.complex128.itemsize if self.full_precision else problem.y.element_size()
        return spice_covariance.footprint(self.radar, item, self._adaptive, self.exact)

    def terminate(self, problem: FrameProblem, before: Any, after: Any, index: int) -> Tensor:
        """Section V-C1: the powers change by less than a thousandth."""
        change = torch.linalg.vector_norm(after.power - before.power, dim=(1, 2))
        return change <= TOLERANCE * torch.linalg.vector_norm(before.power, dim=(1, 2))

    @property
    def _adaptive(self) -> bool:
        """Whether the weights need ``bᴴ R⁻¹ b``."""
        return self.variant in ("likes", "iaa")
