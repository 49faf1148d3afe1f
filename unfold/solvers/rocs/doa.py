"""ROCS for directions of arrival: Section III-B of the ROCS paper."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.batching import updated
from unfold.core.constants import Constant, Layer
from unfold.core.forms import Preset
from unfold.numerics.thresholds import row_norms
from unfold.physics.arrays import Array
from unfold.refine.directions.evidence import FALSE_ALARM
from unfold.refine.directions.model_error import TOLERANCE
from unfold.refine.directions.problem import (
    STATISTICS,
    ArrayProblem,
    DoAResult,
    array_problem,
    check_sources,
    fit_statistics,
)
from unfold.refine.directions.refinement import refine_one_bit
from unfold.solvers.directions import tanh_fit
from unfold.solvers.directions.finder import DirectionFinder, check_false_alarm
from unfold.solvers.rocs.doa_additions import ROCSDoAForm
from unfold.solvers.rocs.doa_paper import State

NETWORK = ROCSDoAForm(
    inner_steps=1, outliers_first=True, scale="given", gradient="mean", normalise=True
)
# At a network's gentle slope no misfit comes near ε, so there is nothing to learn.
NO_OUTLIERS = {"epsilon": "frozen", "softness": "frozen"}


class ROCSDoA(DirectionFinder[State, DoAResult]):
    """Find a known number of directions from one-bit snapshots taken at a zero threshold.

    Minimises (37), the ROCS objective with a row-sparse ``X``; the projection keeps the highest
    peaks of the row norms. Use :class:`RoS` if the count is unknown or there is a threshold.

    Constants:
        step, slope, epsilon, softness: As in :class:`ROCS`.
        drift: A gradient step in each source's angle. The paper has none, and without it a
            source stays on the beamformer's peak.

    Args:
        array, grid_step, sector, elevation: See :class:`DirectionFinder`.
        sources: S, the number of sources.
        refine: Finish with off-grid maximum likelihood, which marks the weak sources.
        gain_tolerance: The RMS relative error of the array's gains that the refinement expects,
            until the data show otherwise. The default is about 5° and 0.5 dB.
        false_alarm: The refinement's chance per problem of taking noise for a source.
        **options: See :class:`ROCSDoAForm` and :class:`unfold.Solver`.
    """

    constants: ClassVar = {
        "step": Constant(1e-5, start=0.4, high=1.0, axes=2),
        "slope": Constant(1e4, start=0.2, zero=False, axes=2),
        "epsilon": Constant(1.9, start=2.1, high=2.5, zero=False, axes=3),
        "softness": Constant(0.0, start=0.3, axes=3),
        "drift": Constant(0.0, start=0.3, axes=2),
    }
    presets: ClassVar = {
        "printed": Preset(ROCSDoAForm(scale="given")),
        "classical": Preset(ROCSDoAForm()),
        "paper": Preset(ROCSDoAForm(inner_steps=2)),
        "network": Preset(NETWORK, network=True, learn=NO_OUTLIERS),
        "search": Preset(
            replace(NETWORK, projection="least-squares"),
            network=True,
            values={"slope": 0.7, "drift": 1.2},
            learn=NO_OUTLIERS,
        ),
    }
    statistic_names = STATISTICS
    form: ROCSDoAForm
    default_layers = 10
    default_iterations = 1000

    def __init__(
        self,
        array: Array,
        sources: int,
        *,
        grid_step: float | None = None,
        sector: tuple[float, float] | None = None,
        elevation: float | None = None,
        refine: bool = False,
        gain_tolerance: float = TOLERANCE,
        false_alarm: float = FALSE_ALARM,
        **options: Any,
    ) -> None:
        super().__init__(array, grid_step, sector, elevation, **options)
        self.algorithm = self.form.algorithm()
        self.sources = check_sources(array, sources)
        self.refine, self.gain_tolerance = refine, checks.positive("gain_tolerance", gain_tolerance)
        self.false_alarm = check_false_alarm(false_alarm)

    def forward(self, y: checks.Data, history: bool = False, edges: Any = None) -> DoAResult:
        """Solve for signs ``(..., sensors, snapshots)``, or as :class:`RoS` for more bits."""
        return self.solve(*array_problem(self.array, y, None, self.device, edges=edges), history)

    def init(self, problem: ArrayProblem) -> State:
        """The highest peaks of the beamformer ``AᴴY``, at unit norm."""
        return self.algorithm.start(self.directions, problem.y, self.sources)

    def step(self, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """The step of :class:`ROCS` for a matrix ``X``, with ``T = ctanh(c A X)``.

        ```text
        N ← (Y - T) where |Y - T| > ε, else 0           (20), when a round starts
        X ← P_S(X + 2 η c Aᴴ((Y - N - T) ⊙ (1 - T²)))   (15), (17)
        ```

        ``P_S`` keeps the rows at the S highest peaks of the row norms.
        """
        return self.algorithm.step(self.directions, problem.y, state, layer)

    def terminate(
        self, problem: ArrayProblem, before: State, after: State, index: int
    ) -> Tensor | None:
        """As :class:`ROCS`."""
        if not self.form.ends_round(index):
            return None
        return tanh_fit.settled(after.x, after.round_start)

    def postprocess(self, problem: ArrayProblem, state: State) -> DoAResult:
        """The directions of the non-zero rows."""
        norms = row_norms(state.x)
        spectrum = norms.new_zeros(len(norms), self.directions.size).scatter(1, state.rows, norms)
        every = torch.ones_like(state.rows, dtype=torch.bool)
        listed, _ = self.listing(state.sines, every, self.sources)
        return DoAResult(**listed, spectrum=spectrum, ambiguous=problem.dead, stuck=problem.stuck)

    def refined(self, problem: ArrayProblem, result: DoAResult) -> DoAResult:
        """Maximum likelihood from the angles found. Those that the data lack are marked weak."""
        grid, settings = self.directions, (self.gain_tolerance, self.false_alarm)
        fit = refine_one_bit(grid, problem, grid.sines_of(result), *settings, fill=True)
        found = fit.sines.isfinite()
        listed, order = self.listing(fit.sines.nan_to_num(), found, self.sources, fit.covariance)
        doubts = {"ambiguous": result.ambiguous | fit.ambiguous, "weak": fit.weak.gather(1, order)}
        return updated(result, listed | doubts | fit.flags())

    def footprint(self, problem: ArrayProblem) -> int:
        """Copies of the data, their covariance and the spectrum."""
        return problem.footprint() + 8 * problem.y.element_size() * self.directions.size

    def objective(self, problem: ArrayProblem, state: State, layer: Layer) -> Tensor | None:
        """(37) at the best ``N`` for this ``X``."""
        slope = layer.slope / self.algorithm.norm(self.directions, problem.y)
        return tanh_fit.capped_misfit(problem.y, slope * self._field(state), layer.epsilon)

    def statistics(self, problem: ArrayProblem, state: State) -> Tensor:
        """See :func:`fit_statistics`."""
        return fit_statistics(problem, self._field(state), 0.0, self.sources)

    def _field(self, state: State) -> Tensor:
        return self.array.response(state.sines, centred=True) @ state.x
