"""From stored values to signs or levels: reading a converter's output, or simulating one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.bits import as_signs, join_parts, split_parts, stray_value
from unfold.io.raw import LEAST_SILENCE
from unfold.options import SampleOptions
from unfold.physics.quantizers import Quantizer, draw_threshold, quantize
from unfold.tasks import levels
from unfold.tasks.alignment import realigned
from unfold.tasks.screening import Chunk

# The number of 16-bit words.
WORDS = 2**16
# A uniform threshold with this share of a tone's power spans the tone's amplitude.
SPANNING_SHARE = 2 / 3


@dataclass(frozen=True)
class Converter:
    """How samples become signs, or levels. The settings are those of :class:`SampleOptions`.

    Attributes:
        alphabets: By the number of bits, the values that the capture's first frames showed its
            levels to be. Later frames may not have them all.
    """

    quantize: bool = False
    unsigned: str | None = None
    dither: str = "zero"
    seed: int = 0
    conjugate: bool = False
    bits: int | Sequence[int] | None = None
    step: float | None = None
    edges: Sequence[float] | None = None
    coding: str | None = None
    alphabets: dict[int, np.ndarray] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, options: SampleOptions, usual_dither: str) -> "Converter":
        """The one that the options describe. More bits fix the scale without a dither."""
        has_edges = options.edges is not None or np.max(options.bits or 1) > 1
        return cls(
            quantize=options.quantize,
            unsigned=options.unsigned,
            dither=options.dither or ("zero" if has_edges else usual_dither),
            seed=options.seed,
            conjugate=options.conjugate,
            bits=options.bits,
            step=options.step,
            edges=options.edges,
            coding=None if options.packed else options.coding,
        )

    def signs(self, chunk: Chunk, tell: Tell) -> Chunk:
        """The frames as ±1, or as the levels ±1, ±3, ... with their ``edges``."""
        if self.coding:
            if not isinstance(self.bits, int):
                raise InputError("`coding=` needs one number of `bits=` for all channels")
            chunk = chunk._replace(y=levels.decoded(chunk.y, self.bits, self.coding))
        if (signs := as_signs(chunk.y)) is not None:
            if self.quantize:
                tell("the data are one-bit already, so `quantize=True` changes nothing")
            elif self.step or np.max(self._stated_bits(chunk) or 1) > 1:
                tell("there are frames that hold only two values, which are taken as signs")
            chunk = realigned(chunk._replace(y=signs), tell)
        elif self.quantize:
            _refuse_strays(chunk)
            chunk = self._simulated(chunk, tell)
        else:
            chunk = self._with_edges(realigned(self._as_levels(chunk, tell), tell), tell)
        if not self.conjugate:
            return chunk
        if chunk.edges is not None and not np.allclose(chunk.edges, -chunk.edges[..., ::-1]):
            raise InputError("`conjugate=True` needs `edges=` that are symmetric about zero")
        return chunk.mapped(lambda values: values.conj() if np.iscomplexobj(values) else values)

    def _stated_bits(self, chunk: Chunk) -> list[int] | None:
        """One number for all channels, or one for each that is used."""
        if self.bits is None:
            return None if self.edges is None else [len(self.edges).bit_length()]
        bits, channels = np.atleast_1d(self.bits), chunk.channels or range(chunk.y.shape[1])
        if len(bits) == 1:
            return bits.tolist()
        if len(bits) <= max(channels):
            raise InputError(
                f"`bits=` is one number, or one for each channel; got only {len(bits)}"
            )
        return bits[list(channels)].tolist()

    def _bits(self, chunk: Chunk) -> np.ndarray:
        """Those of each channel of stored levels, as stated or as recognised."""
        return np.broadcast_to(self._stated_bits(chunk) or list(self.alphabets), chunk.y.shape[1])

    def _as_levels(self, chunk: Chunk, tell: Tell) -> Chunk:
        if self._stated_bits(chunk) is None and not self.alphabets:
            self._recognise(chunk, tell)
        bits = self._bits(chunk)
        y = np.empty(chunk.y.shape, np.complex64 if np.iscomplexobj(chunk.y) else np.float32)
        for each in np.unique(bits).tolist():
            stored = chunk.y[:, bits == each]
            if each not in self.alphabets:
                self.alphabets[each] = levels.alphabet_of(stored, each)
            y[:, bits == each] = levels.as_levels(stored, self.alphabets[each])
            if each > 1:
                is_centred = self.edges is None and not np.any(chunk.threshold)
                levels.check_counts(y[:, bits == each], each, is_centred, tell)
        return chunk._replace(y=y)

    def _recognise(self, chunk: Chunk, tell: Tell) -> None:
        alphabet = levels.recognised(chunk.y)
        if alphabet is None:
            _refuse_strays(chunk)
            raise InputError(
                "the capture holds full-precision values, not bits (±1, 0/1 or booleans); add "
                "`quantize=True` to pass them through a one-bit converter, or `bits=` if they are "
                "the levels of a coarse one"
            )
        bits = len(alphabet).bit_length() - 1
        self.alphabets[bits] = alphabet
        tell(
            f"the values are taken as the {len(alphabet)} levels of a {bits}-bit converter, from "
            f"{alphabet[0]:g} to {alphabet[-1]:g}; `bits=` says otherwise"
        )
        for channel in range(chunk.y.shape[1]):
            if bits > 2 and len(np.unique(split_parts(chunk.y[:, channel]))) == 2:
                tell("a channel holds only two levels; if it has one bit, list each one's `bits=`")

    def _with_edges(self, chunk: Chunk, tell: Tell) -> Chunk:
        """Stored levels with their edges: as stated, or else at each frame's most likely step."""
        bits = self._bits(chunk)
        if self.step or self.edges is not None or bits.max() == 1:
            edges = Quantizer(bits.tolist(), self.step, self.edges).edges_for(np.ones(len(chunk.y)))
            return chunk._replace(edges=_beside(edges, chunk.y))
        threshold = chunk.threshold if np.any(chunk.threshold) else None
        if threshold is None:
            tell(
                "the converter's step is estimated from its levels; `step=` gives magnitudes a unit"
            )
        elif np.ptp(split_parts(threshold[0])) > 0:
            tell("the converter's step is estimated from the threshold; `step=` is more exact")
        else:
            raise InputError("a constant threshold needs the converter's `step=`, in its unit")
        steps = np.ones(chunk.y.shape[:2])
        for each in np.unique(bits[bits > 1]).tolist():
            for index, frame in enumerate(chunk.y[:, bits == each]):
                own = None if threshold is None else threshold[index, bits == each]
                steps[index, bits == each] = levels.likely_step(frame, own, each)
        edges = steps[..., None] * np.asarray(Quantizer(bits.tolist(), 1.0).edges_for())
        return chunk._replace(edges=_beside(edges, chunk.y), relative=threshold is None)

    def _simulated(self, chunk: Chunk, tell: Tell) -> Chunk:
        y, threshold = as_signed(chunk.y, self.unsigned), chunk.threshold
        bits = self._stated_bits(chunk) or [1]
        if self.step and max(bits) == 1:
            raise InputError("one bit has no `step=`; give `bits=` too")
        if self.dither == "clutter":
            y = _moving_part(y, chunk)
        if threshold is None and self.dither != "zero":
            threshold = np.stack(list(map(self._dither, chunk.numbers, y)))
        starts_silent = y.ndim == 3 and not y[..., :LEAST_SILENCE].any((1, 2)).all()
        if starts_silent and threshold is None and y.shape[2] > LEAST_SILENCE:
            tell("the recording starts with zeros, which are replaced by noise")
            y = np.stack(list(map(self._without_silence, chunk.numbers, y)))
        edges = None
        if max(bits) > 1 or self.edges is not None:
            parts = split_parts(y if threshold is None else y - threshold)
            rms = np.sqrt(np.mean(parts**2, (0, *range(2, parts.ndim))))
            edges = _beside(Quantizer(bits, self.step, self.edges).edges_for(rms), y)
        single = np.complex64 if np.iscomplexobj(y) else np.float32
        signs = quantize(y, threshold, edges).numpy().astype(single)
        return chunk._replace(y=signs, threshold=threshold, edges=edges, analog=y)

    def _without_silence(self, number: int, frame: np.ndarray) -> np.ndarray:
        """Zeros give every sensor the same signs, as a source at broadside does."""
        silent = int(frame.any(0).argmax())
        if silent < LEAST_SILENCE:
            return frame
        parts = split_parts(frame).copy()
        rng = np.random.default_rng([self.seed, number, 1])
        parts[..., :silent] = rng.normal(0, parts[..., silent:].std(), parts[..., :silent].shape)
        return join_parts(parts)

    def _dither(self, number: int, frame: np.ndarray) -> np.ndarray:
        """A threshold that depends on the frame's number, and not on how frames are batched.

        ``auto`` spans the samples' amplitude, so that a lone strong echo makes no harmonics.
        """
        rng = np.random.default_rng([self.seed, number])
        is_auto = self.dither in ("auto", "clutter")
        kind, share = ("uniform", SPANNING_SHARE) if is_auto else (self.dither, None)
        power = float(np.mean(abs(frame) ** 2))
        if np.iscomplexobj(frame):
            return draw_threshold(kind, frame.shape, power, rng, share)
        # The real part has half the power of a complex threshold.
        return draw_threshold(kind, frame.shape, 2 * power, rng, share).real


