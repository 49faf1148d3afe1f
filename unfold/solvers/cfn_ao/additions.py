"""The forms of CFN-AO, and the parts of its iteration that the paper does not have."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.core.constants import Layer, active
from unfold.core.forms import Form, Usage
from unfold.numerics.thresholds import MAD_TO_STD, Number, straight_through, tamed
from unfold.refine.positions.problem import NEAREST, RangeProblem
from unfold.solvers.cfn_ao import paper
from unfold.solvers.cfn_ao.paper import State

# In units of the stations' spread: residuals below this are rounding errors and never outliers.
RESOLUTION = 1e-5
# A run ends when its step is below this share of the noise, plus a rounding error.
TOLERANCE, ROUNDING = 3e-3, 2e-7
# A guarded cap is at least this many times the distance from zero that holds half the residuals.
GUARD = 1.5
# The slope of the sigmoid whose gradient stands in for that of the hard threshold.
STEEPNESS = 4
# The lowest logit of a soft weight. Lower ones would be slow subnormal numbers.
LOWEST_LOGIT = -30
# Keeps a pure Gauss-Newton step solvable, as a share of the paper's curvature.
LEAST_CURVATURE = 1e-4
# In training, a problem's gradient is clipped at this many times its batch's upper quartile.
GRADIENT_LIMIT = 8.0


@dataclass(frozen=True)
class CFNAOForm(Form):
    """The options of :class:`CFNAO`.

    Attributes:
        first_start: The stations' weighted ``centre``, or (1, 1), next to the ``origin``.
        scale: How λ is set. ``shrinking`` is (31) as printed, ``guarded`` also keeps half of the
            ranges, and ``free`` measures it about zero and lets it grow.
        outliers_first: Apply the cap before the first step; the paper starts with no outliers.
        weighted_bound: Shorten the step only for the ranges that count, not for all.
        nearest: In units of the stations' spread, the least distance to a station in (22). The
            step would otherwise be zero on top of one.
        stop: A classical run ends when its step is small beside the ``noise``, or as printed
            beside the distance from the ``origin``.
        starts: With ``several``, closed-form solutions and mirror images are tried beside the
            first start, and the iteration runs again from one that fits clearly better.
        flagged: ``outliers`` marks the ranges beyond the ``cap``, or those that a ``test``
            rejects. A soft cap lowers many weights without calling those ranges wrong.
        clipped: In training, no problem's gradient may be far above the rest of its batch. A
            rare run that jumps between minima would otherwise drown them.
    """

    first_start: Literal["centre", "origin"] = "centre"
    scale: Literal["shrinking", "guarded", "free"] = "guarded"
    outliers_first: bool = False
    weighted_bound: bool = False
    nearest: float = NEAREST
    stop: Literal["noise", "origin"] = "noise"
    starts: Literal["one", "several"] = "several"
    flagged: Literal["cap", "test"] = "cap"
    clipped: bool = True

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """The constants of the cap and of the step, and those of the parts that this form has."""
        constants = ["zeta_long", "zeta_short", "relaxation", "momentum", "newton", "trust"]
        if self.scale == "free":
            constants.append("memory")
        if self.first_start == "centre":
            constants.append("nearness")
        if not has_module:
            constants.append("softness")
        return Usage(constants)


@dataclass
class FreeState(State):
    typical: Tensor  # (B, 1, 1): the median of |s|, which a free scale and the statistics share


@dataclass(frozen=True)
class Algorithm:
    """The iteration in any form. With the paper's constants, its step is that of ``paper.py``."""

    form: CFNAOForm
    thresholding: nn.Module | None

    def step(self, problem: RangeProblem, state: State, layer: Layer) -> State:
        """One pass of the loop."""
        if self._is_published(state, layer):
            new_scale = partial(self.scale, layer=layer)
            return paper.step(
                problem, state, layer.index, layer.zeta_long, new_scale, self.form.nearest
            )
        scale, weights = state.scale, problem.valid
        if layer.index > 0 or self.form.outliers_first:
            scale, weights = self.cut(problem, state, layer)
        change = self.move(problem, state, weights, layer) * layer.relaxation
        if active(layer.momentum):
            change = change + layer.momentum * state.change
        position = state.position + change
        if self.form.clipped:
            position, change = tamed(position, GRADIENT_LIMIT), tamed(change, GRADIENT_LIMIT)
        return self.state_at(problem, position, change, scale)

    def state_at(
        self, problem: RangeProblem, position: Tensor, change: Tensor, scale: Tensor
    ) -> State:
        """The paper's state, with what a free scale needs of it."""
        state = paper.state_at(problem, position, change, scale)
        if self.form.scale != "free":
            return state
        return FreeState(**vars(state), typical=typical_size(problem, state))

    def scale(self, problem: RangeProblem, state: State, layer: Layer) -> Tensor:
        """λ / ζ, by the form's rule."""
        if self.form.scale == "shrinking":
            return paper.shrinking_scale(problem, state)
        return (guarded_scale if self.form.scale == "guarded" else free_scale)(
            problem, state, layer
        )

    def cut(self, problem: RangeProblem, state: State, layer: Layer) -> tuple[Tensor, Tensor]:
        """The new scale, and the weights ``1 - n / s``, which are zero for missing ranges too."""
        scale, residuals = self.scale(problem, state, layer), state.residuals
        level = scale * layer.zeta_long  # λ
        if isinstance(layer.zeta_long, Tensor) or active(layer.zeta_short - layer.zeta_long):
            level = torch.where(residuals > 0, level, scale * layer.zeta_short)
        if self.thresholding is not None:
            return scale, problem.valid * weights_from(self.thresholding, residuals, level)
        return scale, problem.valid * cap_weights(state, level, layer.softness)

    def move(self, problem: RangeProblem, state: State, weights: Tensor, layer: Layer) -> Tensor:
        """The step (24), with the constants ``trust`` and ``newton``."""
        counted = weights if self.form.weighted_bound else problem.valid
        if active(layer.trust):
            weights = counted = _favouring_short_ranges(problem, weights, layer)
        inliers = weights * state.residuals
        change, bound = paper.majorisation_step(problem, state, inliers, counted, self.form.nearest)
        if not active(layer.newton):
            return change
        identity = torch.eye(change.shape[1], dtype=change.dtype, device=change.device)
        stiffness = problem.stiffness(state.slopes, weights) / bound.unsqueeze(2)
        curvature = identity.lerp(stiffness, layer.newton).add(identity, alpha=LEAST_CURVATURE)
        return torch.linalg.solve_ex(curvature, change).result

    def _is_published(self, state: State, layer: Layer) -> bool:
        """Whether none of our additions to the step would do anything."""
        form = self.form
        if (
            self.thresholding is not None
            or form.outliers_first
            or form.weighted_bound
            or form.scale == "free"
        ):
            return False
        added = (layer.softness, layer.momentum, layer.newton, layer.trust)
        changed = (layer.zeta_short - layer.zeta_long, layer.relaxation - 1)
        return not (state.residuals.requires_grad or any(map(active, (*added, *changed))))


