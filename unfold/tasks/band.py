"""One channel out of a wide recording, as a capture that is read a piece at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfold.core import checks
from unfold.errors import InputError, Tell
from unfold.io.bits import as_signs
from unfold.io.capture import Capture
from unfold.io.frames import check_broadcasts
from unfold.io.variables import Index, Variable
from unfold.numerics.channels import Channel, ChannelFilter, distorts, narrow_channels
from unfold.physics.arrays import HOST
from unfold.tasks.converter import Converter, as_signed
from unfold.tasks.plan import Selection
from unfold.tasks.screening import Chunk

# About this many values are filtered at once.
BLOCK = 2**20
# A record must last this many cycles of the channel's width.
LEAST_CYCLES = 4
# Unless the caller chooses, a frame of the channel has at most this many snapshots.
LONGEST_FRAME = 2**13
# Channels are sought in this many samples of each sensor, and this many are named.
SEARCHED, MOST_NAMED = 2**16, 4
# Fewer are enough to find those strong enough to distort.
GLANCED = 2**13


@dataclass(frozen=True)
class Band:
    """A channel in Hz from the tuned frequency, in samples taken at ``rate``."""

    centre: float
    width: float
    rate: float

    @classmethod
    def of(cls, band: Any, rate: float | None, is_complex: bool) -> "Band":
        """Check the caller's ``(centre, width)`` against what the capture holds."""
        values = checks.finite("`band=`", checks.real("`band=`", band, HOST)).flatten().tolist()
        if len(values) != 2 or values[1] <= 0:
            raise InputError(f"`band=` is a centre and a width above zero, in Hz; got {band}")
        if rate is None:
            raise InputError("`band=` is in Hz, and the file has no rate; give `sample_rate=`")
        (centre, width), rate = values, checks.positive("`sample_rate=`", rate)
        lowest = -rate / 2 if is_complex else 0
        if centre - width / 2 < lowest or centre + width / 2 > rate / 2 or width >= rate:
            raise InputError(
                f"these samples hold {hertz(lowest)} to {hertz(rate / 2)}, and the band is "
                f"{hertz(centre - width / 2)} to {hertz(centre + width / 2)}; choose a part of "
                "them, with its centre counted from the tuned frequency"
            )
        return cls(centre, width, rate)


def selected(
    capture: Capture, names: Sequence[str], band: Band, converter: Converter, tell: Tell
) -> tuple[Capture, bool]:
    """The band, from a capture whose axes have these ``names``, and whether signs distort it."""
    along = [a for a, name in enumerate(names) if name == "snapshots" and capture.shape[a] > 1]
    if len(along) > 1:
        raise InputError("`band=` needs a recording that runs along one axis; see `axes=`")
    length = capture.shape[along[0]] if along else 1
    if length * band.width / band.rate < LEAST_CYCLES:
        raise InputError(
            f"{length} samples are too few for a band of {hertz(band.width)}; it must be at least "
            f"{hertz(LEAST_CYCLES * band.rate / length)} wide"
        )
    check_broadcasts(capture)
    # A rig with the opposite phase convention has mirrored the spectrum too.
    centre = -band.centre if converter.conjugate and capture.variable.is_complex else band.centre
    keep = ChannelFilter(centre / band.rate, band.width / band.rate, length)
    reader = _Reader(capture, along[0], keep, converter, tell)
    shape = (*capture.shape[: along[0]], keep.snapshots, *capture.shape[along[0] + 1 :])
    rate = hertz(band.rate / keep.stride)
    tell(f"the band gives {keep.snapshots} snapshots at {rate}")
    channel = capture.copy()
    channel.variable, channel.levels = Variable(shape, True, reader.read, tuple(names)), None
    return channel, reader.is_distorted(names)


def frame_length(capture: Capture, tell: Tell) -> int | None:
    """The snapshots in each frame of a selected band, if it is too long to be one."""
    names = capture.axes or ()
    total = math.prod(
        n for n, name in zip(capture.shape, names, strict=True) if name == "snapshots"
    )
    if total <= LONGEST_FRAME or "frames" in names:
        return None
    length = total // math.ceil(total / LONGEST_FRAME)
    tell(f"the band is cut into frames of {length} snapshots; `snapshots=` says otherwise")
    return length


