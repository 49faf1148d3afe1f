"""RoS in the paper's two stages: rows of a grid first, and then waveforms at the lobes found."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.core.constants import Layer, Values
from unfold.numerics.thresholds import power, ratio, row_norms
from unfold.numerics.tracing import widest
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem, fit_statistics
from unfold.solvers.directions import tanh_fit
from unfold.solvers.ros import magnitudes
from unfold.solvers.ros.paper import Algorithm, State, Waveforms
from unfold.solvers.ros.read_out import tested_sources

# What the adaptive constants are told of the stage, and of the count while it is unknown.
FIRST_STAGE, SECOND_STAGE, USUAL_COUNT = -1, 1, 2


class Answer(NamedTuple):
    """What a state of the iteration says."""

    sources: Waveforms
    spectrum: Tensor  # (B, S): (45)
    overflow: Tensor  # (B,): there are more sources than slots
    evidence: dict[str, Any]  # the fields of a result that only training reads


@dataclass(frozen=True)
class OnGrid:
    """The iteration.

    Attributes:
        first: The stage that finds the directions.
        second: Our stage that fits the waveforms, or None for the paper's.
        candidates, step_by_step, tested: See :class:`RoSForm`.
    """

    first: Algorithm
    second: magnitudes.SecondStage | None
    candidates: float
    step_by_step: bool
    tested: bool

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float, most: int) -> State:
        """The beamformer ``AᴴY``, and no outliers."""
        return self.first.start(grid, problem, self.candidates or zeta)

    def step(self, grid: Grid, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """A step of the first stage."""
        return self.first.step(grid, problem, state, layer)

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
        """The spectrum, its ``most`` strongest sources, and their waveforms by (49)."""
        norms = row_norms(state.x)
        spectrum = norms.new_zeros(len(norms), grid.size).scatter(1, state.rows, norms)
        # A soft threshold leaves remnants that it would zero next time. They are not sources.
        remnant = (state.mean + last.zeta * state.spread) * (1 - last.row_softness / 2)
        lobes = spectrum * (spectrum > remnant)
        if self.tested:
            sines, valid = tested_sources(grid, problem, lobes, most + 1, last)
        else:
            sines, valid = self.first.sources(grid, lobes, most + 1)
        # Sources come strongest first, so the slots past the batch's largest count are empty.
        width = widest(valid[:, :-1])
        found, second = (sines[:, :width], valid[:, :width]), self.second
        if second is None:
            fit = self.first.waveforms(grid, problem, state, found, last, steps)
            return Answer(fit, spectrum, valid[:, -1], {})

        def constants(index: int, field: Tensor, now: magnitudes.State) -> Layer:
            if not values.schedule.adaptive:
                return values.layer(index) if self.step_by_step else last
            with torch.no_grad():
                statistics = _statistics(problem, field, now.gain, now.valid.sum(1), SECOND_STAGE)
            return values.schedule(index, statistics, len(second.updates), values=values)

        fit = second(grid, problem, found, constants)
        return Answer(fit, spectrum, valid[:, -1], {"decisions": fit.decisions})

    def settled(self, before: State, after: State) -> Tensor:
        """(54), over the last round."""
        return tanh_fit.settled(after.x, after.round_start)

    def objective(self, problem: ArrayProblem, state: State, layer: Layer) -> Tensor:
        """(27), with ``τ = (μ + ζ σ)²``. Rescaled rows count by their share of the operator."""
        argument = layer.slope * self.first.field(problem, state)
        weights = power(state.synthesis).mean(1).sqrt() * (row_norms(state.x) > 0)
        penalty = (state.mean + layer.zeta * state.spread).square() * weights
        return tanh_fit.capped_misfit(problem.y, argument, layer.epsilon) + penalty.sum(1)

    def statistics(self, grid: Grid, problem: ArrayProblem, state: State) -> Tensor:
        """See :func:`fit_statistics`. The first stage does not know the number of sources."""
        field, gain = state.synthesis @ state.x, state.gain[:, :1, :1].real
        return _statistics(problem, field, gain, USUAL_COUNT, FIRST_STAGE)


def _statistics(
    problem: ArrayProblem, field: Tensor, gain: Tensor, sources: Any, stage: int
) -> Tensor:
    """Also how much the snapshots' powers vary: the strongest saturate the signs."""
    powers = power(field).mean(1)
    peakedness = 2 * ratio(powers.square().mean(1), powers.mean(1).square()).clamp_max(3) - 3
    return torch.cat([fit_statistics(problem, field, gain, sources, stage), peakedness[:, None]], 1)
