"""A receiver's bytes as they arrive: whole frames of samples, or whole lines of a log."""

import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io import raw
from unfold.options import FileOptions

NAME = Path("the stream")
# The most bytes that are read ahead, unless a batch is larger. The sender then has to wait.
BACKLOG, PIECE = 2**22, 2**16
BEHIND = (
    "the input comes faster than it is solved, so answers are late and a receiver may drop "
    "samples; send less, or use `refine=False`"
)


class Pipe:
    """Reads ahead in a thread, as a system's pipe holds too little to wait for a solver."""

    def __init__(self, source: Any, tell: Tell) -> None:
        source = getattr(source, "buffer", source)  # as of sys.stdin
        # Unlike `read`, a buffered file's `read1` gives what is there without waiting for more.
        self.read: Any = getattr(source, "read1", None) or getattr(source, "read", None)
        if self.read is None:
            raise InputError("a stream is read from an open binary file, such as sys.stdin.buffer")
        self.tell, self.waiting, self.room = tell, bytearray(), BACKLOG
        self.changed, self.ended = threading.Condition(), False
        self.error: Exception | None = None

    def blocks(self, unit: int, most: int) -> Iterator[bytes]:
        """From one to ``most`` times ``unit`` bytes, as many as are there. A rest stays waiting."""
        self.room = max(BACKLOG, 2 * most * unit)
        threading.Thread(target=self._listen, daemon=True).start()
        try:
            while block := self._take(unit, most):
                yield block
        finally:
            self._end()
        if self.error:
            raise InputError(f"cannot read the stream as bytes: {self.error}")

    def _take(self, unit: int, most: int) -> bytes:
        with self.changed:
            self.changed.wait_for(lambda: self.ended or len(self.waiting) >= unit)
            if len(self.waiting) >= self.room:
                self.tell(BEHIND)
            size = unit * min(len(self.waiting) // unit, most)
            block = bytes(self.waiting[:size])
            del self.waiting[:size]
            self.changed.notify_all()
        return block

    def _listen(self) -> None:
        try:
            while not self.ended and (piece := self.read(PIECE)):
                with self.changed:
                    self.waiting += piece
                    self.changed.notify_all()
                    self.changed.wait_for(lambda: self.ended or len(self.waiting) < self.room)
        except (OSError, TypeError, ValueError) as error:
            self.error = error
        finally:
            self._end()

    def _end(self) -> None:
        with self.changed:
            self.ended = True
            self.changed.notify_all()


def lines(pipe: Pipe) -> Iterator[list[bytes]]:
    """The whole lines that have arrived, each time that there are some."""
    rest, last = b"", b""
    for block in pipe.blocks(1, PIECE):
        # A line may end in \r\n, whose halves can come apart.
        new, last = block.removeprefix(b"\n") if last == b"\r" else block, block[-1:]
        *whole, rest = re.split(rb"\r\n?|\n", rest + new)
        if len(rest) > BACKLOG:
            raise InputError("the stream has no line breaks, so it is not a log of ranges")
        if whole:
            yield whole
    if rest.strip():
        pipe.tell("the stream ends within a line, which is left out")


def packed_frames(pipe: Pipe, options: FileOptions, iq: bool, most: int) -> Iterator[np.ndarray]:
    """Up to ``most`` frames at a time, ``(frames, *options.packed)``."""
    size, spare = divmod(raw.packed_bits(options, iq), 8)
    if spare:
        raise InputError("in a stream, a frame of `packed=` bits must be a whole number of bytes")
    for block in _frames(pipe, size, most):
        values = raw.unpacked(np.frombuffer(block, np.uint8), range(8 * len(block)), options)
        values = values[0::2] + 1j * values[1::2] if iq else values
        yield values.reshape(-1, *options.packed or ())


def raw_frames(pipe: Pipe, kind: str, shape: tuple[int, int], most: int) -> Iterator[np.ndarray]:
    """Up to ``most`` frames at a time, ``(frames, time, channels)`` for that ``shape``."""
    dtype, is_complex = raw.sample_type(kind)
    width, middle = shape[1] * (2 if is_complex else 1), None
    for block in _frames(pipe, math.prod((shape[0], width, dtype.itemsize)), most):
        words = np.frombuffer(block, dtype).reshape(-1, width)
        values = words.astype(np.result_type(dtype, np.float32))
        if middle is not None:
            values -= middle
        elif words.any():  # The first samples of a receiver that has started show its zero.
            silent, middle = raw.offset_binary([words]) if dtype.kind == "u" else (0, 0.0)
            values[silent:] -= middle
            raw.require_plausible(values, kind, NAME)
        values = values[:, 0::2] + 1j * values[:, 1::2] if is_complex else values
        yield values.reshape(-1, *shape)


def _frames(pipe: Pipe, size: int, most: int) -> Iterator[bytes]:
    is_empty = True
    for block in pipe.blocks(size, most):
        is_empty = False
        yield block
    if is_empty:
        raise InputError(f"the stream ended after {len(pipe.waiting)} bytes; a frame has {size}")
    if pipe.waiting:
        pipe.tell(f"the stream ends within a frame; its {len(pipe.waiting)} bytes are left out")