@dataclass
class _Reader:
    capture: Capture
    axis: int
    keep: ChannelFilter
    converter: Converter
    tell: Tell

    def read(self, index: Index) -> np.ndarray:
        """The snapshots at ``index``. A snapshot that a NaN reaches is NaN."""
        start, stop, _ = index[self.axis].indices(self.keep.snapshots)
        sizes = [len(range(n)[part]) for n, part in zip(self.capture.shape, index, strict=True)]
        rows = math.prod(sizes[: self.axis] + sizes[self.axis + 1 :])
        step = max(max(BLOCK // rows, len(self.keep.taps)) // self.keep.stride, 1)
        blocks = [self._block(index, at, min(at + step, stop)) for at in range(start, stop, step)]
        return np.moveaxis(np.concatenate(blocks, -1), -1, self.axis)

    def is_distorted(self, names: Sequence[str]) -> bool:
        """Whether the start of the recording has signs whose products fall into the band."""
        firsts = {"frames": slice(1), "snapshots": slice(GLANCED)}
        index = tuple(firsts.get(name, slice(None)) for name in names)
        if not self.converter.quantize and as_signs(self.capture.variable.read(index)) is None:
            return False
        samples = np.nan_to_num(self._samples(index, 0))
        channels = _channels(samples.reshape(-1, samples.shape[-1]))
        band = Channel(self.keep.centre, self.keep.width)
        others = [each for each in channels if abs(each.centre - band.centre) > band.width / 2]
        inside = sum(each.power for each in channels if each not in others)
        return distorts(others, band._replace(power=inside), not np.iscomplexobj(samples))

    def _block(self, index: Index, start: int, stop: int) -> np.ndarray:
        span = self.keep.span(start, stop)
        samples = self._samples((*index[: self.axis], span, *index[self.axis + 1 :]), span.start)
        # The filter's leak would make a stuck channel look like a clean carrier.
        is_stuck = (samples == samples[..., :1]).all(-1, keepdims=True)
        return self.keep(np.where(is_stuck, 0, samples), start).astype(np.complex64)

    def _samples(self, index: Index, first: int) -> np.ndarray:
        """With time last: the linear part of signs, or the samples in full precision."""
        values, threshold = self.capture.variable.read(index), self._threshold(index)
        if threshold is not None:
            threshold = np.moveaxis(np.broadcast_to(threshold, values.shape), self.axis, -1)[None]
        values = np.moveaxis(values, self.axis, -1)[None]
        bad = ~np.isfinite(values)
        values = np.where(bad, 1 + 1j if np.iscomplexobj(values) else 1, values)
        if self.converter.quantize or as_signs(values) is not None:
            converter = replace(self.converter, conjugate=False)
            signs = converter.signs(Chunk(first, values, threshold), self.tell)
            values, threshold = signs.y, signs.threshold
            if threshold is not None and threshold.any():
                share = np.vdot(threshold, values).real / np.vdot(threshold, threshold).real
                values = values - share * threshold
        else:
            self.tell("the band is filtered in full precision; `quantize=True` takes signs first")
            values = as_signed(values, self.converter.unsigned)
        return np.where(bad, np.nan, values)[0]

    def _threshold(self, index: Index) -> np.ndarray | None:
        if (levels := self.capture.levels) is None:
            return None
        own = zip(levels.shape, index[len(index) - len(levels.shape) :], strict=True)
        return levels.read(tuple(slice(None) if size == 1 else part for size, part in own))


def point_out_channels(frames: Selection, rate: float | None, is_cut: bool, tell: Tell) -> None:
    """Say where the power of the first frames lies, if that is in narrow channels.

    With ``is_cut``, the frames are consecutive pieces of one recording.
    """
    if list(frames.y.names).count("snapshots") != 1:
        return
    numbers = frames.numbers[: max(SEARCHED // frames.y.shape[1], 1)]
    samples = np.nan_to_num(frames.y.read(numbers.start, numbers.stop)[:, frames.kept, :SEARCHED])
    if is_cut:
        samples = np.concatenate(list(samples), 1)
    channels = _channels(samples.conj() if frames.converter.conjugate else samples)
    if channels and as_signs(samples) is not None:
        is_real = not frames.is_complex
        channels = [each for each in channels if not distorts(channels, each, is_real)]
    if not channels:
        return
    if rate is None:
        places = [f"{centre:+.3f} ({width:.2g} wide)" for centre, width, _ in channels[:MOST_NAMED]]
        tell(
            f"the power sits in narrow channels, at {', '.join(places)} of the sample rate; "
            "`band=` with `sample_rate=` keeps one, and finds weaker sources in it"
        )
        return
    bands = [_rounded(rate * centre, rate * width) for centre, width, _ in channels[:MOST_NAMED]]
    places = [f"{hertz(centre)} ({hertz(width)} wide)" for centre, width in bands]
    tell(
        f"the power sits in narrow channels, at {', '.join(places)}; "
        f"`band=({bands[0][0]:.10g}, {bands[0][1]:.10g})` keeps one, and finds weaker sources in it"
    )


def _channels(samples: np.ndarray) -> list[Channel]:
    """Those of real samples come in pairs, of which the positive one stands for both."""
    channels = narrow_channels(samples)
    if np.iscomplexobj(samples):
        return channels
    return [c._replace(power=2 * c.power) for c in channels if c.centre > c.width / 2]


def _rounded(centre: float, width: float) -> tuple[float, float]:
    digits = 1 - math.floor(math.log10(width))
    return round(centre, digits), round(width, digits)


def hertz(frequency: float) -> str:
    """With the prefix that suits it."""
    for scale, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(frequency) >= scale:
            return f"{frequency / scale:.6g} {prefix}Hz"
    return f"{frequency:.6g} Hz"
