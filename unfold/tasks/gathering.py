"""Collecting the results of a long capture, batch by batch."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfold.core.batching import map_tensors, tensors, updated
from unfold.io.results import Report
from unfold.numerics import devices
from unfold.tasks.answer import Answer
from unfold.tasks.plan import Plan
from unfold.tasks.screening import Chunk

R = TypeVar("R")
T = TypeVar("T")
Record = dict[str, Any]
# The most values that the bulky fields of several frames may hold.
MOST_BULKY_VALUES = 2**24


class Gathered(Generic[R]):
    """One result from many batches. The fields named ``bulky`` are kept only while they fit."""

    def __init__(self, bulky: Sequence[str] = ()) -> None:
        self.bulky, self.bulky_values = bulky, 0
        self.batches: list[R] = []
        self.frames: list[int] = []

    def add(self, result: R, frames: Iterable[int]) -> list[Record]:
        """Keep the result of these ``frames``, and return the NumPy fields of each."""
        result, numbers = map_tensors(lambda value: value.detach().cpu(), result), list(frames)
        fields = tensors(result)
        self.frames += numbers
        self.batches.append(result)
        self.bulky_values += sum(fields[name].numel() for name in self.bulky if name in fields)
        if self.bulky_values > MOST_BULKY_VALUES and len(self.frames) > 1:
            self._drop_bulky()
        arrays = {name: value.numpy() for name, value in fields.items()}
        # Each record gets copies, so that none keeps a whole batch alive.
        return [
            {name: np.array(values[index])[()] for name, values in arrays.items()}
            for index in range(len(numbers))
        ]

    def result(self, batched: bool) -> R:
        """All batches as one. Unless ``batched``, the only frame, without the frames' axis."""
        whole = self.batches[0]
        if len(self.batches) > 1:
            fields = [tensors(batch) for batch in self.batches]
            whole = updated(whole, {n: _joined([each[n] for each in fields]) for n in fields[0]})
        return whole if batched else map_tensors(lambda value: value[0], whole)

    def _drop_bulky(self) -> None:
        for index in reversed(range(len(self.batches))):
            present = tensors(self.batches[index]).keys() & self.bulky
            if not present:
                break  # The earlier ones have lost theirs already.
            self.batches[index] = updated(self.batches[index], dict.fromkeys(present))


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate, padding real values with NaN and others with zero to the largest shape."""
    shape = [max(lengths) for lengths in zip(*(part.shape[1:] for part in parts), strict=True)]
    padding = math.nan if parts[0].is_floating_point() else 0
    whole = torch.full((sum(map(len, parts)), *shape), padding, dtype=parts[0].dtype)
    for rows, part in zip(whole.split([len(part) for part in parts]), parts, strict=True):
        rows[tuple(map(slice, part.shape))] = part
    return whole


@dataclass
class Findings(Generic[R]):
    """What was found in all of a plan's frames.

    Attributes:
        first: The NumPy fields of the first frame's result.
        first_frame: What the solver was given of that frame.
    """

    plan: Plan
    gathered: Gathered[R]
    report: Report
    first: Record
    first_frame: Chunk

    def answer(self, draw: Callable[[], Any]) -> Answer[R]:
        """The answer, whose figure ``draw`` makes."""
        return Answer(
            result=self.gathered.result(self.plan.frames.batched),
            notes=self.plan.notes.messages,
            frames=self.gathered.frames,
            solver=self.plan.solver,
            report=self.report,
            draw=draw,
            inputs=self.plan.inputs,
        )


def gather(
    plan: Plan,
    solved: Iterable[tuple[Chunk, R]],
    bulky: Sequence[str],
    record: Callable[[Record], Record],
    rows: Callable[[Record], list[Record]],
) -> Findings[R]:
    """Go through the ``solved`` batches.

    Args:
        plan: Where they come from.
        solved: Each batch with its result.
        bulky: The result's fields that are as large as the samples.
        record: Gives what is reported of one frame's fields.
        rows: Gives the table's rows for such a record.
    """
    gathered, report, first = Gathered[R](bulky), Report(), None
    for chunk, result in in_own_precision(plan, solved):
        for number, fields in zip(chunk.numbers, gathered.add(result, chunk.numbers), strict=True):
            first = first or (fields, chunk.frame(0))
            lead, reported = {"frame": number} if plan.frames.several else {}, record(fields)
            report.records.append(lead | reported)
            for row in rows(reported):
                report.rows.append(lead | {key: np.asarray(v).item() for key, v in row.items()})
    assert first is not None  # The screen refuses a capture that has no usable frame.
    return Findings(plan, gathered, report, *first)


def in_own_precision(plan: Plan, solved: Iterable[T]) -> Iterator[T]:
    """The batches, each solved outside any ``torch.autocast``, as is what follows the solver."""
    batches = iter(solved)
    while True:
        with devices.without_autocast(plan.solver.device):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def on_all_channels(flags: Tensor, plan: Plan) -> Tensor:
    """Flags ``(B, used channels)`` as ``(B, channels of the capture)``."""
    spread = flags.new_zeros(len(flags), plan.frames.channels)
    spread[:, plan.channels] = flags
    return spread
