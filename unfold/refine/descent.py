"""Descent with a line search, for a batch in which each problem stops on its own."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.core.loop import until_done
from unfold.refine.groups import replaced

Fit = TypeVar("Fit")
HALVINGS = 12
# A step is long enough once it gains this share of what its slope promises.
SUFFICIENT = 0.2


class Direction(NamedTuple):
    """Where to go from a fit."""

    move: Callable  # takes some rows and a length, and gives their fit that far along
    slope: Tensor  # (B,): how fast the cost falls at length zero; NaN to stay


def descend(
    fit: Fit,
    cost: Callable[[Fit], Tensor],
    direction: Callable[[Fit], Direction],
    tolerance: float | Callable[[Fit], Tensor],
    steps: int,
    frugal: bool = False,
) -> tuple[Fit, Tensor]:
    """Lower ``cost`` ``(B,)``, and never raise it.

    Each problem stops on its own, when a step gains less than ``tolerance``. That is a number,
    or a function that gives one for each problem. A ``frugal`` descent does not even try a step
    whose slope promises less.

    Returns:
        The fit, and ``(B,)`` whether it stopped within ``steps``.
    """

    def step(now: tuple[Fit, Tensor], index: int) -> tuple[tuple[Fit, Tensor], Tensor]:
        fit, before = now
        least = tolerance(fit) if callable(tolerance) else torch.full_like(before, tolerance)
        way = direction(fit)
        if frugal:
            # A step to the bottom of a parabola gains half its slope, and a retry is half as long.
            way = way._replace(slope=way.slope.masked_fill(way.slope <= 2 * least, torch.nan))
        fit, value = line_search(fit, before, cost, way, 4 * least if frugal else least)
        # A cost that is not a number also ends the descent.
        return (fit, value), ~(before - value > least)

    value = cost(fit)
    (fit, value), stopped = until_done((fit, value), step, steps, like=value)
    return fit, stopped & value.isfinite()


def line_search(
    fit: Fit, value: Tensor, cost: Callable[[Fit], Tensor], way: Direction, tolerance: Tensor
) -> tuple[Fit, Tensor]:
    """The best of ever shorter steps from ``fit``, whose cost is ``value``, and its cost."""
    start, length, searching = value, 1.0, way.slope.isfinite()
    for _ in range(HALVINGS):
        rows = searching.nonzero()[:, 0]
        if not len(rows):
            break
        trial = way.move(slice(None) if len(rows) == len(value) else rows, length)
        new = cost(trial)
        better = new < value[rows]
        fit, value = (
            replaced(fit, rows, trial, better),
            value.index_put((rows[better],), new[better]),
        )
        promised = length * way.slope
        searching = searching & ~(start - value >= SUFFICIENT * promised) & (promised > tolerance)
        length /= 2
    return fit, value
