"""RoS: one-bit DoA with source count and magnitudes (Li, Shi, Huang, Xiao and So)."""

import copy
import math
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core import checks
from unfold.core.batching import gather_rows, updated
from unfold.core.constants import Constant, Layer, Values
from unfold.core.forms import Preset, UnusedSetting
from unfold.core.result import result_type
from unfold.numerics.thresholds import ratio
from unfold.physics.arrays import Array
from unfold.physics.grid import Grid
from unfold.refine.directions.evidence import FALSE_ALARM
from unfold.refine.directions.model_error import TOLERANCE
from unfold.refine.directions.problem import (
    STATISTICS,
    ArrayProblem,
    DoAResult,
    array_problem,
)
from unfold.refine.directions.refinement import refine_one_bit
from unfold.solvers.directions.finder import DirectionFinder, check_false_alarm, in_slots
from unfold.solvers.ros.answer import Waveforms
from unfold.solvers.ros.form import DECIDING, STEPPING, RoSForm
from unfold.solvers.ros.paper import State


@result_type
class RoSResult(DoAResult):
    """Directions with their waveforms.

    Attributes:
        magnitudes: ``(..., slots)``, the RMS over snapshots, in the order of ``angles``.
        signals: ``(..., slots, snapshots)``, the waveforms, zero past ``count``.
        relative: ``(...)``, True where no threshold fixes the scale. The strongest magnitude is
            then 1.
        decisions: For training, the margins by which the search kept and added sources.
        margins, judged: The same off the grid, with the sines of the rows that were judged.
    """

    magnitudes: Tensor
    signals: Tensor
    relative: Tensor
    decisions: Tensor | None = field(default=None, kw_only=True, repr=False)
    margins: Tensor | None = field(default=None, kw_only=True, repr=False)
    judged: Tensor | None = field(default=None, kw_only=True, repr=False)


# A network may lower ζ, so it keeps the rows above 3 σ within reach.
NETWORK = RoSForm(inner_steps=1, outliers_first=True, candidates=3.0)
SEARCH = replace(
    NETWORK, magnitude_steps=15, search_rounds=4, step_by_step=True, points_per_beam=20
)
OFF_GRID = RoSForm(equations="off-grid", search_rounds=6, points_per_beam=20, tested=True)
TESTED = {"add_level": 5.5, "keep_level": 4.0, "faintest": 0.012}