def weighted_centre(problem: RangeProblem, nearness: Number) -> Tensor:
    """The stations' centre, weighted by their mean range to the power of minus ``nearness``."""
    links = problem.per_station(problem.valid)
    # Averaged before inverting, so that one wild range near zero cannot attract the start.
    typical = problem.per_station(problem.ranges.abs()) / links.clamp_min(1)
    weights = typical.clamp_min(NEAREST) ** -nearness * (links > 0)
    total = weights.sum(1, keepdim=True) + 1e-30
    return (weights[:, None] @ problem.stations)[:, 0] / total


def guarded_scale(problem: RangeProblem, state: State, layer: Layer) -> Tensor:
    """(31), kept wide enough for half of the ranges. A cap that only shrinks may exclude all."""
    middle, deviation = paper.median_and_deviation(problem, state.residuals)
    shrunk = torch.minimum(MAD_TO_STD * deviation, state.scale)
    # The larger ζ, written so that it serves numbers and tensors alike.
    zeta = (layer.zeta_long + layer.zeta_short + abs(layer.zeta_long - layer.zeta_short)) / 2
    least = (middle.abs() + deviation) * (GUARD / zeta)
    return torch.maximum(shrunk, least).nan_to_num().clamp_min(RESOLUTION)


def typical_size(problem: RangeProblem, state: State) -> Tensor:
    """``(B, 1, 1)``: the median of ``|s|``, and zero without any range."""
    if isinstance(state, FreeState):
        return state.typical
    return problem.median(state.sizes).nan_to_num()


def free_scale(problem: RangeProblem, state: State, layer: Layer) -> Tensor:
    """A scale that may grow, and that keeps a share ``memory`` of the last one's logarithm.

    It is measured about zero, so that an offset common to all ranges widens the cap too.
    """
    new = MAD_TO_STD * typical_size(problem, state) + RESOLUTION
    if layer.index == 0:
        return new
    last = torch.where(state.scale.isinf(), new, state.scale)
    return new * (last / new) ** layer.memory


def cap_weights(state: State, level: Tensor, softness: Number) -> Tensor:
    """The weights of the paper's hard cap, or with a ``softness`` those of a soft one."""
    if not active(softness):
        if not (state.sizes.requires_grad or level.requires_grad):
            return state.sizes <= level
        return weights_from(trainable_threshold, state.residuals, level)
    # 1 / (1 + (|s| / λ)^(1 / softness)), in a form that cannot overflow.
    room = level / state.sizes.add(level, alpha=1e-6)
    return (room.log() / softness).clamp_min(LOWEST_LOGIT).sigmoid()


def weights_from(
    threshold: Callable[[Tensor, Tensor], Tensor], residuals: Tensor, level: Tensor
) -> Tensor:
    """``1 - n / s`` for the outliers n that ``threshold`` finds, held between zero and one."""
    outliers = threshold(residuals, level.expand_as(residuals))
    return (1 - outliers / torch.where(residuals == 0, 1, residuals)).clamp(0, 1)


def trainable_threshold(residuals: Tensor, level: Tensor) -> Tensor:
    """The hard threshold, with the gradient of a soft one so that ζ can be learned."""
    outliers = paper.hard_threshold(residuals, level)
    soft = (STEEPNESS * ((residuals.abs() / level).nan_to_num() - 1)).sigmoid()
    return residuals * straight_through((outliers != 0).to(soft.dtype), soft)


def _favouring_short_ranges(problem: RangeProblem, weights: Tensor, layer: Layer) -> Tensor:
    weights = weights / (layer.trust * problem.ranges.clamp_min(NEAREST).log()).exp()
    # Only their ratios matter, and tiny ones would overflow the gradient.
    return weights / (weights.detach().amax((1, 2), keepdim=True) + 1e-30)


def is_within_noise(problem: RangeProblem, after: State, index: int) -> Tensor:
    """``(B,)``: the step is small beside the noise, once outliers have been looked for.

    The printed rule compares it with the distance from the origin, which is arbitrary.
    """
    unsolvable = problem.too_few | problem.collinear
    if index == 0:
        return unsolvable
    length = torch.linalg.vector_norm(after.change, dim=1)
    return unsolvable | (length.sub(after.scale.flatten(), alpha=TOLERANCE) <= ROUNDING)
