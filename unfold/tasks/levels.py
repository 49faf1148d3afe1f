"""Reading what a converter of a few bits stored: which level each value is, and how wide."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import minimize

from unfold.errors import InputError, Tell
from unfold.io.bits import join_parts, split_parts
from unfold.io.raw import levels_by_code
from unfold.numerics import probit
from unfold.physics.arrays import HOST
from unfold.physics.quantizers import BEST_STEPS, Quantizer, intervals

RECOGNISED_BITS = (2, 3, 4)
MOST_SHOWN = 18
# A step is estimated from about this many values, and within these powers of e of the usual.
MOST_VALUES, WIDEST_SEARCH = 2**14, 3.0
# Counts of levels, and their mean, must differ by this many standard errors to get a note.
SIGNIFICANT = 4


def recognised(values: np.ndarray) -> np.ndarray | None:
    """The 4, 8 or 16 evenly spaced numbers that are all that ``values`` hold, if there are such.

    Odd numbers around zero are plainly levels, even if the outermost never occur.
    """
    seen = np.unique(split_parts(values))
    for bits in RECOGNISED_BITS:
        odd = _odd(bits)
        if len(seen) == len(odd) and _are_among(seen, np.linspace(seen[0], seen[-1], len(odd))):
            return seen
        if len(seen) >= max(4, len(odd) / 2) and seen[0] < 0 and _are_among(seen, odd):
            return odd
    return None


def alphabet_of(values: np.ndarray, bits: int) -> np.ndarray:
    """The ascending numbers in which a converter of these ``bits`` stored the ``values``."""
    seen = np.unique(split_parts(values))
    for alphabet in _alphabets(seen, bits):
        if _are_among(seen, alphabet):
            return alphabet
    raise _refusal(seen, bits)


def _alphabets(seen: np.ndarray, bits: int) -> Iterator[np.ndarray]:
    """Odd levels, offset binary, two's complement, and then the like in any unit."""
    odd, codes = _odd(bits), np.arange(2**bits)
    yield from (odd, codes) if seen[0] < 0 else (codes, odd)
    if bits == 1:
        return
    yield codes - 2 ** (bits - 1)
    if abs(seen).min() > 0:
        yield odd * abs(seen).min()
    if len(seen) == len(odd):
        yield np.linspace(seen[0], seen[-1], len(odd))
        # Radio telescopes store the mean of each interval, such as ±1 and ±3.34.
        yield (seen - seen[::-1]) / 2


def as_levels(values: np.ndarray, alphabet: np.ndarray) -> np.ndarray:
    """±1, ±3 and so on for values from this ``alphabet``."""
    parts = split_parts(values)
    if not _are_among(seen := np.unique(parts), alphabet):
        raise _refusal(seen, len(alphabet).bit_length() - 1)
    return join_parts((2 * _places(parts, alphabet) + 1 - len(alphabet)).astype(np.float32))


def decoded(values: np.ndarray, bits: int, coding: str) -> np.ndarray:
    """±1, ±3 and so on for codes that count from 0."""
    parts = split_parts(values)
    if not np.isin(parts, np.arange(2**bits)).all():
        raise InputError(
            f"`coding=` is for the codes 0 to {2**bits - 1}, and the capture holds values from "
            f"{parts.min():.4g} to {parts.max():.4g}; correct `bits=`, or omit `coding=`"
        )
    return join_parts(levels_by_code(bits, coding)[parts.astype(int)])


def check_counts(levels: np.ndarray, bits: int, is_centred: bool, tell: Tell) -> None:
    """Say if ``levels`` are not spread as noise is, with one hump around zero.

    Args:
        is_centred: Whether no threshold or stated edges may have moved that hump.
    """
    parts = split_parts(levels).ravel()
    counts = np.bincount(_places(parts, _odd(bits)), minlength=2**bits)
    rims = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    if (rims - counts > SIGNIFICANT * np.sqrt(rims + counts)).any():
        tell(
            "inner levels are rarer than outer ones. Unless the converter is overdriven or a tone "
            "dominates, the codes are read in the wrong order; check `coding=`"
        )
    elif is_centred and max(0.5, SIGNIFICANT * parts.std() / parts.size**0.5) < parts.mean() < 1.5:
        tell(
            "the levels' mean is about half a step, as it is if the converter rounds and so has no "
            "edge at zero. That acts as a constant signal, unless you give its `edges=`"
        )


def _odd(bits: int) -> np.ndarray:
    return np.arange(1 - 2**bits, 2**bits, 2)


def _places(values: np.ndarray, alphabet: np.ndarray) -> np.ndarray:
    return np.searchsorted((alphabet[1:] + alphabet[:-1]) / 2, values)


def _are_among(values: np.ndarray, alphabet: np.ndarray) -> bool:
    """To the three digits that a table may have kept."""
    alphabet = alphabet.astype(float)
    errors = abs(values - alphabet[_places(values, alphabet)])
    return bool(errors.max() < 0.01 * np.diff(alphabet).min())


def _refusal(seen: np.ndarray, bits: int) -> InputError:
    shown = ", ".join(f"{value:.4g}" for value in seen[:MOST_SHOWN])
    if len(seen) > MOST_SHOWN:
        shown = f"{len(seen)} different values, from {seen[0]:.4g} to {seen[-1]:.4g}"
    top = 2**bits - 1
    return InputError(
        f"a {bits}-bit converter has {top + 1} levels, such as the odd numbers from -{top} to "
        f"{top} or the codes 0 to {top}, and the capture holds {shown}; correct `bits=`, or add "
        "`quantize=True` to pass these values through such a converter"
    )


def likely_step(levels: np.ndarray, threshold: np.ndarray | None, bits: int) -> float:
    """The step that makes a frame's ``levels`` most likely, for a Gaussian signal.

    It is in the unit of the ``threshold``. Without one, the signal's RMS is the unit.
    """
    stride = 1 + levels.size // MOST_VALUES
    some = split_parts(levels.ravel()[::stride]).ravel().astype(float)
    if threshold is None:
        some, counts = np.unique(some, return_counts=True)
        offsets, unit = np.zeros_like(some), 1.0
    else:
        offsets, counts = split_parts(threshold.ravel()[::stride]).ravel(), np.ones_like(some)
        unit = float(offsets.std())
    edges = Quantizer(bits, BEST_STEPS[bits]).edges_for()
    assert edges is not None
    signs, _, near, widths = (part.numpy() for part in intervals(some, edges[0], HOST))
    by_step, by_threshold = -signs * near, -signs * offsets / unit

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient, in the logarithms of the gains on the edges and on the threshold."""
        step, gain = np.exp(logs)
        margins = torch.from_numpy(step * by_step + gain * by_threshold)
        spans = torch.from_numpy(step * widths)
        slopes, _, widening = (part.numpy() for part in probit.interval(margins, spans))
        pulls = np.stack(
            [step * (slopes * by_step + widening * widths), gain * slopes * by_threshold]
        )
        shares = counts / counts.sum()
        return -probit.log_probability(margins, spans).numpy() @ shares, -pulls @ shares

    reach = [(-WIDEST_SEARCH, WIDEST_SEARCH)] * 2
    step, gain = np.exp(minimize(cost, np.zeros(2), jac=True, bounds=reach).x)
    return float(BEST_STEPS[bits] * step * unit / gain)
