"""The options of RoS, and the iteration that they choose."""

from dataclasses import dataclass
from typing import Literal

from torch import nn

from unfold.core.forms import Count, Usage
from unfold.solvers.directions.tanh_fit import OUTLIER_CONSTANTS, Rounds
from unfold.solvers.ros.off_grid import OffGrid
from unfold.solvers.ros.on_grid import Printed, Rescaled

# The constants of each step of our second stage, of its search, and of its result.
STEPPING = ("magnitude_step", "magnitude_slope", "drift", "pooling", "momentum")
DECIDING = ("add_level", "keep_level", "coherent_level", "faintest")
FINISHING = ("magnitude_bias", "magnitude_gain")
SECOND_STAGE_OPTIONS = ("magnitude_steps", "step_by_step")


@dataclass(frozen=True)
class RoSForm(Rounds):
    """The options of :class:`RoS`, beside those of :class:`Rounds`.

    Attributes:
        equations: ``printed``; ``rescaled`` so that the iterates move; or ``off-grid``, with one
            row for each source, which has no outliers and a second stage of one step.
        candidates: If ``rescaled``, only rows that start above ``μ + candidates · σ`` are
            computed. Zero takes ζ, and so leaves out only rows that the first step would zero.
        magnitude_steps: Steps of the rescaled second stage. Many more fit the noise.
        search_rounds: How often that stage may drop the weakest source and add a missing one.
            Off the grid, it is the first steps of the iteration that do.
        points_per_beam: The default grid has no more than this, which spares small arrays
            hundreds of rows for each source. Zero sets no limit.
        step_by_step: That stage learns its constants for each step, and not once for all.
        tested: If ``rescaled``, part the lobes that hold two sources, and list only those that
            pass ``keep_level`` and ``faintest``, with one more source if it passes ``add_level``.
            Otherwise each run of rows is one source. Off the grid, drop the strongest row's
            harmonics at the end.
    """

    equations: Literal["printed", "rescaled", "off-grid"] = "rescaled"
    candidates: float = 0.0
    magnitude_steps: int = 10
    search_rounds: Count = 0
    step_by_step: bool = False
    points_per_beam: Count = 0
    tested: bool = False

    def iteration(self, thresholding: nn.Module | None) -> Printed | Rescaled | OffGrid:
        """The class of these ``equations``."""
        if self.equations == "off-grid":
            return OffGrid(self.search_rounds, self.tested)
        return (Printed if self.equations == "printed" else Rescaled)(self, thresholding)

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """Each kind of ``equations`` has constants of its own."""
        if self.equations == "off-grid":
            return self._usage_off_grid(layers)
        first = ("step", "slope", "zeta", "row_softness", *OUTLIER_CONSTANTS)
        if self.equations == "printed":
            unread = (*SECOND_STAGE_OPTIONS, "candidates", "search_rounds", "tested")
            return Usage(first, unlearnable=self.unlearnable(layers), unread=unread)
        testing = ("add_level", "keep_level", "faintest") if self.tested else ()
        deciding = DECIDING if self.search_rounds else testing
        constants = (*first, "sidelobe", *STEPPING, *deciding, *FINISHING)
        if self.step_by_step:
            steps = dict.fromkeys((*STEPPING, *DECIDING), self.magnitude_steps)
            return Usage(constants, steps, self.unlearnable(layers))
        # With one set of constants, the second stage has its gain in `magnitude_slope` already.
        return Usage(constants, unlearnable=(*self.unlearnable(layers), "magnitude_gain"))

    def _usage_off_grid(self, layers: int | None) -> Usage:
        by_layer = ("step", "slope", "drift", "momentum")
        entering = ("zeta", "add_level") if self.search_rounds else ()
        judging = ("keep_level", "coherent_level", "faintest", "sidelobe")
        steps = dict.fromkeys(("zeta", "sidelobe", "row_softness", *OUTLIER_CONSTANTS), 1)
        # Without outliers, a round only says when the stopping rule is tested.
        rounds = () if layers is None else ("inner_steps",)
        on_grid = (*SECOND_STAGE_OPTIONS, "candidates", "outliers_first", "proximal")
        return Usage(
            constants=(*by_layer, *entering, *judging, *STEPPING, *FINISHING, "damping"),
            steps=steps | dict.fromkeys(by_layer, layers or 1),
            unread=(*on_grid, *rounds, "thresholding"),
            tolerated=(*OUTLIER_CONSTANTS, "row_softness", "inner_steps", "zeta", "add_level"),
        )
