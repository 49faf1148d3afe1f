"""A capture as frames in the solvers' order of axes, read a few at a time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.capture import Capture
from unfold.io.variables import Variable, cut

# Far above any real frame: 2048 chirps of 2048 samples on 16 antennas.
LARGEST_FRAME = 2**26


@dataclass
class Frames:
    """A variable whose axes have names.

    Attributes:
        variable: The data.
        names: One for each of its axes: ``frames`` or one of ``layout``. Axes of one name merge.
        layout: The axes of one frame, in the order wanted.
    """

    variable: Variable
    names: Sequence[str]
    layout: Sequence[str]

    def __post_init__(self) -> None:
        shape, known = self.variable.shape, ("frames", *self.layout)
        if len(self.names) != len(shape) or not set(self.names) <= set(known):
            raise InputError(
                f"`axes=` needs one name for each axis of {shape}, from: {', '.join(known)}, iq"
            )
        if list(self.names).count("frames") > 1:
            raise InputError("`axes=` can name only one axis 'frames'")
        if math.prod(self.shape) > LARGEST_FRAME:
            raise InputError(
                f"a frame of shape {self.shape} is over the limit of {LARGEST_FRAME} samples; "
                "name a frames axis with `axes=`, or cut it with `snapshots=` or `chirps=`"
            )

    @property
    def count(self) -> int:
        """The number of frames."""
        return self._length("frames")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one frame."""
        return tuple(map(self._length, self.layout))

    def read(self, start: int, stop: int) -> np.ndarray:
        """``(frames, *shape)``. A single frame stands for any."""
        frames = slice(start, stop) if self.count > 1 else slice(None)
        index = tuple(frames if name == "frames" else slice(None) for name in self.names)
        order = [
            axis
            for wanted in ("frames", *self.layout)
            for axis, name in enumerate(self.names)
            if name == wanted
        ]
        return self.variable.read(index).transpose(order).reshape(-1, *self.shape)

    def _length(self, name: str) -> int:
        return math.prod(
            n for n, own in zip(self.variable.shape, self.names, strict=True) if own == name
        )


class Framed(NamedTuple):
    """A capture's samples and its threshold, in the same layout."""

    y: Frames
    threshold: Frames | None


def framed(
    capture: Capture,
    names: Sequence[str],
    layout: Sequence[str],
    tell: Tell,
    pieces: Mapping[str, int] | None = None,
) -> Framed:
    """Arrange a capture whose axes have these ``names``.

    Args:
        capture: The samples and their threshold.
        names: One for each axis of the samples.
        layout: The axes of a frame.
        tell: Hears of samples that are left out.
        pieces: The axes and sizes of the frames to cut the last axis of ``layout`` into.
    """
    if pieces:
        names = ["time" if name == layout[-1] else name for name in names]
    y = _frames(capture.variable, names, layout, pieces)
    if math.prod(capture.shape) > y.count * math.prod(y.shape):
        tell("the recording ends within a frame; that part is left out")
    levels = capture.levels
    if levels is None:
        return Framed(y, None)
    if math.prod(levels.shape) == 1:
        return Framed(y, Frames(Variable.of(levels.whole().reshape(1)), ["frames"], layout))
    check_broadcasts(capture)
    own = names[len(names) - len(levels.shape) :]
    if "time" in own and levels.shape[own.index("time")] > 1:
        return Framed(y, _frames(levels, own, layout, pieces))
    # A threshold that is constant in time serves every frame.
    return Framed(y, Frames(levels, [name.replace("time", "frames") for name in own], layout))


def check_broadcasts(capture: Capture) -> None:
    """The threshold, if there is one, must broadcast to the samples."""
    if (levels := capture.levels) is None or math.prod(levels.shape) == 1:
        return
    lengths = zip(reversed(levels.shape), reversed(capture.shape), strict=False)
    if len(levels.shape) > len(capture.shape) or any(n not in (1, want) for n, want in lengths):
        raise InputError(
            f"the threshold's shape {levels.shape} does not broadcast to {capture.shape}"
        )


def _frames(
    variable: Variable,
    names: Sequence[str],
    layout: Sequence[str],
    pieces: Mapping[str, int] | None,
) -> Frames:
    if pieces:
        if names.count("time") != 1 or "frames" in names:
            raise InputError(
                "only a single recording can be cut into frames; this one has frames already"
            )
        at = names.index("time")
        variable = cut(variable, at, tuple(pieces.values()))
        names = [*names[:at], "frames", *pieces, *names[at + 1 :]]
    return Frames(variable, names, layout)
