"""ToyBar: directions from magnitudes alone, on a dual array (Wan and Liu, 2021)."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from unfold.core import checks, driver
from unfold.core.constants import Constant, Layer, Values
from unfold.core.forms import Count, Form, Preset, Usage
from unfold.core.loop import iterate
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.numerics import peaks
from unfold.numerics.thresholds import columns, ratio, row_norms
from unfold.numerics.tracing import widest
from unfold.physics.arrays import ONE_LINE, DualULA, LinearArray
from unfold.refine.directions.problem import DoAResult
from unfold.refine.magnitudes.pair_subspace import most_sources
from unfold.refine.magnitudes.refinement import refine_magnitudes
from unfold.solvers.toybar import fine_grid, paper, setup
from unfold.solvers.toybar.off_grid import off_grid_angles
from unfold.solvers.toybar.paper import MagnitudeProblem, State

# A lobe with less than this share of the strongest one's mass is not a source.
FAINTEST = 0.15
# A fit shows sources if it leaves less than this share of the variation over the sensors, and if
# that variation is more than rounding error.
UNEXPLAINED, ROUNDING = 0.75, 1e-6
# Every so many steps, a classical run ends if no start changed by more than this share.
CHECK_EVERY, STILL = 50, 1e-5
COARSEST_GRID_STEP = 5
# For each kind of start, what takes starts from the data, and how many there are by default.
STARTS = {"random": (setup.no_starts, 50), "subspace": (setup.subspace_starts, 4)}
OFF_GRID_CONSTANTS = ("drift", "damping")


@dataclass(frozen=True)
class ToyBarForm(Form):
    """The options of :class:`ToyBar`.

    Attributes:
        start: ``random`` as in the paper, or ``subspace`` for starts that assume 2, 3, ...
            sources and come from the data. Random starts fill in where snapshots are too few.
        trust_start: The steps are too few to find what the start lacks, so ``ambiguous`` is set
            unless the subspace could have shown one more source.
        off_grid_steps: Steps in the angles themselves, after the layers.
    """

    start: Literal["random", "subspace"] = "random"
    trust_start: bool = False
    off_grid_steps: Count = 0

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """The steps off the grid have constants of their own."""
        off_grid = OFF_GRID_CONSTANTS if self.off_grid_steps else ()
        return Usage(
            constants=("step", "shrinkage", "momentum", *off_grid),
            steps=dict.fromkeys(OFF_GRID_CONSTANTS, max(self.off_grid_steps, 1)),
            # Momentum first moves the point of the third step.
            unlearnable=("momentum",) if layers in (1, 2) else (),
        )


class ToyBar(Solver[MagnitudeProblem, State, DoAResult]):
    """Find the number and directions of two or more sources from the magnitudes of snapshots.

    Minimises (23), ``‖|A S| - Y‖² + ρ ‖S‖₂,₁``, by accelerated proximal gradient steps from several
    starts at once, and keeps the lowest. A lone source gives the same magnitudes from any angle,
    and is reported as ``ambiguous`` with a count of zero.

    A ``thresholding`` module takes the place of the shrinkage in (39). It gets the complex
    waveforms ``(B, grid, starts, snapshots)`` for ``y`` at unit RMS, in which a row lies along the
    last axis, and ``ρ λ`` as ``(B, 1, 1, 1)``.

    Constants:
        step: λ, as a share of ``1 / L``.
        shrinkage: The threshold, as a share of ``ρ / L``.
        momentum: A factor on the weight in (47).
        drift, damping: The length of a step off the grid, and what holds back its waveforms.

    Args:
        array: A :class:`DualULA`.
        rho: ρ, in the unit of ``y``. By default it follows the data's strength and noise.
        starts: How many; by default 50 random ones or 4 from the subspace.
        seed: Of the random starts.
        grid_step: The grid's step in degrees.
        fine_grid: Solve again on the paper's second, finer grid around each source.
        max_sources: The number of slots in the result.
        refine: Finish with off-grid maximum likelihood, which also decides the count.
        **options: See :class:`ToyBarForm` and :class:`unfold.Solver`.
    """

    constants: ClassVar = {
        "step": Constant(1.0, start=1.0, axes=3),
        "shrinkage": Constant(1.0, start=(3.0, 1.0), axes=3),
        "momentum": Constant(1.0, start=0.8, high=2.0, axes=4),
        "drift": Constant(1.0, start=0.9, high=2.0, axes=None),
        "damping": Constant(0.05, start=0.3, axes=None),
    }
    presets: ClassVar = {
        "printed": Preset(ToyBarForm()),
        "classical": Preset(ToyBarForm()),
        "paper": Preset(ToyBarForm(start="subspace", trust_start=True)),
        "network": Preset(ToyBarForm(start="subspace", trust_start=True), network=True),
        "off-grid": Preset(
            ToyBarForm(start="subspace", trust_start=True, off_grid_steps=4), network=True
        ),
    }
    statistic_names = ("rho", "contrast", "sensors", "snapshots")
    form: ToyBarForm
    default_layers = 20
    default_iterations = 400

    def __init__(
        self,
        array: DualULA,
        *,
        rho: float | None = None,
        starts: int | None = None,
        seed: int = 0,
        grid_step: float = 0.5,
        fine_grid: bool = False,
        max_sources: int = 8,
        refine: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if isinstance(array, LinearArray):
            raise InputError(ONE_LINE)
        checks.instance("array", array, DualULA, "DualULA(20, 20, tilt=20)")
        self.array, self.rho = array, None if rho is None else checks.positive("rho", rho)
        self.start = self.form.start
        self._starts_from_data, usual = STARTS[self.form.start]
        self.starts = usual if starts is None else checks.count("starts", starts)
        self.seed = checks.count("seed", seed, least=0)
        self.grid_step = checks.positive("grid_step", grid_step)
        if grid_step > COARSEST_GRID_STEP:
            raise InputError(
                f"a grid_step of {grid_step}° would miss sources; use at most {COARSEST_GRID_STEP}"
            )
        self.max_sources = checks.count("max_sources", max_sources, least=2)
        self.fine_grid, self.refine = fine_grid, refine

    @property
    def grid(self) -> Tensor:
        """The angles of ``spectrum``, in degrees."""
        return self._angles(self.anchor).clone()

    def forward(self, y: checks.Data, history: bool = False) -> DoAResult:
        """Solve for magnitudes ``(..., sensors, snapshots)``."""
        return self.solve(*self.problem(y), history)

    def problem(self, y: checks.Data) -> tuple[MagnitudeProblem, tuple[int, ...]]:
        """Check a call's input and scale it. Returns the problem and the batch axes."""
        y = checks.finite("y", checks.real("y", y, self.device))
        shape = checks.batch_shape("y", y, sensors=self.array.sensors, snapshots=None)
        y = y.reshape(-1, *y.shape[-2:])
        checks.require(y.mean((1, 2)) >= 0, "y is mostly negative; pass magnitudes, not decibels")
        # Dividing by the peak first keeps the squares from overflowing.
        peak = y.abs().amax((1, 2), keepdim=True)
        unit = peak * ratio(y, peak).square().mean((1, 2), keepdim=True).sqrt()
        y = ratio(y, unit)
        if self.rho is None:
            rho = setup.default_rho(y)
        else:
            rho = ratio(torch.full_like(unit, self.rho), unit)
        return MagnitudeProblem(y, rho, *setup.grid_operator(self.array, self.grid_step, y)), shape

    def chunk_size(self, problem: MagnitudeProblem) -> int:
        """One problem of the paper's size with 50 starts, or a dozen with 4."""
        return 2**19 // (len(self._angles(problem.y)) * self.starts * problem.y.shape[2])

    def init(self, problem: MagnitudeProblem) -> State:
        """Starts from the pair subspace, then random ones."""
        y, grid = problem.y, self._angles(problem.y)
        starts = self._starts_from_data(self.array, grid, y, self.starts)
        if missing := self.starts - len(starts):
            starts.append(setup.random_starts(len(grid), missing, self.seed, y))
        signals = torch.cat(starts, 2)
        return State(signals, signals.clone())

    def step(self, problem: MagnitudeProblem, state: State, layer: Layer) -> State:
        """One accelerated proximal gradient step from the extrapolated point ``B``.

        ```text
        C ← Y ⊙ exp(j arg(A B))                      (32)
        S ← shrink_rows(B + 2 λ Aᴴ(C - A B), ρ λ)    (39)
        B ← S + w (S - S_old)                        (47)
        ```
        """
        shrink = paper.shrink_rows_ if self.thresholding is None else self.thresholding
        return paper.step(problem, state, layer, shrink)

    def second_stages(self) -> list[Self]:
        """Views with no step off the grid, with one, and so on."""
        views = [copy.copy(self) for _ in range(self.form.off_grid_steps + 1)]
        for steps, view in enumerate(views):
            view.form, view.refine = replace(self.form, off_grid_steps=steps), False
        return views

    def footprint(self, problem: MagnitudeProblem) -> int:
        """The waveforms of every start, and the scores of pairs of angles."""
        sensors, snapshots = problem.y.shape[1:]
        waveforms = (len(self._angles(problem.y)) + 3 * sensors) * self.starts * snapshots
        return problem.y.element_size() * (
            10 * waveforms + 80 * sensors**2 + 400 * sensors * snapshots
        )

    def objective(self, problem: MagnitudeProblem, state: State, layer: Layer) -> Tensor:
        """(23) for the best start, with ``Y`` at unit RMS."""
        costs, _ = paper.objective(problem, state.signals)
        return costs.amin(1)

    def statistics(self, problem: MagnitudeProblem, state: State) -> Tensor:
        """The noise as ρ shows it, how much the magnitudes vary, and the sizes.

        The factors and offsets bring each to order one in the paper's scene.
        """
        sensors, snapshots = problem.y.shape[1:]
        return columns(
            2 * (problem.rho / math.sqrt(sensors * snapshots)).log() + 1,
            10 * problem.y.var(1).mean(1) - 1.5,
            2 * math.log(sensors / 39),
            math.log(snapshots / 20),
            like=problem.y,
        )

    def terminate(
        self, problem: MagnitudeProblem, before: State, after: State, index: int
    ) -> Tensor | None:
        """The paper always runs to the cap. Stopping once no start moves changes nothing."""
        if (index + 1) % CHECK_EVERY or self.schedule.by_step("momentum")[0] == 0:
            return None
        # The extrapolation is the last change, times nearly one.
        change, size = row_norms(after.ahead - after.signals), row_norms(after.signals)
        return (change.sum(1) <= STILL * size.sum(1)).all(1)

    def postprocess(self, problem: MagnitudeProblem, state: State) -> DoAResult:
        """One source per lobe of the start with the lowest objective."""
        y = problem.y
        with torch.no_grad():
            costs, residual = paper.objective(problem, state.signals)
            best = costs.argmin(1)
        each = torch.arange(len(y), device=y.device)
        signals, residual = state.signals[each, :, best], residual[each, :, best]
        spectrum = row_norms(signals)
        angles, mass = peaks.lobe_centroids(
            spectrum, self._angles(y), self.max_sources, outline=spectrum
        )
        valid = mass > FAINTEST * mass[:, :1]
        # Only the variation over the sensors tells of angles. A lone source leaves it unexplained.
        explained = residual.var(1).sum(1) < UNEXPLAINED * y.var(1).sum(1) - ROUNDING
        at_least_two = valid[:, 1]
        valid = valid & (explained & at_least_two)[:, None]
        angles = self._between_grid_points(problem, signals, angles, valid)
        angles = peaks.padded(angles, valid).gather(1, peaks.ascending_order(angles, valid))
        ambiguous = self._ambiguous(problem, valid.sum(1))
        return DoAResult(angles, valid.sum(1), spectrum, ambiguous)

    def refined(self, problem: MagnitudeProblem, result: DoAResult) -> DoAResult:
        """Maximum likelihood from the angles found. The spectrum stays that of the iteration."""
        fit = refine_magnitudes(self.array, problem.y, result.angles)
        count = fit.angles.isfinite().sum(1)
        ambiguous = self._ambiguous(problem, count)
        return replace(
            result,
            angles=fit.angles,
            count=count,
            ambiguous=ambiguous,
            angle_std=fit.angle_std,
            settled=fit.settled,
        )

    def _ambiguous(self, problem: MagnitudeProblem, count: Tensor) -> Tensor:
        """No source, or so many that one more could not have been found."""
        most = self.max_sources
        if self.form.trust_start:
            most = min(most, most_sources(self.array, problem.y.shape[2]))
        return (count == 0) | (count >= most)

    def _angles(self, like: Tensor) -> Tensor:
        return setup.grid_angles(self.array, self.grid_step, like)

    def _between_grid_points(
        self, problem: MagnitudeProblem, signals: Tensor, angles: Tensor, valid: Tensor
    ) -> Tensor:
        """The angles after the paper's second grid and our steps off the grid, if there are any."""
        if not (self.fine_grid or self.form.off_grid_steps):
            return angles
        width = widest(valid)
        values = Values(self.schedule)
        found, valid, spare = angles[:, :width], valid[:, :width], angles[:, width:]
        if self.fine_grid:
            fine = fine_grid.around(self.array, problem, found, valid)
            start = fine_grid.start(self._angles(found), signals, found, valid)
            end = iterate(
                fine, start, partial(driver.step, self, values), self.budget, like=found
            ).state
            found = fine_grid.centroids(end, found)
        if layers := [values.layer(index) for index in range(self.form.off_grid_steps)]:
            field = problem.atoms.times(signals[:, :, None])[:, :, 0]
            found = off_grid_angles(self.array, problem.y, field, found, valid, layers)
        return torch.cat([found, spare], 1)
