"""One step towards 1bSLIM's linear system in place of solving it, at one FFT pair a step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.thresholds import Number, inner, ratio
from unfold.physics.radars import Radar
from unfold.solvers.spice.paper import Majoriser, Solution, State

# The search for the strongest cells first looks at blocks of this many.
BLOCK = 64


@dataclass(frozen=True)
class Step:
    """The best η for the present β, then one step in β. See :class:`SpiceForm`."""

    exact_cells: int
    exact_from: int

    def __call__(
        self, radar: Radar, data: Majoriser, fitted: Tensor, state: State, layer: Layer
    ) -> Solution:
        h, residual = data.h, data.g - fitted
        curvature = inner(h, h)
        eta = data.positive(state.eta - ratio(inner(h, residual), curvature), curvature)
        residual = residual + h * (eta - state.eta)
        cells = self.exact_cells if layer.index >= self.exact_from else 0
        beta = stepped(radar, state.beta, state.power, residual, layer.loading, layer.stride, cells)
        return Solution(beta, eta, state.solved)


def stepped(
    radar: Radar,
    beta: Tensor,
    power: Tensor,
    residual: Tensor,
    loading: Number,
    stride: Number,
    cells: int,
) -> Tensor:
    """Move ``β`` towards the solution of ``(P BᴴB + λ I) β = P Bᴴ (η h + g)``.

    With the ``residual`` ``r = η h + g - B β``, N samples, and a triangle K that reaches one
    resolution cell:

    ```text
    β ← β + stride (p Bᴴ r - λ β) / (λ + N K ∗ p)
    ```

    That is slow to part close targets, so the system is solved exactly on the strongest ``cells``.
    """
    pull = torch.addcmul(beta * -loading, radar.analyse(residual), power.to(beta.dtype))
    stiffness = loading + residual[0].numel() * _triangle(radar, power)
    moved = torch.addcmul(beta, pull, (stride / stiffness).to(beta.dtype))
    if cells:
        chosen = _strongest(power.detach().flatten(1), cells)
        # Neighbouring cells are nearly parallel, which needs double precision.
        own = power.flatten(1).gather(1, chosen).double()
        identity = torch.eye(chosen.shape[1], dtype=own.dtype, device=own.device)
        system = radar.overlaps(chosen, own) * own[..., None] + loading * identity
        target = pull.flatten(1).gather(1, chosen).to(system.dtype)
        exact = torch.linalg.solve_ex(system, target[..., None]).result[..., 0]
        solved = beta.flatten(1).gather(1, chosen) + exact.to(beta.dtype)
        moved = moved.flatten(1).scatter_(1, chosen, solved).view_as(beta)
    if radar.range_resolution > 1:
        return _not_past_minimum(radar, beta, moved - beta, power, pull, loading)
    return moved


def _not_past_minimum(
    radar: Radar, beta: Tensor, change: Tensor, power: Tensor, pull: Tensor, loading: Number
) -> Tensor:
    """``β + change``, cut short where ``‖r‖² + λ Σ |β|² / p`` would rise again.

    With several samples a chip, a target covers more cells than are solved exactly. Those and
    their neighbours then both mend the same misfit, and the whole step overshoots.
    """
    echo, weighted = radar.synthesise(change), change * (1 / power)
    curvature = inner(echo, echo) + loading * inner(weighted, change)
    return beta + change * ratio(inner(weighted, pull), curvature).clamp(0, 1)


def _triangle(radar: Radar, values: Tensor) -> Tensor:
    """``K ∗ values`` on both periodic axes, with K one at its middle. Two boxes make a triangle."""
    widths = radar.oversample[0] * radar.range_resolution, radar.oversample[1]
    for axis, width in zip((2, 1), widths, strict=True):
        if width > 1:
            size, reach = values.shape[axis], width - 1
            ends = values.narrow(axis, size - reach, reach), values.narrow(axis, 0, reach)
            values = torch.cat([ends[0], values, ends[1]], axis)
            values = _box(_box(values, axis, width), axis, width)
    return values / (widths[0] * widths[1])


def _box(values: Tensor, axis: int, width: int) -> Tensor:
    """Sums of ``width`` neighbours, by doubling. A running sum would lose the weak cells."""
    if width == 1:
        return values
    size, split = values.shape[axis] - width + 1, width // 2
    halves = _box(values, axis, split)
    total = halves.narrow(axis, 0, size) + halves.narrow(axis, split, size)
    return total + values.narrow(axis, width - 1, size) if width % 2 else total


def _strongest(values: Tensor, count: int) -> Tensor:
    """``(B, count)``: where the largest of ``(B, G)`` are."""
    size = values.shape[1]
    if size % BLOCK or size < 4 * BLOCK * count:
        return values.topk(min(count, size), sorted=False).indices
    blocks = values.unflatten(1, (-1, BLOCK)).amax(2).topk(count, sorted=False).indices
    near = (blocks[..., None] * BLOCK + torch.arange(BLOCK, device=values.device)).flatten(1)
    return near.gather(1, values.gather(1, near).topk(count, sorted=False).indices)
