"""ToyBar as published: Algorithm 1 of Wan and Liu (2021), with its equation numbers.

There are B problems, M sensors, P snapshots and G grid points, and every start is iterated at
once. The constants ``step``, ``shrinkage`` and ``momentum`` are all one in the paper.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.factored import Factored
from unfold.numerics.thresholds import Number, magnitudes, ratio, row_norms
from unfold.numerics.tracing import scratch


@dataclass
class MagnitudeProblem:
    y: Tensor  # (B, M, P): Y, of unit RMS
    rho: Tensor  # (B, 1, 1): ρ
    atoms: Factored  # (M, G): Ã of (21)
    norm: Tensor  # (1 or B, 1, 1): λ_max(ÃᴴÃ), half the Lipschitz constant L


@dataclass
class State:
    signals: Tensor  # (B, G, starts, P): S
    ahead: Tensor  # (B, G, starts, P): B, the extrapolated point


def step(
    problem: MagnitudeProblem,
    state: State,
    layer: Layer,
    shrink: Callable[[Tensor, Tensor], Tensor],
) -> State:
    """Steps 1 to 3 of Algorithm 1. In the paper, ``shrink`` is :func:`shrink_rows_`.

    Without autograd the step reuses the memory of ``state``: with 50 starts, fresh memory costs as
    much as the products do.
    """
    lipschitz = 2 * problem.norm[..., None]
    step_size = layer.step / lipschitz  # λ
    field = problem.atoms.times(state.ahead)  # Ã B
    # (32): C has the magnitudes Y and the phases of Ã B, so C - Ã B is this factor times Ã B.
    shortfall = problem.y[:, :, None] / magnitudes(field) - 1
    # (38): B - λ ∇F, with ∇F = 2 Ãᴴ (Ã B - C).
    moved = problem.atoms.add_adjoint_(scratch(state.ahead), field * (2 * step_size * shortfall))
    level = layer.shrinkage * problem.rho[..., None] / lipschitz  # ρ λ
    signals = shrink(moved, level).contiguous()  # (39)
    weight = layer.momentum * momentum_weight(layer.index)  # (48)
    return State(signals, extrapolate_(state.signals, signals, weight))  # (47)


def shrink_rows_(values: Tensor, level: Tensor) -> Tensor:
    """(39): shorten every row by ``level``, at most to zero. It may overwrite ``values``."""
    norms = row_norms(values)[..., None]
    factor = ratio((norms - level).relu(), norms)
    shrunk = scratch(values)
    torch.view_as_real(shrunk).mul_(factor[..., None])
    return shrunk


def extrapolate_(old: Tensor, new: Tensor, weight: Number) -> Tensor:
    """(47): ``new + weight (new - old)``. It may overwrite ``old``."""
    ahead = scratch(old)
    torch.view_as_real(ahead).lerp_(torch.view_as_real(new), 1 + weight)
    return ahead


@cache
def momentum_weight(index: int) -> float:
    """The weight ``(β - 1) / β_next`` in (47), from the recursion (48) and a first β of one."""
    beta = following = 1.0
    for _ in range(index + 1):
        beta, following = following, (1 + math.sqrt(1 + 4 * following**2)) / 2
    return (beta - 1) / following


def objective(problem: MagnitudeProblem, signals: Tensor) -> tuple[Tensor, Tensor]:
    """(23) for each start, as ``(B, starts)``, and the residuals ``|Ã S| - Y``.

    The paper leaves the absolute value out by mistake.
    """
    residual = magnitudes(problem.atoms.times(signals)) - problem.y[:, :, None]
    penalty = problem.rho[:, 0] * row_norms(signals).sum(1)
    return residual.square().sum((1, 3)) + penalty, residual
