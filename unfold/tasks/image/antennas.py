"""Which channels of a radar are imaged, and which of them give angles."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.core import checks
from unfold.errors import InputError
from unfold.io import geometry
from unfold.physics.arrays import LinearArray
from unfold.refine.targets.evidence import Line
from unfold.tasks import transmitters
from unfold.tasks.screening import Chunk
from unfold.tasks.stream import Stream


class Antennas(NamedTuple):
    """The channels that are imaged.

    Attributes:
        channels: Their numbers in the capture.
        line: Those of them that lie on a line; None if they give no angles.
    """

    channels: list[int]
    line: Line | None

    def with_offsets(self, chunk: Chunk) -> Chunk:
        """The frames with the comparators' calibrated offsets added to their threshold."""
        line = self.line
        if not (line and line.array.offsets) or chunk.threshold is None or np.isrealobj(chunk.y):
            return chunk
        threshold = chunk.threshold.astype(chunk.y.dtype)
        threshold[:, line.antennas] += np.array(line.array.offsets)[:, None, None]
        return chunk._replace(threshold=threshold)


def antennas_of(
    stream: Stream, channel: int | None, calibration: str | Path | LinearArray | None
) -> Antennas:
    """All that were not dropped, or the one ``channel``."""
    kept = stream.kept
    if channel is not None:
        if checks.count("`channel=`", channel, least=0) not in kept:
            raise InputError(f"`channel={channel}` is not among the {len(kept)}, counted from 0")
        kept = [channel]
    if len(kept) == 1:
        return Antennas(kept, line=None)
    array, line = geometry.linear_array(
        stream.capture, stream.channels, kept, stream.notes.add, calibration
    )
    delays = _delays(stream)
    if array is None:
        stream.notes.add(f"no angles are given: {geometry.NO_LAYOUT}")
        return Antennas(kept, line=None)
    if array.period < 2 - 1e-9:
        stream.notes.add(
            "the antennas are far enough apart that other angles fit equally; each target is "
            "given the one nearest broadside"
        )
    return Antennas(kept, Line(array, [kept.index(c) for c in line], [delays[c] for c in line]))


def _delays(stream: Stream) -> list[float]:
    """Each channel's delay: from the number of transmitters, else from the format, else none."""
    turns, channels = stream.capture.whole_number("transmitters"), stream.channels
    if turns is None:
        return transmitters.delays_of(stream.capture) or [0.0] * channels
    receivers, spare = divmod(channels, turns)
    if spare:
        raise InputError(f"{channels} channels cannot come from {turns} transmitters")
    return [turn / turns for turn in range(turns) for _ in range(receivers)]
