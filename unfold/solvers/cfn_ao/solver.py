"""CFN-AO: localisation from ranges with outliers (Yang, Shi, Li, Xiong, Fu and Liang, 2025)."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.constants import Constant, Layer
from unfold.core.forms import Preset
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.numerics.thresholds import columns
from unfold.numerics.tracing import table
from unfold.refine.positions.ellipse import covariance
from unfold.refine.positions.judging import judge
from unfold.refine.positions.problem import PositionResult, RangeProblem, range_problem
from unfold.refine.positions.refinement import refit
from unfold.refine.positions.starts import MOST_CANDIDATES, scout
from unfold.refine.positions.status import with_status
from unfold.solvers.cfn_ao import paper
from unfold.solvers.cfn_ao.additions import (
    RESOLUTION,
    Algorithm,
    CFNAOForm,
    is_within_noise,
    typical_size,
    weighted_centre,
)
from unfold.solvers.cfn_ao.paper import State
from unfold.solvers.cfn_ao.restart import run_once, run_with_restart
from unfold.solvers.cfn_ao.site import Site, path_lengths

PRINTED = CFNAOForm(
    first_start="origin", scale="shrinking", nearest=0.0, stop="origin", starts="one"
)
NETWORK = CFNAOForm(scale="free", outliers_first=True, weighted_bound=True, flagged="test")
# The factors and the offsets that bring each statistic to order one in the training scenes.
STANDARDISING = ((1 / 1.5, 1, 1, 2, 1, 1, 1), (2.5, -1, 0, 0, -2, -1, 0))


class CFNAO(Solver[RangeProblem, State, PositionResult]):
    """Locate a target from bistatic or one-way ranges, some of which are far off.

    Minimises the capped squares (10) by alternating the majorisation step (24) in the position
    with a hard threshold (30) on the residuals, at ζ times their MAD. It needs most ranges to be
    good. Read each result's ``status`` before using its position.

    A ``thresholding`` module takes the place of (30). It gets the residuals and λ, both
    ``(B, M, L)`` in units of the stations' spread, and returns the part of each residual that is an
    outlier. That part is held between zero and the whole residual. One-way ranges have L = 1.

    Constants:
        zeta_long, zeta_short: ζ for ranges that are too long and too short.
        softness: The width of the cap. A soft cap lowers a range's weight instead of dropping it.
        memory: How much of the previous scale a ``free`` one keeps.
        relaxation, momentum: Factors on the new step and on the previous one.
        newton: The share of the Gauss-Newton curvature in the step; the rest is that of (24).
        trust: Ranges are weighted by their length to the power of minus this.
        nearness: The same for the stations, whose weighted centre is the default start.

    Args:
        refine: Add each position's covariance. With several starts, also finish with least
            squares on the ranges that a test keeps, wherever those are clean.
        anchors: ``(A, D)``, the stations of one site, to learn a range offset for each.
            :meth:`fit_site` also finds the scale of its ranges.
        **options: See :class:`CFNAOForm` and :class:`unfold.Solver`. ``zeta`` sets both caps.
    """

    constants: ClassVar = {
        "zeta_long": Constant(3.0, start=(1.5, 3.0), zero=False, axes=2),
        "zeta_short": Constant(3.0, start=(1.5, 3.0), zero=False, axes=2),
        "softness": Constant(0.0, start=(0.3, 0.15), axes=2),
        "memory": Constant(0.0, start=0.1, high=1.0, axes=2),
        "relaxation": Constant(1.0, start=1.0),
        "momentum": Constant(0.0, start=0.05, high=1.0),
        "newton": Constant(0.0, start=(0.5, 0.95), high=1.0, axes=2),
        "trust": Constant(0.0, start=0.1, axes=2),
        "nearness": Constant(0.0, start=1.0, learn="shared", axes=None),
    }
    presets: ClassVar = {
        "printed": Preset(PRINTED),
        "classical": Preset(CFNAOForm()),
        "network": Preset(NETWORK, network=True),
        # Most outliers indoors are too long, and the nearest anchors the least likely blocked.
        "indoor": Preset(
            NETWORK,
            network=True,
            values={
                "zeta_long": (0.5, 0.3),
                "zeta_short": 1.3,
                "softness": 0.38,
                "memory": 0.75,
                "relaxation": (2.7, 2.0),
                "momentum": 0.35,
                "newton": 0.8,
                "nearness": 5.0,
            },
        ),
    }
    statistic_names = ("scale", "tail", "skew", "offset", "freedom", "distance", "one way")
    form: CFNAOForm
    default_layers = 15
    default_iterations = 500

    def __init__(self, *, refine: bool = False, anchors: Any = None, **options: Any) -> None:
        if "zeta" in options:
            caps = dict.fromkeys(("zeta_long", "zeta_short"), options.pop("zeta"))
            # Left among the settings, it would replace the learned caps when a model is loaded.
            del self.settings["zeta"]
            options, self.settings = options | caps, self.settings | caps
        super().__init__(**options)
        self.algorithm = Algorithm(self.form, self.thresholding)
        self._runs = run_once if self.form.starts == "one" else run_with_restart
        self.refine = refine
        self.site = None if anchors is None else Site(anchors)

    def forward(
        self,
        ranges: checks.Data,
        transmitters: checks.Data,
        receivers: checks.Data | None = None,
        *,
        height: Any = None,
        start: Any = None,
        noise_std: Any = None,
        history: bool = False,
    ) -> PositionResult:
        """Solve for ranges in which NaN marks a missing one.

        Args:
            ranges: Bistatic ``(..., M, L)``, or one-way ``(..., M)`` without ``receivers``.
            transmitters: ``(M, D)`` or ``(..., M, D)`` with D 2 or 3; the anchors if one-way.
            receivers: ``(L, D)`` or ``(..., L, D)``.
            height: The target's third coordinate, if it is known.
            start: ``(D,)`` or ``(..., D)``. By default the centre of the stations.
            noise_std: The standard deviation of a range that is no outlier, if it is known. The
                status is judged against it, and the refinement keeps all ranges within it.
            history: Keep the result of every step.
        """
        problem, shape = range_problem(
            ranges, transmitters, receivers, height, start, self.device, noise_std
        )
        if self.site is None:
            return self.solve(problem, shape, history)
        groups = self._stations(transmitters, receivers)
        each = problem.ranges.shape[1 : 1 + len(groups)]
        offsets = self.site.of_paths(groups)
        offsets = offsets.to(problem.ranges.dtype).expand(*shape, *each)
        shifts = offsets.reshape(problem.ranges.shape) / problem.spread[..., None]
        problem.ranges = (problem.ranges - problem.valid * shifts) / self.site.scale
        result = self.solve(problem, shape, history)
        stretch = (self.site.scale - 1) * path_lengths(
            result.position.detach(), groups
        ).nan_to_num()
        return replace(result, offsets=offsets + stretch.to(offsets.dtype))

    def fit_site(
        self,
        position: checks.Data,
        ranges: checks.Data,
        transmitters: checks.Data,
        receivers: checks.Data | None = None,
    ) -> None:
        """Fit the ranges' scale and the stations' offsets to true positions, without training."""
        if self.site is None:
            raise InputError("this solver has no site; build it with `anchors=`")
        known = (
            checks.real("ranges", ranges, self.device),
            checks.real("position", position, self.device),
        )
        self.site.fit(*known, self._stations(transmitters, receivers))

    def _stations(self, transmitters: checks.Data, receivers: checks.Data | None) -> list[Tensor]:
        given = {"transmitters": transmitters, "receivers": receivers}
        return [
            checks.real(n, group, self.device) for n, group in given.items() if group is not None
        ]

    def attempt(self, problem: RangeProblem, size: int, history: bool) -> PositionResult:
        """Iterate from the first start, and again from a candidate that fits clearly better."""
        return self._runs(super().attempt, problem, size, history)

    def footprint(self, problem: RangeProblem) -> int:
        """The residuals and stations of every candidate start."""
        each = 24 * problem.ranges[0].numel() + 8 * problem.stations[0].numel()
        return MOST_CANDIDATES * each * problem.ranges.element_size()

    def chunk_size(self, problem: RangeProblem) -> int:
        """2,048 problems of the paper's size."""
        return 2**17 // problem.ranges[0].numel()

    def init(self, problem: RangeProblem) -> State:
        """The start given, else the stations' centre; as printed, (1, 1)."""
        if self.form.first_start == "centre":
            usual = weighted_centre(problem, self.schedule.by_step("nearness")[0])
        else:
            usual = paper.start(problem)
        position = torch.where(problem.start.isnan(), usual, problem.start)
        scale = position.new_full((len(position), 1, 1), torch.inf)
        return self.algorithm.state_at(problem, position, torch.zeros_like(position), scale)

    def step(self, problem: RangeProblem, state: State, layer: Layer) -> State:
        """Reject the ranges beyond the cap, then move, with ``s = d - lengths(z)``.

        ```text
        λ ← min(λ, ζ · 1.4826 · MAD(s))          (31), (32)
        n ← s where |s| > λ, else 0              (30)
        z ← z + Jᵀ(s - n) / Σ (2 + P + C)        (24), (22)
        ```

        ``J`` is the Jacobian of the path lengths.
        """
        return self.algorithm.step(problem, state, layer)

    def objective(self, problem: RangeProblem, state: State, layer: Layer) -> Tensor:
        """(10), in the square of the ranges' unit."""
        scale = self.algorithm.scale(problem, state, layer)
        capped = state.residuals.clamp(-layer.zeta_short * scale, layer.zeta_long * scale)
        return capped.square().sum((1, 2)) * problem.spread[:, 0].square()

    def statistics(self, problem: RangeProblem, state: State) -> Tensor:
        """The size and shape of the residuals, and how many ranges there are to spare."""
        residuals, unknowns = state.residuals.flatten(1), state.position.shape[1]
        typical = typical_size(problem, state).flatten() + RESOLUTION
        partners = torch.stack([state.residuals, state.sizes, problem.valid]).flatten(2)
        square, signed_square, mean = ((partners * residuals).sum(2) / problem.count).unbind()
        rms = square.sqrt() + RESOLUTION
        plain = columns(
            (typical + 1e-3).log(),
            (rms / typical).log().clamp_max(3),
            signed_square / rms.square(),
            mean / rms,
            (problem.count - unknowns).clamp_min(1).log(),
            torch.linalg.vector_norm(state.position, dim=1).log1p(),
            float(problem.one_way),
            like=rms,
        )
        factors, offsets = table(np.array, STANDARDISING, like=rms).unbind()
        return offsets.addcmul(factors, plain)

    def terminate(self, problem: RangeProblem, before: State, after: State, index: int) -> Tensor:
        """The step has become small, by the form's rule ``stop``."""
        if self.form.stop == "noise":
            return is_within_noise(problem, after, index)
        return paper.has_stopped(problem, before, after)

    def postprocess(self, problem: RangeProblem, state: State) -> PositionResult:
        """The position, and the ranges rejected there."""
        if self.form.flagged == "test":
            return problem.result(state.position, judge(problem, state.position.detach()).kept == 0)
        layer = self.layer(problem, state)
        _, weights = self.algorithm.cut(problem, state, layer)
        return problem.result(state.position, weights < 0.5)

    def refined(self, problem: RangeProblem, result: PositionResult) -> PositionResult:
        """Least squares where the ranges are clean, the covariance, and the status of that fit."""
        found = scout(problem, problem.inside(result.position))
        if self.form.starts == "several":
            result = refit(problem, result, found)
        return replace(with_status(problem, result, found), covariance=covariance(problem, result))
