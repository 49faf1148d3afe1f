"""Taking some problems out of a batch, and putting them back in their places."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from unfold.core.batching import in_order, map_tensors, tensors, updated

Fit = TypeVar("Fit")
Answer = TypeVar("Answer")


def part(fit: Fit, chosen: Tensor | slice) -> Fit:
    """The problems at a mask or at indices."""
    if isinstance(chosen, slice) and chosen == slice(None):
        return fit
    return map_tensors(lambda value: value[chosen], fit)


def replaced(fit: Fit, rows: Tensor, others: Fit, chosen: Tensor) -> Fit:
    """With the problems at the ascending ``rows`` taken from ``others``, where ``chosen``."""
    if int(chosen.sum()) == len(next(iter(tensors(fit).values()))):
        return others
    merged = {
        name: values.index_put((rows[chosen],), getattr(others, name)[chosen])
        for name, values in tensors(fit).items()
    }
    return updated(fit, merged)


def in_groups(fit: Fit, keys: Tensor, function: Callable[[Fit, int], Answer]) -> Answer:
    """Call ``function(group, key)`` on each group of problems with equal ``keys`` ``(B,)``.

    With the number of components as the key, a fit computes nothing for its empty slots. The
    answers are joined again, so they must be padded to the same shapes.
    """
    groups = []
    for key in keys.unique().tolist():
        rows = (keys == key).nonzero()[:, 0]
        groups.append((rows, function(part(fit, rows), key)))
    return in_order(groups)
