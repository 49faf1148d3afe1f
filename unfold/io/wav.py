"""WAV and RF64 files. SciPy's reader cannot leave 24-bit samples or a cut file on disk."""

import struct
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io import raw
from unfold.io.description import Description
from unfold.io.variables import Contents, Variable

# The tags of the format chunk. An extensible one has the true tag further on.
WHOLE, FLOATING, EXTENSIBLE = 1, 3, 0xFFFE
# What stands in place of the data's size if the recorder never came back to write it.
UNSET = (0, 2**32 - 1)


def read(path: Path) -> Contents:
    """The samples as ``(time, channels)``. Those of 24 bits are scaled to 32."""
    content = raw.mapped(path)
    order = ">" if bytes(content[:4]) == b"RIFX" else "<"
    chunks, start, size = _chunks(content, order)
    tag, channels, rate, _, block = struct.unpack_from(f"{order}HHIIH", chunks[b"fmt "])
    if tag == EXTENSIBLE:
        (tag,) = struct.unpack_from(f"{order}I", chunks[b"fmt "], 24)
    if tag not in (WHOLE, FLOATING):
        raise InputError(f"{path} is compressed; export it as PCM or as floats")
    if b"ds64" in chunks:
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    elif len(content) - start > 2**32:  # The size has overflowed.
        size = 0
    data = content[start:] if size in UNSET else content[start : start + size]
    length, width = len(data) // block, block // channels
    if length == 0:
        raise InputError(f"{path} has no samples")

    def rows(first: int, stop: int) -> np.ndarray:
        words = np.asarray(data[first * block : min(stop, length) * block]).reshape(-1, width)
        if width == 1:  # Only these are offset binary.
            return words - 128.0
        spare = (1 << (width - 1).bit_length()) - width
        words = np.pad(words, [(0, 0), (spare, 0) if order == "<" else (0, spare)])
        kind = "f" if tag == FLOATING else "i"
        return words.view(f"{order}{kind}{width + spare}").astype(float)

    notes = []
    if size in UNSET:
        notes.append(f"{path} does not give its length; its {length} whole samples are read")
    elif len(data) < size:
        notes.append(f"{path} is cut short; its {length} whole samples are read")
    samples = Variable.by_rows((length, channels), False, rows, ("time", "channels"))
    return Contents({"samples": samples}, Description(sample_rate=rate), notes)


def _chunks(content: np.ndarray, order: str) -> tuple[dict[bytes, memoryview], int, int]:
    """The chunks before the data by name, where the data start, and their stated size."""
    if bytes(content[8:12]) != b"WAVE":
        raise ValueError("it has no WAVE header")
    chunks, at = dict[bytes, memoryview](), 12
    while True:
        name, size = struct.unpack_from(f"{order}4sI", content[at : at + 8].data)
        if name == b"data":
            return chunks, at + 8, size
        chunks[name] = content[at + 8 : at + 8 + size].data
        at += 8 + size + size % 2
