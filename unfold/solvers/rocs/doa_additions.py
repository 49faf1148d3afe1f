"""The parts of ROCSDoA that the paper lacks, and the form that chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from unfold.core.constants import Layer, active
from unfold.core.forms import Usage
from unfold.numerics.thresholds import Number, inner, root
from unfold.physics.grid import Grid
from unfold.refine.directions import projections
from unfold.solvers.directions import search
from unfold.solvers.directions.tanh_fit import Rounds
from unfold.solvers.rocs import doa_paper
from unfold.solvers.rocs.doa_paper import Algorithm, Gradient, State

# The least-squares form tries to replace its weakest source once in this many steps.
SWAP_EVERY = 4
# Its step at the largest value that the constant allows, in units of the field.
LONGEST_STEP = 4


@dataclass(frozen=True)
class ROCSDoAForm(Rounds):
    """The options of :class:`ROCSDoA`, beside those of :class:`Rounds`.

    Attributes:
        scale: ``A`` is used as ``given``, or at unit ``spectral`` norm.
        gradient: The paper's ``sum`` over the sensors, or their ``mean`` without ``2 c``.
        normalise: Keep the field ``A X`` at unit RMS, from the start and after every step.
        projection: ``P_S`` keeps the highest ``peaks``, or it fits S sources to the field by
            ``least-squares``, which also parts those that share a peak.
    """

    scale: Literal["given", "spectral"] = "spectral"
    gradient: Literal["sum", "mean"] = "sum"
    normalise: bool = False
    projection: Literal["peaks", "least-squares"] = "peaks"

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """The projection chooses rows and scales none, so there is nothing for a module to do."""
        unread = ("thresholding",) if self.projection == "peaks" else ("thresholding", "gradient")
        return Usage(unlearnable=self.unlearnable(layers), unread=unread)

    def algorithm(self) -> Algorithm:
        """The iteration with this form's parts."""
        normalise = unit_field if self.normalise else doa_paper.unit_norm
        by_peaks = Algorithm(
            rounds=self,
            norm=spectral_norm if self.scale == "spectral" else doa_paper.as_given,
            start=partial(doa_paper.start, normalise=normalise),
            rate=doa_paper.rate if self.gradient == "sum" else mean_rate,
            project=project_to_unit_field if self.normalise else drift_and_project,
        )
        if self.projection == "peaks":
            return by_peaks
        fit = LeastSquares(normalise)
        return replace(by_peaks, start=fit.start, project=fit.project)


def spectral_norm(grid: Grid, like: Tensor) -> Number:
    """What to divide ``A`` by, for a unit spectral norm."""
    return grid.norm(like)


def mean_rate(step: Number, slope: Number, sensors: int) -> Number:
    """A step on the mean gradient, which keeps its meaning whatever the slope and the size."""
    return step / sensors


def unit_field(x: Tensor) -> Tensor:
    """Waveforms whose field has an RMS of about one in each part."""
    return x * (1 / root(inner(x, x) / (2 * x.shape[2])))


def drift(grid: Grid, state: State, steering: Tensor, downhill: Tensor, layer: Layer) -> Tensor:
    """A gradient step in each source's direction, unless ``drift`` is zero."""
    if not active(layer.drift):
        return state.sines
    return search.drifted(grid, state.sines, steering, state.x, layer.drift * downhill)


def drift_and_project(grid: Grid, state: State, gradient: Gradient, layer: Layer) -> State:
    """The paper's projection, of rows that have drifted."""
    sines = drift(grid, state, gradient.steering, gradient.downhill, layer)
    return doa_paper.project(grid, replace(state, sines=sines), gradient, layer)


def project_to_unit_field(grid: Grid, state: State, gradient: Gradient, layer: Layer) -> State:
    """The same, with the field at unit RMS afterwards."""
    state = drift_and_project(grid, state, gradient, layer)
    return replace(state, x=unit_field(state.x))


@dataclass(frozen=True)
class LeastSquares:
    """Projects by fitting S sources to the stepped field, which parts sources that share a peak."""

    normalise: Callable[[Tensor], Tensor]

    def start(self, grid: Grid, y: Tensor, sources: int) -> State:
        """Sources chosen one by one, each to explain the most of what the others leave."""
        return self._fitted(grid, y, search.greedy(grid, y, sources), torch.zeros_like(y))

    def project(self, grid: Grid, state: State, gradient: Gradient, layer: Layer) -> State:
        """Step the field, move the sources towards it, and fit their waveforms to it."""
        steering, downhill = gradient.steering, gradient.downhill / layer.slope
        stepped = gradient.field + LONGEST_STEP * layer.step * downhill
        # Only what no change of the waveforms can explain pulls on the directions.
        unexplained = downhill - steering @ projections.waveforms(grid.array, state.sines, downhill)
        sines = drift(grid, state, steering, unexplained, layer)
        if (layer.index + 1) % SWAP_EVERY == 0:
            sines = search.swapped(grid, stepped, sines)
        return self._fitted(grid, stepped, sines, state.outliers)

    def _fitted(self, grid: Grid, field: Tensor, sines: Tensor, outliers: Tensor) -> State:
        x = self.normalise(projections.waveforms(grid.array, sines, field))
        return State(grid.rows_of(sines), sines, x, outliers, torch.zeros_like(x))
