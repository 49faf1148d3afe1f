"""One-bit weighted SPICE for range-Doppler imaging (Shang, Li and Stoica, 2021)."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core import checks
from unfold.core.constants import Constant, Layer
from unfold.core.forms import Preset
from unfold.errors import InputError
from unfold.numerics import probit
from unfold.numerics.thresholds import columns, inner, power, ratio, root
from unfold.physics.radars import Radar
from unfold.refine.targets.problem import FrameProblem, ImageResult, relative_image, sign_problem
from unfold.refine.targets.refinement import refine_targets
from unfold.solvers.spice import paper
from unfold.solvers.spice.additions import FAINTEST, SpiceForm
from unfold.solvers.spice.covariance import (
    first_start,
    is_toeplitz,
    log_determinant,
    require_memory,
)
from unfold.solvers.spice.imaging import SpiceFamily
from unfold.solvers.spice.intervals import margins_and_widths
from unfold.solvers.spice.paper import State

# On a two-dimensional frame of more samples than this, ln |R| costs more than the image.
LARGEST_DETERMINANT = 256


class OneBitSpice(SpiceFamily[State]):
    """Image a sparse scene from signs taken against a known, varying threshold: Table I.

    Each iteration replaces the signs with the full-precision data ``η h + g`` that majorise their
    likelihood, and takes one weighted SPICE step on those. The variants differ in their weights.
    It is a poor choice for extended clutter, which is not sparse.

    A ``thresholding`` module makes the new powers. It gets ``|β|²`` or ``|β| / √w`` as real
    ``(B, Doppler, range)``, after ``gain`` and ``exponent`` and with Doppler in the order of an
    FFT, and ε as ``(B, 1, 1)``. The paper adds the two. Results are held above zero, and the cap
    and the blur follow.

    Constants:
        loading: The 2 of ``R = B P Bᴴ + 2 I``.
        relaxation: How far ``g`` moves along the likelihood's gradient.
        momentum: Extrapolation of the fit that ``g`` starts from.
        blur: The share of each power that goes to the neighbouring grid points.
        gain, exponent, epsilon: The new ``N p`` is ``gain (N p)^exponent + epsilon`` for N samples.
        first_power: A network's first ``N p``.
        stride: The length of the step that replaces the solve.

    Args:
        radar: An :class:`LFMCW` or :class:`PMCW`.
        variant: ``"spice"``, ``"likes"``, ``"slim"`` or ``"iaa"``.
        refine: List the targets, off the grid and by maximum likelihood.
        max_targets: The number of slots for them.
        exact: For the weights of ``likes`` and ``iaa``: True treats the frame whole, False in
            tiles. By default only large frames are tiled.
        tolerance: The relative residual at which conjugate gradients stop.
        **options: See :class:`SpiceForm` and :class:`unfold.Solver`.
    """

    constants: ClassVar = {
        "loading": Constant(2.0, start=2.0, zero=False, axes=2),
        "relaxation": Constant(1.0, start=(1.5, 2.5), axes=3),
        "momentum": Constant(0.0, start=0.4, high=1.5, axes=2),
        "blur": Constant(0.0, start=(0.3, 0.02), high=0.7, axes=2),
        "gain": Constant(1.0, start=1.0, zero=False, axes=2),
        "exponent": Constant(1.0, start=1.0, high=4.0, axes=2),
        "epsilon": Constant(0.1, start=(0.1, 0.001), axes=2),
        "first_power": Constant(0.0, start=0.5, learn="shared", axes=None),
        "stride": Constant(1.0, start=0.8, high=2.0, axes=2),
    }
    presets: ClassVar = {
        "printed": Preset(SpiceForm()),
        "classical": Preset(SpiceForm(lift_short_records=True)),
        "network": Preset(SpiceForm(start="zero", cap=True), network=True),
        "fast": Preset(
            SpiceForm(start="zero", inner="step"),
            network=True,
            values={"epsilon": (0.3, 0.01), "first_power": 0.5},
        ),
    }
    statistic_names = (
        "disagreement",
        "fit power",
        "threshold power",
        "samples",
        "oversampling",
        "axes",
    )
    form: SpiceForm

    def __init__(
        self,
        radar: Radar,
        variant: str = "slim",
        *,
        refine: bool = False,
        max_targets: int = 32,
        exact: bool | None = None,
        tolerance: float = 3e-4,
        **options: Any,
    ) -> None:
        checks.instance("radar", radar, Radar, "LFMCW(1024) or PMCW(code, periods)")
        vars(self)["presets"] = _with_epsilon(self.presets, radar, variant)
        super().__init__(radar, variant, exact, tolerance, **options)
        self.refine, self.max_targets = refine, checks.count("max_targets", max_targets)
        if self.form.inner == "step" and variant != "slim":
            raise InputError(f"the weights of {variant} need the inner solve; use variant='slim'")
        solve = paper.Solve(self.tolerance, exact)
        self.algorithm = self.form.algorithm(variant, solve, self.thresholding)

    def forward(
        self,
        y: checks.Data,
        threshold: Any = None,
        history: bool = False,
        *,
        edges: Any = None,
        missing: Any = None,
    ) -> ImageResult:
        """Solve for signs ``(..., chirps, samples)`` and the threshold they were taken at.

        Real signs give the amplitudes of cosines in the lower half of the ranges, and zeros above.
        With the ``edges`` of a converter of more bits, ``y`` holds its levels ±1, ±3 and so on.
        Samples at which the mask ``missing`` is true are not used.
        """
        problem, shape = sign_problem(self.radar, y, threshold, self.device, edges, missing)
        require_memory(self.radar, problem.y, self._adaptive, self.exact)
        return self.solve(problem, shape, history)

    def init(self, problem: FrameProblem) -> State:
        """Step 1 of Table I. The paper gives no start for η."""
        y = problem.y
        first_beta = paper.FIRST_BETA if self.form.start == "small" else 0
        beta = y.new_full((len(y), *self.radar.grid_shape), first_beta)
        first = power(beta) + self.schedule.by_step("first_power")[0] / y[0].numel()
        solved = first_start(self.radar, torch.stack([y, y], 1))
        if problem.centres is None:
            return State(beta, y.real.new_zeros(len(y), 1, 1), first, torch.zeros_like(y), solved)
        # Intervals have no width at η = 0. This η takes all of the data for noise.
        eta = ratio(y.real.new_ones(()), root(power(problem.centres).mean((1, 2), True) / 2))
        return State(beta, eta, first, -eta * problem.centres, solved)

    def step(self, problem: FrameProblem, state: State, layer: Layer) -> State:
        """Steps 2 to 7 of Table I, with ``f = B β - η h`` and ``R = B P Bᴴ + 2 I``.

        ```text
        g ← f + y φ(y f) / Φ(y f)                  (52), (54), for each part
        η ← max(0, -Re(hᴴ R⁻¹ g) / hᴴ R⁻¹ h)       (61)
        β ← P Bᴴ R⁻¹ (η h + g)                     (62)
        p ← |β|² + ε, or |β| / √w                  (56), (75)
        ```
        """
        return self.algorithm.step(self.radar, problem, state, layer)

    def objective(self, problem: FrameProblem, state: State, layer: Layer) -> Tensor | None:
        """(46) for 1bSLIM, (71) for 1bSPICE and (76) for 1bLIKES.

        1bIAA minimises nothing, and reports the likelihood's part. 1bLIKES reports None for
        two-dimensional frames of over 256 samples, where ``ln |R|`` costs more than the image.
        """
        radar, samples = self.radar, problem.y[0].numel()
        if self.variant == "likes" and samples > LARGEST_DETERMINANT and not is_toeplitz(radar):
            return None
        fitted = radar.synthesise(state.beta) - problem.reference * state.eta
        margins, widths = margins_and_widths(problem, fitted, state.eta)
        if widths is None:
            misfit = -torch.special.log_ndtr(margins).flatten(1).sum(1)
        else:
            misfit = probit.misfit(margins, widths).to(margins.dtype)
        match self.variant:
            case "slim":
                floor = self.form.epsilon_rule(radar, layer) + FAINTEST
                return misfit + (power(state.beta) + floor).log().sum((1, 2))
            case "spice":
                size = (state.power * radar.atom_energies(fitted)).sum((1, 2)) + 2 * samples
            case "likes":
                size = log_determinant(radar, state.power, 2.0)
            case _:
                return misfit
        return misfit + ratio(power(state.beta), state.power).sum((1, 2)) + size

    def statistics(self, problem: FrameProblem, state: State) -> Tensor:
        """How the last fit agrees with the signs, and the frame's size.

        The factors and offsets bring each to order one in the training scenes.
        """
        radar, h = self.radar, problem.threshold
        samples = radar.samples * radar.chirps
        fitted = state.fitted
        if problem.centres is not None:  # A network that learned from signs is told of those.
            fitted = fitted + state.eta * (problem.centres - h)
        wrong = torch.view_as_real(problem.y) * torch.view_as_real(fitted) < 0
        return columns(
            (wrong.flatten(1).sum(1).to(state.eta.dtype) / (2 * samples) + 0.02).log() + 2,
            (inner(fitted, fitted) / samples + 0.1).log() / 2,
            (state.eta.square() * inner(h, h) / samples + 0.1).log() / 2,
            math.log(min(samples, 2048) / 256) / 1.5,
            math.log(math.prod(radar.oversample) / 5),
            float(radar.chirps > 1),
            like=h,
        )

    def postprocess(self, problem: FrameProblem, state: State) -> ImageResult:
        """Amplitudes are ``β / η``."""
        beta, relative = state.beta, state.eta <= 0
        if problem.real:
            # I and Q held the same signs, so a cosine's tone carries (1 + j) / 2 of its amplitude.
            half = beta.shape[2] // 2
            beta = pad(beta[..., :half] * (1 - 1j), (0, beta.shape[2] - half))
        peak = root(power(beta).amax((1, 2), keepdim=True))
        unit = 1 / torch.where(relative, peak, state.eta)
        noise_std = unit.flatten() * (1 if problem.real else math.sqrt(2))
        return ImageResult(torch.fft.fftshift(beta * unit, 1), noise_std, relative.flatten())

    def refined(self, problem: FrameProblem, result: ImageResult) -> ImageResult:
        """Add the targets. The image stays; ``noise_std`` becomes that of their fit."""
        fit = refine_targets(self.radar, problem, result.image, result.noise_std, self.max_targets)
        image = relative_image(result.image, fit.relative & ~result.relative)
        return replace(result, image=image, **vars(fit))


def _with_epsilon(presets: Mapping[str, Preset], radar: Radar, variant: str) -> dict[str, Preset]:
    """Classically only 1bSLIM has an ε. The printed 1e-4 empties the image of a short record."""
    if variant == "slim":
        epsilons = {"printed": paper.EPSILON * radar.samples * radar.chirps}
    else:
        epsilons = {name: 0.0 for name, preset in presets.items() if not preset.network}
    return {
        name: replace(each, values={**each.values, "epsilon": epsilons[name]})
        if name in epsilons
        else each
        for name, each in presets.items()
    }
