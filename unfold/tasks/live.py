"""A receiver's stream, answered frame by frame.

The first frame gives the plan. Frames that have piled up since the last batch are the next one.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from unfold.core.batching import select
from unfold.errors import InputError
from unfold.io import formats, pipes, range_streams
from unfold.io.capture import Capture
from unfold.io.fixes import Fix
from unfold.options import OF_TASK, FileOptions, LocateOptions
from unfold.tasks import locate
from unfold.tasks.answer import Answer, Notes
from unfold.tasks.gathering import in_own_precision
from unfold.tasks.locate.survey import NOISE_FIXES
from unfold.tasks.stream import BATCH_FRAMES, BATCH_SAMPLES

TASKS = ("doa", "image", "recover", "locate")
# A log is fitted as a whole at its start, and again when it has this many fixes.
SURVEYS = (16, NOISE_FIXES)


def stream(task: Callable[..., Answer[Any]], source: Any, **keywords: Any) -> Iterator[Answer[Any]]:
    """An answer for each frame or fix of a stream, as soon as it has arrived and is solved.

    Each is shaped as for a file of that one frame. Its ``frames`` has the frame's number.

    Args:
        task: :func:`doa`, :func:`image`, :func:`recover` or :func:`locate`.
        source: An open binary file, such as a pipe. It holds bare samples, or a log of ranges.
        **keywords: Those of the task. Samples need ``packed``, or ``raw`` with the frames' length.
    """
    name = getattr(task, "__name__", None)
    if name not in TASKS:
        fix = f"save it as a file for {name}" if name else "pass the function, as in unfold.doa"
        raise InputError(f"a stream is for {', '.join(TASKS)}; {fix}")
    options, notes = OF_TASK[name](**keywords), _Notes()
    if unusable := options.given() & {"frame", "band", "variable", "cfg", "board", "iq_order"}:
        raise InputError(f"`{min(unusable)}=` is for a file, and this is a stream")
    pipe = pipes.Pipe(source, notes.add)
    if isinstance(options, LocateOptions):
        return _fixes(pipe, options, notes)
    return _frames(name, pipe, options, notes)


class _Notes(Notes):
    """Gives each answer the notes that came since the last, and logs each kind only once."""

    def __init__(self) -> None:
        self.messages, self.kinds = [], set[str]()

    def add(self, message: str) -> None:
        if (kind := _kind(message)) not in self.kinds:
            self.kinds.add(kind)
            super().add(message)

    def handed_to(self, answer: Answer[Any]) -> Answer[Any]:
        answer.notes, self.messages = self.messages, []
        return answer


def _kind(message: str) -> str:
    return re.sub(r"[-+\d.,]+", "", message)


def _frames(name: str, pipe: pipes.Pipe, options: Any, notes: _Notes) -> Iterator[Answer[Any]]:
    task, plan, first = import_module(f"unfold.tasks.{name}"), None, 0
    blocks, most = _blocks(name, pipe, options)
    for block in blocks:
        if plan is None:
            # The plan reads its frames from here, where each block overwrites the last.
            held = np.zeros((most, *block.shape[1:]), block.dtype)
            held[:] = block[0]
            plan = task.planned(*_as_capture(held, options))
            notes.kinds.update(map(_kind, plan.notes.messages))
            notes.messages += plan.notes.messages
            plan = replace(plan, notes=notes, progress=False)
        held[: len(block)] = block
        frames = replace(plan.frames, numbers=range(first, first + len(block)), offset=first)
        for chunk, result in in_own_precision(plan, task.solved(replace(plan, frames=frames))):
            for index, number in enumerate(chunk.numbers):
                one = chunk.frame(index), select(result, slice(index, index + 1))
                answer = task.answered(plan, [one])
                answer.report.shared["frame"] = number
                answer.report.rows = [{"frame": number} | row for row in answer.report.rows]
                yield notes.handed_to(answer)
        first += len(block)


def _blocks(name: str, pipe: pipes.Pipe, options: Any) -> tuple[Iterator[np.ndarray], int]:
    """The frames as they arrive, and the most that come at once."""
    layout = FileOptions.among(options)
    formats.require_consistent(layout)
    if not (layout.raw or layout.packed):
        raise InputError("a stream has no header; say what it holds with `raw=` or `packed=`")
    shape = tuple(layout.packed or ())
    if layout.raw:
        cut = "snapshots" if name == "doa" else "samples"
        if not (length := getattr(options, cut)):
            raise InputError(f"say how long the stream's frames are, with `{cut}=`")
        shape = length * (layout.chirps or 1), layout.channels or 1
    # With room for only one frame, that axis could be taken for another.
    most = int(np.clip(BATCH_SAMPLES // math.prod(shape), 2, BATCH_FRAMES))
    if layout.raw:
        return pipes.raw_frames(pipe, layout.raw, (shape[0], shape[1]), most), most
    return pipes.packed_frames(pipe, layout, name != "recover", most), most


def _as_capture(frames: np.ndarray, options: Any) -> tuple[Capture, Any]:
    """The frames as a file of them would open, and the options that are left for its first."""
    used: dict[str, Any] = dict.fromkeys(options.given() & {"packed", "bit_order", "coding"})
    capture = Capture(frames)
    if getattr(options, "raw", None):
        capture = Capture(frames.reshape(-1, frames.shape[-1]), axes=("time", "channels"))
        used |= {"raw": None, "channels": None}
    return capture, replace(options, **used, frame=0)


def _fixes(pipe: pipes.Pipe, options: LocateOptions, notes: _Notes) -> Iterator[Answer[Any]]:
    plan, seen, first = None, list[Fix](), 0
    for capture in range_streams.captures(pipe, options, notes.add):
        arrived = capture.fixes or []
        chosen = [n for n, fix in enumerate(arrived) if fix.stations >= options.min_anchors]
        fixes, numbers = [arrived[n] for n in chosen], [first + n for n in chosen]
        first += len(arrived)
        if len(fixes) < len(arrived):
            notes.add("fixes with fewer stations than `min_anchors=` are left out")
        if not fixes:
            continue
        if plan is None or any(len(seen) < count <= len(seen) + len(fixes) for count in SURVEYS):
            capture.fixes = seen + fixes
            plan = replace(locate.resolve(capture, options, notes), batched=False, progress=False)
        seen += fixes[: SURVEYS[-1] - len(seen)]
        for answer in locate.one_by_one(replace(plan, fixes=fixes, numbers=numbers)):
            yield notes.handed_to(answer)