def _beside(edges: np.ndarray | None, y: np.ndarray) -> np.ndarray | None:
    """``(frames, channels or 1, E)``, with an axis for each further one of ``y``."""
    return None if edges is None else np.expand_dims(edges, tuple(range(2, y.ndim)))


def _moving_part(y: np.ndarray, chunk: Chunk) -> np.ndarray:
    """What a comparator sees of a radar's frames if its threshold follows their mean chirp."""
    if y.ndim != 4 or y.shape[2] == 1 or chunk.threshold is not None:
        raise InputError(
            "`dither='clutter'` is for a radar's frames of several chirps that have no threshold"
        )
    present = np.ones(y.shape, bool) if chunk.missing is None else ~chunk.missing
    return y - (y * present).sum(2, keepdims=True) / present.sum(2, keepdims=True).clip(1)


def _refuse_strays(chunk: Chunk) -> None:
    if stray := next(filter(None, map(stray_value, chunk.y)), None):
        raise InputError(
            f"the capture holds bits and a few other values, such as {stray}; remove any row "
            "or column numbers, or leave that channel out with `drop=`"
        )


def as_signed(values: np.ndarray, unsigned: str | None) -> np.ndarray:
    """Full-precision frames as signed numbers.

    Args:
        values: ``(frames, ...)``.
        unsigned: ``wrap`` for 16-bit two's complement, ``offset`` for offset binary, ``keep``
            for neither. None refuses values that look like unsigned words.
    """
    parts, middle = split_parts(values).astype(float), WORDS // 2
    # Two's complement has small values of both signs at the two ends of the words' range.
    far_from_middle = 0.4 * middle
    wraps = parts.max() >= middle and np.median(abs(parts - middle)) > far_from_middle
    if unsigned == "wrap" and parts.min() >= 0 and not wraps:
        raise InputError(
            f"the values lie around {np.median(parts):.0f}, as offset binary does and two's "
            "complement does not; use `unsigned='offset'`"
        )
    if unsigned is None and parts.min() >= 0 and (parts == parts.round()).all():
        likely = " (likely here)" if wraps else ""
        raise InputError(
            f"every value is a whole number from {parts.min():.0f} to {parts.max():.0f}, like the "
            "unsigned words of a converter. Say how to read them: `unsigned='wrap'` for 16-bit "
            f"two's complement{likely}, offset for offset binary, or keep"
        )
    if unsigned == "wrap":
        parts = np.where(parts >= middle, parts - WORDS, parts)
    elif unsigned == "offset":
        parts = parts - parts.mean(tuple(range(2, parts.ndim)), keepdims=True)
    return join_parts(parts)
