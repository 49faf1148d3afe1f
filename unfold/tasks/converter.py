"""From stored values to signs: reading bits, or simulating a one-bit converter."""

from dataclasses import dataclass

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.bits import as_signs, join_parts, split_parts, stray_value
from unfold.io.raw import LEAST_SILENCE
from unfold.options import SampleOptions
from unfold.physics.quantizers import draw_threshold, quantize
from unfold.tasks.screening import Chunk

# The number of 16-bit words.
WORDS = 2**16
# A uniform threshold with this share of a tone's power spans the tone's amplitude.
SPANNING_SHARE = 2 / 3


@dataclass(frozen=True)
class Converter:
    """How samples become signs. The fields are those of :class:`SampleOptions`."""

    quantize: bool = False
    unsigned: str | None = None
    dither: str = "zero"
    seed: int = 0
    conjugate: bool = False

    @classmethod
    def of(cls, options: SampleOptions, usual_dither: str) -> "Converter":
        """The one that the options describe."""
        dither = options.dither or usual_dither
        return cls(options.quantize, options.unsigned, dither, options.seed, options.conjugate)

    def signs(self, chunk: Chunk, tell: Tell) -> Chunk:
        """The frames as ±1, with the threshold that they were taken against."""
        signs, threshold = as_signs(chunk.y), chunk.threshold
        if signs is None:
            signs, threshold = self._quantized(chunk, tell)
        elif self.quantize:
            tell("the data are one-bit already, so `quantize=True` changes nothing")
        if self.conjugate:
            signs, threshold = signs.conj(), None if threshold is None else threshold.conj()
        return Chunk(chunk.first, signs, threshold)

    def _quantized(self, chunk: Chunk, tell: Tell) -> tuple[np.ndarray, np.ndarray | None]:
        if stray := next(filter(None, map(stray_value, chunk.y)), None):
            raise InputError(
                f"the capture holds bits and a few other values, such as {stray}; remove any row "
                "or column numbers, or leave that channel out with `drop=`"
            )
        if not self.quantize:
            raise InputError(
                "the capture holds full-precision values, not bits (±1, 0/1 or booleans); add "
                "`quantize=True` to pass them through a one-bit converter"
            )
        y, threshold = as_signed(chunk.y, self.unsigned), chunk.threshold
        if threshold is None and self.dither != "zero":
            threshold = np.stack(list(map(self._dither, chunk.numbers, y)))
        starts_silent = y.ndim == 3 and not y[..., :LEAST_SILENCE].any((1, 2)).all()
        if starts_silent and threshold is None and y.shape[2] > LEAST_SILENCE:
            tell("the recording starts with zeros, which are replaced by noise")
            y = np.stack(list(map(self._without_silence, chunk.numbers, y)))
        single = np.complex64 if np.iscomplexobj(y) else np.float32
        return quantize(y, threshold).numpy().astype(single), threshold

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
        kind, share = ("uniform", SPANNING_SHARE) if self.dither == "auto" else (self.dither, None)
        power = float(np.mean(abs(frame) ** 2))
        if np.iscomplexobj(frame):
            return draw_threshold(kind, frame.shape, power, rng, share)
        # The real part has half the power of a complex threshold.
        return draw_threshold(kind, frame.shape, 2 * power, rng, share).real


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
