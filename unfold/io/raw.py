"""Files without a header: packed bits, and I/Q samples as software radios save them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io.variables import Contents, Variable, side_by_side
from unfold.options import VariableOptions

# This many samples at the start of a file show what kind of numbers it holds.
GLANCE = 4096
# Real samples lie within this factor of one. Whole numbers read as floats mostly do not.
PLAUSIBLE, MOST_IMPLAUSIBLE = 1e20, 0.1
# As shares of the middle word: offset binary's mean is this near it, and other words this far.
OFF_CENTRE, NEAR_AN_END = 0.25, 0.75
# This many samples of all zeros at the start of a file were written before the receiver started.
LEAST_SILENCE = 8


def mapped(path: Path) -> np.ndarray:
    """A file's bytes, which stay on disk."""
    return np.memmap(path, np.uint8, "r") if path.stat().st_size else np.zeros(0, np.uint8)


def packed(path: Path, options: VariableOptions, iq: bool) -> Contents:
    """Frames of the shape ``options.packed``, without padding; I before Q if ``iq``."""
    data, shape = mapped(path), tuple(options.packed or ())
    size = packed_bits(options, iq)
    frames, spare = divmod(8 * len(data), size)
    if frames == 0 or spare >= 8:
        raise InputError(
            f"{path} holds {8 * len(data)} bits, which is not a whole number of frames of {size} "
            "bits; check the shape given to `packed=`"
        )

    def rows(start: int, stop: int) -> np.ndarray:
        values = unpacked(data, range(start * size, stop * size), options)
        return values[0::2] + 1j * values[1::2] if iq else values

    if frames == 1:
        return Contents({"y": Variable.of(rows(0, 1).reshape(shape))})
    return Contents({"y": Variable.by_rows((frames, *shape), iq, rows)})


def packed_bits(options: VariableOptions, iq: bool) -> int:
    """The bits in a packed frame."""
    bits = options.bits or 1
    if not isinstance(bits, int):
        raise InputError("`packed=` needs one number of `bits=` for all channels")
    if bits > 1 and options.coding is None:
        raise InputError(
            f"say how these {bits} bits give a level: `coding='offset'` for offset binary, twos "
            "for two's complement, or sign-magnitude, whose first bit is set if it is negative"
        )
    return math.prod(options.packed or ()) * (2 if iq else 1) * bits


