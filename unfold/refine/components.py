"""The loop that adds and drops components: sources, targets or outliers.

A refinement supplies *moves*. A move takes a fit, adds or drops components where the data call
for it, and returns the new fit with a mask ``(B,)`` of the problems whose components changed.
The fit keeps its shapes, so its components sit in a fixed number of slots.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from unfold.core.batching import tensors
from unfold.core.loop import until_done
from unfold.refine.groups import part, replaced

Fit = TypeVar("Fit")
Move = Callable[[Fit], tuple[Fit, Tensor]]


def add_and_drop(fit: Fit, rounds: Sequence[Sequence[Move[Fit]]]) -> tuple[Fit, Tensor]:
    """Make each round's moves in turn. A problem is finished when a whole round leaves it alone.

    Args:
        fit: Where the search starts.
        rounds: The moves of each round, such as ``[[add, drop]] * 10 + [[drop]] * 10``. Last
            rounds that only drop keep a borderline component from coming and going for ever.

    Returns:
        The fit, and ``(B,)`` whether it was finished before the rounds ran out.
    """
    like = next(iter(tensors(fit).values()))

    def one_round(fit: Fit, index: int) -> tuple[Fit, Tensor]:
        changes = []
        for move in rounds[index]:
            fit, changed = move(fit)
            changes.append(changed)
        return fit, ~torch.stack(changes).any(0)

    return until_done(fit, one_round, len(rounds), like)


def keep_if_better(
    fit: Fit,
    eligible: Tensor,
    rival: Callable[[Fit], Fit],
    cost: Callable[[Fit], Tensor],
    margin: Tensor | float = 0.0,
) -> tuple[Fit, Tensor]:
    """A move by trial: fit a rival set of components, and keep it where its cost is lower.

    Args:
        fit: The present fit.
        eligible: ``(B,)``, the problems to try. The rival is computed for these alone.
        rival: Takes their present fit, and returns another with the same shapes.
        cost: Gives one value for each problem, such as minus the log evidence.
        margin: By how much the cost must fall; one number, or ``(B,)``. It is positive for a
            component that has to earn its place, and negative for dropping one that does not.
    """
    changed = torch.zeros_like(eligible)
    if not eligible.any():
        return fit, changed
    rows = eligible.nonzero()[:, 0]
    present = part(fit, rows)
    other = rival(present)
    needed = margin[rows] if isinstance(margin, Tensor) else margin
    better = cost(other) < cost(present) - needed
    changed[rows] = better
    return replaced(fit, rows, other, better), changed
