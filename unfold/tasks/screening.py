"""Frames and snapshots that cannot be used: naming them, or leaving them out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, Tell
from unfold.tasks.blanks import blank

LOST, NOT_FINITE, ZEROS = "lost packets", "NaN or infinite values", "only zeros"
MOST_LISTED = 12


class Chunk(NamedTuple):
    """Consecutive frames, from number ``first``. The arrays' first axis is the frames.

    Attributes:
        y, threshold: The samples, and what they were compared against.
        edges: ``(frames, channels or 1, ..., E)`` if ``y`` holds levels of more than one bit.
        analog: The full-precision samples, if ``y`` was made from such.
        missing: Like ``y``: True where a radar's sample is not to be used.
        relative: The unit of the ``edges`` is arbitrary, and so is that of any magnitude.
        channels: Their numbers in the capture, if they are not just counted from 0.
    """

    first: int
    y: np.ndarray
    threshold: np.ndarray | None
    edges: np.ndarray | None = None
    analog: np.ndarray | None = None
    missing: np.ndarray | None = None
    relative: bool = False
    channels: Sequence[int] | None = None

    @property
    def numbers(self) -> range:
        """The number of each frame."""
        return range(self.first, self.first + len(self.y))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Chunk":
        """With a ``change`` to each array that has an entry for every sample."""
        arrays = {name: getattr(self, name) for name in ("y", "threshold", "analog", "missing")}
        changed: dict[str, Any] = {n: change(a) for n, a in arrays.items() if a is not None}
        return self._replace(**changed)

    def frame(self, index: int) -> "Chunk":
        """One of the frames."""
        edges = None if self.edges is None else self.edges[[index]]
        one = self.mapped(lambda values: values[[index]])
        return one._replace(first=self.first + index, edges=edges)

    def without(self, unusable: np.ndarray) -> "Chunk":
        """Less the samples of a mask like ``y``. An array loses the whole snapshot."""
        if self.y.ndim == 3:
            return self.mapped(lambda values: values[..., ~unusable.any((0, 1))])
        return self._replace(missing=unusable if self.missing is None else unusable | self.missing)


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
    blank_samples: int = 0
    blank_frames: list[int] = field(default_factory=list)
    passed_frames: int = 0

    def usable(self, chunk: Chunk) -> Iterator[Chunk]:
        """The batch whole, or else frame by frame."""
        for sound in self._sound(chunk._replace(channels=self.channels)):
            yield from self._without_blanks(sound)

    def _sound(self, chunk: Chunk) -> Iterator[Chunk]:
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
            yield chunk.frame(index).without(bad[[index]]) if partly else chunk.frame(index)

    def _without_blanks(self, chunk: Chunk) -> Iterator[Chunk]:
        y = chunk.y
        if y.ndim == 3:
            unusable = blank(y)[:, None]
        elif y.ndim == 4:  # A radar's antennas may be sent one after another, and lost so.
            unusable = blank(y.reshape(-1, 1, y[0, 0].size)).reshape(y.shape)
        if y.ndim == 2 or not unusable.any():
            yield chunk
            return
        for index, lost in enumerate(unusable):
            one = chunk.frame(index)
            if lost.any():
                self.blank_samples += int(lost.sum())
                self.blank_frames.append(one.first)
                # Copies of other samples fill the gaps, so that the power and the levels stay.
                gaps = np.broadcast_to(lost, one.y.shape)
                one.y[gaps] = np.resize(one.y[~gaps], gaps.sum())
                one = one.without(gaps)
            yield one

    def report(self, tell: Tell) -> None:
        """Say what was left out."""
        for fault, numbers in self.skipped_frames.items():
            noun = "frames" if len(numbers) > 1 else "frame"
            tell(f"left out for {fault}: {noun} {listed(numbers)}")
        if self.skipped_snapshots:
            tell(f"left out for {NOT_FINITE}: {self.skipped_snapshots} snapshots")
        if self.blank_frames:
            noun = "frames" if len(self.blank_frames) > 1 else "frame"
            tell(
                "left out for stretches of zeros or of one value, as lost packets leave: "
                f"{self.blank_samples} {self.layout[-1]} of {noun} {listed(self.blank_frames)}"
            )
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
