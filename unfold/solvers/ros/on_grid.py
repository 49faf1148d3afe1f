"""The two iterations of RoS on a grid, each put together from its stages."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from unfold.core.constants import Layer, Values, active
from unfold.numerics.thresholds import gate, power, ratio, row_norms
from unfold.numerics.tracing import widest
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem, fit_statistics
from unfold.solvers.directions import tanh_fit
from unfold.solvers.ros import magnitudes, paper, rescaled, searching
from unfold.solvers.ros.answer import Answer
from unfold.solvers.ros.paper import State
from unfold.solvers.ros.read_out import tested_sources

if TYPE_CHECKING:
    from unfold.solvers.ros.form import RoSForm

# What the adaptive constants are told of the stage, and of the count while it is unknown.
FIRST_STAGE, SECOND_STAGE, USUAL_COUNT = -1, 1, 2


@dataclass(frozen=True)
class OnGrid:
    """What both share: their threshold, stopping rule, objective and statistics."""

    form: "RoSForm"
    thresholding: nn.Module | None
    field: ClassVar[Callable[[ArrayProblem, State], Tensor]]

    def keep(self, grid: Grid, state: State, layer: Layer, norms: Tensor, level: Tensor) -> Tensor:
        """(37b) as a factor on each row. A user's module sees the norms on the whole grid."""
        if self.thresholding is None:
            return gate(norms, level, layer.row_softness)
        rows, blank = state.rows, norms.new_zeros(len(norms), grid.size)
        levels = (blank + level.amin(1, keepdim=True)).scatter(1, rows, level.expand_as(norms))
        return ratio(
            self.thresholding(blank.scatter(1, rows, norms), levels).gather(1, rows), norms
        )

    def settled(self, before: State, after: State) -> Tensor:
        """(54), over the last round, for ``x`` alone: the paper's ``X_a`` has the gain too."""
        return tanh_fit.settled(after.x, after.round_start)

    def objective(self, problem: ArrayProblem, state: State, layer: Layer) -> Tensor:
        """(27), with ``τ = (μ + ζ σ)²``. Rescaled rows count by their share of the operator."""
        argument = layer.slope * type(self).field(problem, state)
        weights = power(state.synthesis).mean(1).sqrt() * (row_norms(state.x) > 0)
        penalty = (state.mean + layer.zeta * state.spread).square() * weights
        return tanh_fit.capped_misfit(problem.y, argument, layer.epsilon) + penalty.sum(1)

    def statistics(self, grid: Grid, problem: ArrayProblem, state: State) -> Tensor:
        """See :func:`fit_statistics`. The first stage does not know the number of sources."""
        field, gain = state.synthesis @ state.x, state.gain[:, :1, :1].real
        return _statistics(problem, field, gain, USUAL_COUNT, FIRST_STAGE)


class Printed(OnGrid):
    """Both stages of ``paper.py``."""

    field = paper.field

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float, most: int) -> State:
        """The beamformer ``AᴴY``, and no outliers."""
        return paper.start(grid, problem)

    def step(self, grid: Grid, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """A step of the first stage."""
        return paper.step(problem, state, layer, self.form, partial(self.keep, grid, state, layer))

    def answer(
        self,
        grid: Grid,
        problem: ArrayProblem,
        state: State,
        last: Layer,
        values: Values,
        most: int,
        steps: int,
    ) -> Answer:
        """The spectrum, its ``most`` highest peaks, and their waveforms after as many ``steps``."""
        spectrum, lobes = _spectrum(grid, state, last)
        found, overflow = _in_use(*paper.sources(grid, lobes, most + 1))
        fit = paper.waveforms(grid, problem, state, found, last, self.form, steps)
        return Answer(fit, spectrum, overflow, {})


@dataclass(frozen=True)
class Rescaled(OnGrid):
    """Classical RoS: ``rescaled.py``, then ``read_out.py``, then ``magnitudes.py``.

    Attributes:
        stop_after: Fewer steps for the second stage, for the chart by layer.
    """

    stop_after: int | None = None
    field = rescaled.field

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float, most: int) -> State:
        """The beamformer on the rows that can matter, and no outliers."""
        return rescaled.start(grid, problem, self.form.candidates or zeta)

    def step(self, grid: Grid, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """A step of the first stage."""

        def keep(norms: Tensor, level: Tensor) -> Tensor:
            if active(layer.sidelobe):
                level = searching.above_sidelobes(grid, state.rows, norms, level, layer.sidelobe)
            return self.keep(grid, state, layer, norms, level)

        return rescaled.step(problem, state, layer, self.form, keep)

    def answer(
        self,
        grid: Grid,
        problem: ArrayProblem,
        state: State,
        last: Layer,
        values: Values,
        most: int,
        steps: int,
    ) -> Answer:
        """The spectrum, its ``most`` strongest sources, and their waveforms."""
        form, (spectrum, lobes) = self.form, _spectrum(grid, state, last)
        if form.tested:
            found, overflow = _in_use(*tested_sources(grid, problem, lobes, most + 1, last))
        else:
            found, overflow = _in_use(*rescaled.sources(grid, lobes, most + 1))

        def constants(index: int, field: Tensor, now: magnitudes.State) -> Layer:
            if not values.schedule.adaptive:
                return values.layer(index) if form.step_by_step else last
            with torch.no_grad():
                statistics = _statistics(problem, field, now.gain, now.valid.sum(1), SECOND_STAGE)
            return values.schedule(index, statistics, form.magnitude_steps, values=values)

        steps = self.stop_after or form.magnitude_steps
        if searching.is_needed(values, form.search_rounds):
            fit = searching.waveforms(grid, problem, found, constants, steps, form.search_rounds)
        else:
            fit = magnitudes.waveforms(grid, problem, found, constants, steps)
        return Answer(fit, spectrum, overflow, {"decisions": fit.decisions})


def _spectrum(grid: Grid, state: State, last: Layer) -> tuple[Tensor, Tensor]:
    """(45), and the same without the remnants that a soft threshold would zero next time."""
    norms = row_norms(state.x)
    spectrum = norms.new_zeros(len(norms), grid.size).scatter(1, state.rows, norms)
    remnant = (state.mean + last.zeta * state.spread) * (1 - last.row_softness / 2)
    return spectrum, spectrum * (spectrum > remnant)


def _in_use(sines: Tensor, valid: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The slots that any problem uses, strongest first, and ``(B,)`` whether the spare one is."""
    width = widest(valid[:, :-1])
    return (sines[:, :width], valid[:, :width]), valid[:, -1]


def _statistics(
    problem: ArrayProblem, field: Tensor, gain: Tensor, sources: Any, stage: int
) -> Tensor:
    """Also how much the snapshots' powers vary: the strongest saturate the signs."""
    powers = power(field).mean(1)
    peakedness = 2 * ratio(powers.square().mean(1), powers.mean(1).square()).clamp_max(3) - 3
    return torch.cat([fit_statistics(problem, field, gain, sources, stage), peakedness[:, None]], 1)