def unpacked(data: np.ndarray, span: range, options: VariableOptions) -> np.ndarray:
    """The values in a ``span`` of the bytes' bits: 0 and 1, or for more bits ±1, ±3, ..."""
    stream = np.unpackbits(data[span.start // 8 : -(-span.stop // 8)], bitorder=options.bit_order)
    stream, bits = stream[span.start % 8 :][: len(span)], options.bits
    if not isinstance(bits, int) or (bits == 1 and options.coding is None):
        return stream.astype(np.float32)
    weights = 2 ** np.arange(bits)
    codes = stream.reshape(-1, bits) @ (weights[::-1] if options.bit_order == "big" else weights)
    return levels_by_code(bits, str(options.coding))[codes]


def levels_by_code(bits: int, coding: str) -> np.ndarray:
    """The level, ±1, ±3, ..., that each of the codes 0, 1, ... stands for."""
    positive = np.arange(1, 2**bits, 2, dtype=np.float32)
    levels = {
        "offset": [-positive[::-1], positive],
        "twos": [positive, -positive[::-1]],
        "sign-magnitude": [positive, -positive],
    }
    return np.concatenate(levels[coding])


def sample_type(name: str) -> tuple[np.dtype, bool]:
    """The type of one part, and whether there are two, for a SigMF name such as ``ci16_le``."""
    found = re.fullmatch(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(?:_(le|be))?", name.lower())
    if not found:
        raise InputError(
            f"{name!r} is not a sample type. Use cf32 (GNU Radio), cu8 (RTL-SDR), ci8 (HackRF), "
            "ci16 (UHD) or the like, with r for real samples and _be for big-endian"
        )
    order = ">" if found[3] == "be" else "<"
    return np.dtype(f"{order}{found[2][0]}{int(found[2][1:]) // 8}"), found[1] == "c"


def stream(
    data: np.ndarray, name: Path, kind: str, channels: int, spans: Sequence[tuple[int, int]]
) -> Variable:
    """``(time, channels)`` from spans of a file's bytes, each a first byte and a length."""
    dtype, is_complex = sample_type(kind)
    width = 2 * channels if is_complex else channels
    step = width * dtype.itemsize
    pieces = [
        data[first : first + size - size % step].view(dtype).reshape(-1, width)
        for first, size in spans
        if size >= step
    ]
    if not pieces:
        raise InputError(f"{name} is too short for one sample on each of {channels} channels")
    starts = np.cumsum([0, *map(len, pieces)])
    silent, middle = offset_binary(pieces) if dtype.kind == "u" else (0, 0.0)

    def rows(start: int, stop: int) -> np.ndarray:
        parts = [
            p[max(start - at, 0) : max(stop - at, 0)] for p, at in zip(pieces, starts, strict=False)
        ]
        values = np.concatenate(parts).astype(np.result_type(dtype, np.float32))
        if middle:
            values[max(silent - start, 0) :] -= middle
        return values[:, 0::2] + 1j * values[:, 1::2] if is_complex else values

    return Variable.by_rows((int(starts[-1]), channels), is_complex, rows, ("time", "channels"))


def offset_binary(pieces: Sequence[np.ndarray]) -> tuple[int, float]:
    """How many samples are zeros from before the receiver started, and the word that means zero.

    That is the middle of the type, if the samples lie around it. Bits, the words of a narrower
    converter and two's complement do not, and stay as they are for ``unsigned=`` to settle.
    """
    blocks = (p[at : at + GLANCE] for p in pieces for at in range(0, len(p), GLANCE))
    silent = 0
    for block in blocks:
        if block.any():
            silent += int(block.any(1).argmax())
            break
        silent += len(block)
    longest = max(pieces, key=len)
    glance = np.concatenate([block, longest[:: max(len(longest) // GLANCE, 1)]])
    live, middle = glance[glance.any(1)], np.iinfo(glance.dtype).max / 2
    if not len(live) or abs(live.mean() - middle) > OFF_CENTRE * middle:
        return 0, 0.0
    # Two's complement lies at both ends of the range. So does clipping, but at the very ends.
    unclipped = live[(live > 0) & (live < 2 * middle)]
    near_the_ends = abs(unclipped - middle) > NEAR_AN_END * middle
    if live.itemsize > 1 and near_the_ends.sum() > NEAR_AN_END * len(unclipped):
        return 0, 0.0
    # A receiver that clips may give a few samples of all zeros by itself.
    return (silent if silent >= LEAST_SILENCE else 0), middle


def headerless(paths: Sequence[Path], kind: str, channels: int | None) -> Contents:
    """One file whose channels alternate, or a file for each channel."""
    if channels and len(paths) > 1 and channels != len(paths):
        raise InputError(f"there are {len(paths)} files for {channels} channels; omit `channels=`")
    each = (channels or 1) if len(paths) == 1 else 1
    dtype, is_complex = sample_type(kind)
    streams = [stream(mapped(p), p, kind, each, [(0, p.stat().st_size)]) for p in paths]
    samples = side_by_side(streams)
    used = samples.shape[0] * each * (2 if is_complex else 1) * dtype.itemsize
    notes = [
        f"the last {path.stat().st_size - used} bytes of {path} are left out; check `raw=`"
        for path in paths
        if path.stat().st_size > used
    ]
    require_plausible(samples.read((slice(GLANCE), slice(None))), kind, paths[0])
    return Contents({"samples": samples}, notes=notes)


def require_plausible(values: np.ndarray, kind: str, name: Path) -> None:
    """Refuse floats that must be whole numbers, read as the wrong type."""
    sizes = abs(values)
    implausible = (sizes > PLAUSIBLE) | ((sizes > 0) & (sizes < 1 / PLAUSIBLE))
    if implausible.mean() > MOST_IMPLAUSIBLE:
        raise InputError(f"{name} does not look like {kind}; try a whole-number type, such as ci16")
