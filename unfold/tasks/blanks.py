"""Finding the stretches of a recording that hold no data, as lost packets leave them.

They are filled with one value: zeros, or whatever bits or level a word of zeros stands for.
"""

import numpy as np

from unfold.io.bits import split_parts

# A stretch holds at least this many real numbers.
LEAST_VALUES = 8
# Where under this share of the other samples are zero, every stretch of zeros is blank.
RARE = 0.01
# Any other is this many times as long as the longest run of equal samples in the rest. Among n
# runs, chance gives that about once in n² frames.
LONGER = 3
# Signals can hold still too, but do so again and again, or for most of the time. So there are at
# most this many blank stretches, or this share of all runs, and they cover at most half the time.
FEW, FEW_SHARE = 4, 0.02


def blank(records: np.ndarray) -> np.ndarray:
    """``(records, time)``: where all channels of ``(records, channels, time)`` hold no data."""
    is_flat = (records == records[:, :1]).all(1)
    if np.iscomplexobj(records):
        is_flat &= records[:, 0].real == records[:, 0].imag
    found = np.zeros_like(is_flat)
    for index in np.flatnonzero(is_flat.any(1)):
        found[index] = _stretches(records[index], is_flat[index])
    return found


def _stretches(record: np.ndarray, is_flat: np.ndarray) -> np.ndarray:
    """``(time,)`` for one record. Where it ``is_flat``, I and Q of all channels are equal."""
    changes = (record[:, 1:] != record[:, :-1]).any(0)
    starts = np.flatnonzero(np.append(True, changes))
    lengths, values = np.diff(starts, append=len(is_flat)), record[0, starts]
    could_be = is_flat[starts] & (lengths * split_parts(record[:, 0]).size >= LEAST_VALUES)
    if not could_be.any() or len(starts) == 1:
        return np.zeros_like(is_flat)

    zeros = np.repeat(could_be & (values == 0), lengths)
    if zeros.any() and np.mean(record[:, ~zeros] == 0) < RARE:
        return zeros

    # A run in which the channels differ is less of a rival, and only has to be shorter.
    is_uniform = (record[:, starts] == values).all(0)
    weighted = np.where(is_uniform, lengths, np.maximum(lengths / LONGER, 1))
    order = np.argsort(-weighted)[: 1 + max(FEW, int(FEW_SHARE * len(starts)))]
    longest = weighted[order]
    is_filled = np.logical_and.accumulate(could_be[order] & (values[order] == values[order[0]]))
    is_brief = 2 * longest.cumsum() <= len(is_flat)
    gaps = np.flatnonzero((is_filled & is_brief)[:-1] & (longest[:-1] > LONGER * longest[1:]))
    chosen = order[: gaps.max(initial=-1) + 1]
    return np.repeat(np.isin(np.arange(len(starts)), chosen), lengths)
