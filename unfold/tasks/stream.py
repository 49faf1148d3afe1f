"""A plan's frames in batches, so that a long file never has to fit in memory."""

import math
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from unfold.tasks.plan import Plan
from unfold.tasks.screening import Chunk, Screen

# A batch holds about this many samples, and no more than this many frames.
BATCH_SAMPLES, BATCH_FRAMES = 2**17, 256


def signs(plan: Plan, most_frames: int = BATCH_FRAMES) -> Iterator[Chunk]:
    """Batches of the channels' signs."""
    for chunk in values(plan, most_frames):
        yield plan.frames.converter.signs(chunk, plan.notes.add)


def values(plan: Plan, most_frames: int = BATCH_FRAMES) -> Iterator[Chunk]:
    """Batches of the channels as they are stored, less what cannot be used."""
    frames, numbers = plan.frames, plan.frames.numbers
    size = max(1, min(most_frames, BATCH_SAMPLES // math.prod(frames.y.shape)))
    screen = Screen(
        layout=frames.y.layout,
        channels=plan.channels,
        lost=frames.lost,
        several=frames.several,
        analog=frames.converter.quantize,
        skip_bad=frames.skip_bad,
        # A stream goes on even if none of the frames that have come can be used.
        passed_frames=int(frames.offset is not None),
    )
    shown = plan.progress and len(numbers) > size
    with tqdm(total=len(numbers), unit="frame", disable=not shown) as bar:
        for start in numbers[::size]:
            stop = min(start + size, numbers.stop)
            yield from screen.usable(_read(plan, start, stop))
            bar.update(stop - start)
    screen.report(plan.notes.add)


def _read(plan: Plan, start: int, stop: int) -> Chunk:
    offset = plan.frames.offset or 0
    y = plan.frames.y.read(start - offset, stop - offset)
    if plan.frames.threshold is None:
        return Chunk(start, y.take(plan.channels, 1), None)
    threshold = np.broadcast_to(plan.frames.threshold.read(start - offset, stop - offset), y.shape)
    return Chunk(start, y.take(plan.channels, 1), threshold.take(plan.channels, 1))
