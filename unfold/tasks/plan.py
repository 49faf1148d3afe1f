"""Every decision about a capture, made before any frame is solved.

```text
open -> Capture -> resolve -> Plan -> batches of frames -> solver and refinement -> Answer
```

Each task's ``resolve`` makes a plan from a capture and the caller's options. Nothing after it reads
an option or asks what a file says.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.io.capture import Capture
from unfold.io.frames import Framed, Frames
from unfold.io.variables import Contents
from unfold.options import SignOptions
from unfold.tasks.answer import Notes
from unfold.tasks.converter import Converter


@dataclass(frozen=True)
class Selection:
    """The frames and channels that the caller chose. A frame's first axis is its channels.

    Attributes:
        y, threshold: All frames.
        numbers: Those that will be read.
        kept: The channels that ``drop`` leaves.
        batched: Whether the result has an axis of frames.
        converter: What turns the frames into signs.
        skip_bad: Leave out what cannot be used, in place of refusing it.
        lost: For a frame's number, the bytes of its lost packets.
        offset: For a stream, the number of the frame that ``y`` starts with.
    """

    y: Frames
    threshold: Frames | None
    numbers: range
    kept: list[int]
    batched: bool
    converter: Converter
    skip_bad: bool
    lost: Callable[[int], int] | None
    offset: int | None = None

    @classmethod
    def of(
        cls, capture: Capture, framed: Framed, options: SignOptions, converter: Converter
    ) -> "Selection":
        """What the options choose of a capture's frames."""
        frame, count, channels = options.frame, framed.y.count, framed.y.shape[0]
        if frame is not None and frame >= count:
            raise InputError(f"`frame={frame}` does not exist: there are {count}, counted from 0")
        kept = sorted(set(range(channels)) - set(options.drop))
        if not kept or max(options.drop, default=0) >= channels:
            raise InputError(
                f"`drop=` must leave some of the {channels} {framed.y.layout[0]}, counted from 0"
            )
        converter = _as_the_file_says(converter, capture.contents)
        if np.size(converter.bits or 1) not in (1, channels):
            raise InputError(f"`bits=` is one number, or one for each of the {channels} channels")
        return cls(
            y=framed.y,
            threshold=framed.threshold,
            numbers=range(count) if frame is None else range(frame, frame + 1),
            kept=kept,
            batched=frame is None and "frames" in framed.y.names,
            converter=converter,
            skip_bad=options.skip_bad,
            lost=capture.contents.lost,
        )

    @property
    def channels(self) -> int:
        """How many channels the capture has."""
        return self.y.shape[0]

    @property
    def is_complex(self) -> bool:
        """Whether the samples have I and Q."""
        return self.y.variable.is_complex

    @property
    def several(self) -> bool:
        """Whether more than one frame is read."""
        return len(self.numbers) > 1 or self.offset is not None


def _as_the_file_says(converter: Converter, contents: Contents) -> Converter:
    """With a file's variables ``bits``, ``step`` and ``edges``, where the caller gave none."""
    bits = contents.find("bits")
    if converter.quantize or not bits or math.prod(bits.shape) != 1:
        return converter
    if (number := bits.whole().item()) not in (2, 3, 4):
        return converter
    if converter.step is None and converter.edges is None:
        stored: dict[str, Any] = {}
        if step := contents.find("step"):
            stored["step"] = step.whole().squeeze()
        if edges := contents.find("edges"):
            stored["edges"] = edges.whole().ravel().tolist()
        said = SignOptions(**stored)
        converter = replace(converter, step=said.step, edges=said.edges)
    return replace(converter, bits=converter.bits or int(number))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a task will do with frames of samples.

    Attributes:
        frames: Which to read, and how they become signs.
        channels: Those that go to the solver.
        solver: With its array or radar, and on its device.
        notes: What had to be guessed. Later stages add what they leave out and doubt.
        inputs: The files that an answer must not replace.
        progress: Show a bar if there is more than one batch.
    """

    frames: Selection
    channels: list[int]
    solver: Any
    notes: Notes
    inputs: list[Path]
    progress: bool
