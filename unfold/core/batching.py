"""Operations on dataclasses of tensors whose first axis is the batch.

A first axis of length one is shared by the whole batch. Other kinds of field pass through.
``map_tensors``, ``select`` and ``concatenate`` also take a tuple of such records and of tensors.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")


def tensors(record: Any) -> dict[str, Tensor]:
    """The tensor fields of a dataclass, by name."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def map_tensors(function: Callable[[Tensor], Tensor], record: T) -> T:
    """A copy of ``record`` with ``function`` applied to each tensor."""
    if isinstance(record, Tensor):
        return cast(T, function(record))
    if isinstance(record, tuple):
        return cast(T, tuple(map_tensors(function, part) for part in record))
    return updated(record, {name: function(value) for name, value in tensors(record).items()})


def updated(record: T, changes: dict[str, Any]) -> T:
    """``dataclasses.replace`` for a record whose class is not known statically."""
    return replace(record, **changes)  # type: ignore[type-var]


def select(record: T, index: Tensor | slice) -> T:
    """The problems at ``index``."""
    return map_tensors(lambda value: value if len(value) == 1 else value[index], record)


def where(chosen: Tensor, first: T, second: T) -> T:
    """The problems of ``first`` where ``chosen`` ``(B,)`` holds, and of ``second`` elsewhere."""
    return updated(
        second,
        {
            name: torch.where(chosen.view(-1, *[1] * (value.ndim - 1)), getattr(first, name), value)
            for name, value in tensors(second).items()
            if value is not getattr(first, name)
        },
    )


def concatenate(records: Sequence[T], axis: int = 0) -> T:
    """One batch from several, or one record from its pieces along another ``axis``."""
    if len(records) == 1:
        return records[0]
    if isinstance(records[0], Tensor):
        return cast(T, torch.cat(cast(list, records), axis))
    if isinstance(records[0], tuple):
        return cast(
            T, tuple(concatenate(parts, axis) for parts in zip(*cast(list, records), strict=True))
        )
    names = tensors(records[0])
    joined = {name: torch.cat([getattr(each, name) for each in records], axis) for name in names}
    return updated(records[0], joined)


def gather_rows(values: Tensor, index: Tensor) -> Tensor:
    """Pick rows per problem: ``(B, N, ...)`` and ``(B, K)`` give ``(B, K, ...)``."""
    if trailing := values.shape[2:]:
        index = index.reshape(*index.shape, *[1] * len(trailing)).expand(*index.shape, *trailing)
    return values.expand(index.shape[0], *values.shape[1:]).gather(1, index)


def one_hot(index: Tensor, size: int) -> Tensor:
    """A mask ``(..., size)``. Unlike PyTorch's, it never reads the indices back to check them."""
    return index[..., None] == torch.arange(size, device=index.device)


def in_order(groups: Sequence[tuple[Tensor, T]]) -> T:
    """One batch from groups of problems, each given with the rows that it came from."""
    if len(groups) == 1:
        return groups[0][1]
    rows, records = zip(*groups, strict=True)
    order = torch.cat(rows).argsort()
    return map_tensors(lambda value: value[order], concatenate(records))