class RoS(DirectionFinder[State, RoSResult]):
    """Find the number, directions and magnitudes of sources from one-bit snapshots.

    Minimises (27), ``‖Y - ctanh(c (A X + T))‖²_CF + τ ‖X‖₂,₀``, by forward-backward steps (37)
    in ``X`` and a hard threshold (42) in the outliers, then fits the waveforms at the angles
    found. ``T`` is minus the threshold. The rule for τ needs sources to fill a small part of the
    spectrum: with fewer than about 16 sensors, use the preset ``off-grid`` or ``refine``.

    A ``thresholding`` module gets the row norms as a spectrum ``(B, S)``, and the level of (37b)
    in the same shape. It returns the norms that the rows are to have.

    Constants:
        step: η, as a share of ``1 / L``.
        slope: c, for a field that starts as the linear estimate of the signs.
        zeta: Rows below ``μ + ζ σ`` are zeroed.
        sidelobe: So are rows below this share of the RMS of their neighbourhood. Off the grid,
            a row above this share of the strongest is never put down to the array's errors.
        epsilon: On a grid, ε, the misfit above which a sign counts as flipped.
        row_softness, softness: On a grid, the widths of the thresholds on rows and on misfits.
        magnitude_step, magnitude_slope: Step and slope of the magnitude stage.
        magnitude_bias: The share of the noise's power taken off each source's.
        magnitude_gain: A factor on the magnitudes, for the bias of stopping that stage early.
        drift: A gradient step in each source's angle during the magnitude stage.
        pooling: How much coherent sources share their waveform in that step.
        momentum: The share of the last step that the magnitude stage repeats.
        add_level, keep_level: How far a new and a present source must stand out from the noise.
            Off the grid ζ is the level for a present one, and ``keep_level`` that of the last step.
        coherent_level: The same for the part of a source that follows the strongest one.
        faintest: The share of the strongest source's energy that either needs on top.
        damping: Off the grid, what is added to each snapshot's curvature.

    Args:
        array, grid_step, sector, elevation: See :class:`DirectionFinder`.
        max_sources: The number of slots in the result.
        refine: Finish with off-grid maximum likelihood, which also decides the count.
        gain_tolerance: The RMS relative error of the array's gains that the refinement expects,
            until the data show otherwise. The default is about 5° and 0.5 dB.
        false_alarm: The refinement's chance per problem of taking noise for a source.
        **options: See :class:`RoSForm` and :class:`unfold.Solver`.
    """

    constants: ClassVar = {
        "step": Constant(0.01, start=0.8, axes=2),
        "slope": Constant(1.6, start=1.5, zero=False, axes=2),
        "zeta": Constant(5.5, start=(9.0, 2.0)),
        "sidelobe": Constant(0.0, start=0.35),
        "epsilon": Constant(1.9, start=1.9, high=2.5, zero=False, axes=3),
        "row_softness": Constant(0.0, start=1.0, learn="frozen"),
        "softness": Constant(0.0, start=0.2, axes=3),
        "magnitude_step": Constant(1.0, start=2.0, learn="shared", axes=2),
        "magnitude_slope": Constant(1.0, start=1.2, learn="shared", zero=False, axes=2),
        "magnitude_bias": Constant(0.0, start=0.5, learn="shared"),
        "magnitude_gain": Constant(1.0, start=1.0, learn="shared", zero=False),
        "drift": Constant(0.0, start=1.0, learn="shared", axes=2),
        "pooling": Constant(0.0, start=5.0, learn="shared", axes=2, needs="drift"),
        "momentum": Constant(0.0, start=0.0, high=1.0, learn="shared", axes=2),
        "add_level": Constant(0.0, start=0.0, learn="shared"),
        "keep_level": Constant(0.0, start=0.0, learn="shared"),
        "coherent_level": Constant(0.0, start=0.0, learn="shared"),
        "faintest": Constant(0.0, start=0.0, learn="shared"),
        "damping": Constant(0.0, start=0.2, learn="shared", axes=2),
    }
    presets: ClassVar = {
        "printed": Preset(RoSForm(equations="printed"), values={"step": 1e-5, "slope": 1e4}),
        "classical": Preset(
            RoSForm(tested=True),
            values=TESTED,
            learn=dict.fromkeys(TESTED, "frozen"),
        ),
        # A few layers need long steps, and ζ needs a soft threshold to learn from.
        "paper": Preset(
            RoSForm(inner_steps=4, candidates=3.0), values={"step": 1.0, "row_softness": 1.0}
        ),
        # Classical mode in a few long steps. Its thresholds are hard, so only a search moves them.
        "paper-tested": Preset(RoSForm(inner_steps=2, tested=True), values={"step": 1.0, **TESTED}),
        "network": Preset(NETWORK, network=True),
        "search": Preset(
            SEARCH,
            network=True,
            values={
                "zeta": (12.0, 3.0),
                "magnitude_step": 1.5,
                "momentum": 0.2,
                "add_level": 4.5,
                "keep_level": 4.0,
                "coherent_level": 16.0,
                "faintest": 0.01,
            },
            learn=dict.fromkeys((*STEPPING, *DECIDING), "layer"),
        ),
        "off-grid": Preset(
            OFF_GRID,
            network=True,
            values={
                "step": 0.8,
                "slope": 1.0,
                "zeta": 4.0,
                "sidelobe": 0.2,
                "magnitude_step": 0.6,
                "magnitude_slope": 1.0,
                "magnitude_bias": 0.9,
                "pooling": 3.0,
                "momentum": 0.1,
                "add_level": 4.0,
                "keep_level": 5.5,
                "coherent_level": 11.0,
                "faintest": 0.001,
            },
            learn=dict.fromkeys(("drift", "momentum"), "layer"),
        ),
    }
    statistic_names = (*STATISTICS, "peakedness")
    form: RoSForm
    default_layers = 8
    default_iterations = 1000

    def __init__(
        self,
        array: Array,
        *,
        grid_step: float | None = None,
        sector: tuple[float, float] | None = None,
        elevation: float | None = None,
        max_sources: int = 12,
        refine: bool = False,
        gain_tolerance: float = TOLERANCE,
        false_alarm: float = FALSE_ALARM,
        **options: Any,
    ) -> None:
        super().__init__(array, grid_step, sector, elevation, **options)
        usual = self.presets[self.preset].form
        if grid_step is not None and self.form.points_per_beam != vars(usual)["points_per_beam"]:
            message = "points_per_beam has no effect beside grid_step; omit it"
            raise UnusedSetting("points_per_beam", message)
        self.iteration: Any = self.form.iteration(self.thresholding)
        self.max_sources = checks.count("max_sources", max_sources)
        self.refine, self.gain_tolerance = refine, checks.positive("gain_tolerance", gain_tolerance)
        self.false_alarm = check_false_alarm(false_alarm)

    def second_stages(self) -> list[Self]:
        """Views that stop after each step of a second stage that learns step by step."""
        views = [copy.copy(self) for _ in range(self.form.magnitude_steps * self.form.step_by_step)]
        for steps, view in enumerate(views, 1):
            view.iteration, view.refine = replace(self.iteration, stop_after=steps), False
        return views

    @property
    def directions(self) -> Grid:
        """By default the grid is no finer than ``points_per_beam`` asks for."""
        grid, most = super().directions, self.form.points_per_beam
        if self.grid_step is not None or not most:
            return grid
        return replace(grid, step=max(grid.step, math.degrees(self.array.beamwidth) / most))

    def forward(
        self, y: checks.Data, threshold: Any = None, history: bool = False, edges: Any = None
    ) -> RoSResult:
        """Solve for signs ``(..., sensors, snapshots)`` and the threshold they were taken at.

        With ``edges``, ``y`` holds the levels of a converter of more bits, as
        :func:`unfold.quantize` gives them. The iteration reads their signs, and the refinement all.
        """
        problem, shape = array_problem(self.array, y, threshold, self.device, edges=edges)
        return self.solve(problem, shape, history)

    def chunk_size(self, problem: ArrayProblem) -> int:
        """About 16 problems of the paper's size."""
        return 2**16 // problem.y[0].numel()

    def footprint(self, problem: ArrayProblem) -> int:
        """Copies of the data, and the waveforms of every row that may be active."""
        size = self.directions.size
        if self.form.equations == "off-grid":
            # A plane's spectrum takes a vector of the sensors for each point, a line's one number.
            each = self.array.sensors if self.array.dimensions == 2 else 1
            return problem.footprint() + 4 * problem.y.element_size() * size * each
        rows = size // (1 if self.form.equations == "printed" else 3)
        sensors, snapshots = problem.y.shape[1:]
        return problem.footprint() + problem.y.element_size() * rows * (6 * snapshots + 4 * sensors)

    def init(self, problem: ArrayProblem) -> State:
        """The beamformer ``AᴴY``, and no outliers."""
        zeta = self.schedule.by_step("zeta")[0]
        return self.iteration.start(self.directions, problem, zeta, self.max_sources)

    def step(self, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """One forward-backward step, with ``t = ctanh(c (A X + T))``.

        ```text
        O ← (Y - t) where |Y - t| > ε, else 0         (42), when a round starts
        Z ← X + 2 η c Aᴴ((Y - O - t) ⊙ (1 - t²))      (37a), (38)
        X ← the rows of Z with norms above μ + ζ σ    (37b)
        ```

        The factor on ``T`` takes the same gradient step, without a threshold (37c). The preset
        ``off-grid`` is another iteration, without outliers: see :class:`OffGrid`.
        """
        return self.iteration.step(self.directions, problem, state, layer)

    def terminate(
        self, problem: ArrayProblem, before: State, after: State, index: int
    ) -> Tensor | None:
        """(54): the last round changed ``X`` by less than a thousandth."""
        if not self.form.ends_round(index):
            return None
        return self.iteration.settled(before, after)

    def postprocess(self, problem: ArrayProblem, state: State) -> RoSResult:
        """The spectrum (45), its sources, and their waveforms by (49)."""
        values = Values(self.schedule)
        slots, last = self.max_sources, self.layer(problem, state, -1, values)
        fit, spectrum, overflow, evidence = self.iteration.answer(
            self.directions, problem, state, last, values, slots, self.budget
        )
        # There may be more sources than slots. The weakest then go.
        rank = (fit.magnitudes * fit.valid).argsort(dim=1, descending=True).argsort(1)
        kept = fit.valid & (rank < slots)
        ambiguous = overflow | (fit.valid != kept).any(1) | problem.dead
        result = self._result(fit._replace(valid=kept), spectrum, ambiguous)
        training = torch.is_grad_enabled() and fit.signals.requires_grad
        return replace(result, stuck=problem.stuck, **evidence if training else {})

    def objective(self, problem: ArrayProblem, state: State, layer: Layer) -> Tensor:
        """(27). Off the grid it is the misfit alone."""
        return self.iteration.objective(problem, state, layer)

    def statistics(self, problem: ArrayProblem, state: State) -> Tensor:
        """How well the field fits the signs, the sizes, and how much the snapshots' powers vary."""
        return self.iteration.statistics(self.directions, problem, state)

    def refined(self, problem: ArrayProblem, result: RoSResult) -> RoSResult:
        """Maximum likelihood from the angles found. The spectrum stays that of the iteration."""
        grid = self.directions
        fit = refine_one_bit(
            grid, problem, grid.sines_of(result), self.gain_tolerance, self.false_alarm
        )
        found = fit.sines.isfinite()
        sources = Waveforms(fit.sines.nan_to_num(), found, fit.signals, fit.magnitudes, fit.gain)
        fresh = self._result(sources, result.spectrum, fit.ambiguous | problem.dead, fit.covariance)
        kept = ("stuck", "iterations", "converged", "objective")
        return updated(fresh, fit.flags() | {name: getattr(result, name) for name in kept})

    def _result(
        self, fit: Waveforms, spectrum: Tensor, ambiguous: Tensor, covariance: Tensor | None = None
    ) -> RoSResult:
        """List the sources, in the unit of the threshold where there is one."""
        slots, relative = self.max_sources, fit.gain <= 0
        listed, order = self.listing(fit.sines, fit.valid, slots, covariance)
        valid = fit.valid.gather(1, order)
        sizes = fit.magnitudes.gather(1, order) * valid
        unit = torch.where(relative, sizes.amax(1), fit.gain * self.array.level)[:, None]
        factor = ratio(valid.to(unit.dtype), unit)
        signals = gather_rows(fit.signals, order) * factor[..., None]
        return RoSResult(
            **listed,
            spectrum=spectrum,
            ambiguous=ambiguous,
            magnitudes=in_slots(sizes * factor, valid, slots),
            signals=pad(signals, (0, 0, 0, slots - order.shape[1])),
            relative=relative,
        )
