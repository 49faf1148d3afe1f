"""Frames and snapshots that cannot be used: naming them, or leaving them out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, Tell

LOST, NOT_FINITE, ZEROS = "lost packets", "NaN or infinite values", "only zeros"
MOST_LISTED = 12


class Chunk(NamedTuple):
    """Consecutive frames, from number ``first``."""

    first: int
    y: np.ndarray
    threshold: np.ndarray | None

    @property
    def numbers(self) -> range:
        """The number of each frame."""
        return range(self.first, self.first + len(self.y))

    def frame(self, index: int, snapshots: Any = slice(None)) -> "Chunk":
        """One of the frames, with the chosen part of its last axis."""
        threshold = None if self.threshold is None else self.threshold[[index]][..., snapshots]
        return Chunk(self.first + index, self.y[[index]][..., snapshots], threshold)


def listed(numbers: Any) -> str:
    """The first few of some numbers."""
    first, more = ",".join(map(str, numbers[:MOST_LISTED])), len(numbers) - MOST_LISTED
    return f"{first} and {more} more" if more > 0 else first


@dataclass
class Screen:
    """Passes on what is usable of each batch.

    Attributes:
        layout: The axes of a frame, channels first.
        channels: The numbers of the channels in the file.
        lost: For a frame's number, the bytes of its lost packets.
        several: Whether there is more than one frame.
        analog: Whether the samples are said to have full precision.
        skip_bad: Leave out what cannot be used, in place of refusing it.
    """

    layout: Sequence[str]
    channels: list[int]
    lost: Callable[[int], int] | None
    several: bool
    analog: bool
    skip_bad: bool
    skipped_frames: dict[str, list[int]] = field(default_factory=dict)
    skipped_snapshots: int = 0
    passed_frames: int = 0

    def usable(self, chunk: Chunk) -> Iterator[Chunk]:
        """The batch whole, or else frame by frame."""
        bad = ~np.isfinite(chunk.y)
        if chunk.threshold is not None:
            bad |= ~np.isfinite(chunk.threshold)
        faults = list(map(self._fault, chunk.numbers, chunk.y, bad))
        if not any(faults):
            self.passed_frames += len(faults)
            yield chunk
            return
        self._require_channels(bad)
        for index, fault in enumerate(faults):
            number, good = chunk.first + index, ~bad[index].any(0)
            # An array's frame is still of use without some of its snapshots.
            partly = fault == NOT_FINITE and self.layout[-1] == "snapshots" and bool(good.any())
            if fault in (NOT_FINITE, ZEROS) and not self.skip_bad:
                raise self._refusal(number, fault, bad[index], partly)
            if fault and not partly:
                self.skipped_frames.setdefault(fault, []).append(number)
                continue
            self.passed_frames += 1
            self.skipped_snapshots += int((~good).sum())
            yield chunk.frame(index, good) if partly else chunk.frame(index)

    def report(self, tell: Tell) -> None:
        """Say what was left out."""
        for fault, numbers in self.skipped_frames.items():
            noun = "frames" if len(numbers) > 1 else "frame"
            tell(f"left out for {fault}: {noun} {listed(numbers)}")
        if self.skipped_snapshots:
            tell(f"left out for {NOT_FINITE}: {self.skipped_snapshots} snapshots")
        if not self.passed_frames:
            faults = " or ".join(self.skipped_frames)
            raise InputError(
                f"no frame is left without {faults}; choose another with `frame=`, or record again"
            )

    def _fault(self, number: int, frame: np.ndarray, bad: np.ndarray) -> str | None:
        if self.lost and self.lost(number):
            return LOST
        if bad.any():
            return NOT_FINITE
        # Bits may be all zero, but not beside frames of ±1 or of full precision.
        return ZEROS if not frame.any() and (self.several or self.analog) else None

    def _require_channels(self, bad: np.ndarray) -> None:
        gone = np.moveaxis(bad, 1, 0).reshape(len(self.channels), -1).all(1)
        if gone.any() and not gone.all() and (len(bad) > 1 or not self.several):
            numbers = np.array(self.channels)[gone].tolist()
            raise InputError(
                f"{self.layout[0]} {','.join(map(str, numbers))} are empty, or hold {NOT_FINITE}; "
                f"leave them out with `drop={numbers}`"
            )

    def _refusal(self, number: int, fault: str, bad: np.ndarray, partly: bool) -> InputError:
        where = f" in snapshots {listed(np.flatnonzero(bad.any(0)))}" if partly else ""
        hit = np.array(self.channels)[bad.reshape(len(bad), -1).any(1)].tolist()
        or_drop = f", or `drop={hit}`" if 0 < len(hit) < len(bad) / 2 else ""
        return InputError(
            f"frame {number} has {fault}{where}; leave such {'snapshots' if partly else 'frames'} "
            f"out with `skip_bad=True`{or_drop}"
        )
