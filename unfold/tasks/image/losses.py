"""What an FFT of the full-precision samples shows, and their bits have lost."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.physics.radars import LFMCW, Radar
from unfold.refine.targets.evidence import evidence_bar
from unfold.refine.targets.peaks import gaps, image_peaks

# The window's sidelobes lie 68 dB down, and its main lobe ends three bins from its middle.
KAISER_SHAPE, SIDELOBES, LOBE = 9.3, 1e-6, 2.0
# The highest peaks that are looked at.
PEAKS = 64


class Peak(NamedTuple):
    """A peak, and its height over the floor around it."""

    range_bin: float
    doppler_bin: float
    decibels: float


def lost_peak(radar: Radar, frame: np.ndarray, places: Tensor, moving: bool) -> Peak | None:
    """The clearest peak of ``(antennas, chirps, samples)`` that is near none of the ``places``.

    Those are ``(2, slots)``, padded with NaN. With ``moving``, peaks at rest are passed over.
    """
    window = np.kaiser(radar.chirps + 2, KAISER_SHAPE)[1:-1, None]
    if isinstance(radar, LFMCW):
        window = window * np.kaiser(radar.samples + 2, KAISER_SHAPE)[1:-1]
    windowed = torch.from_numpy((frame * window).astype(np.complex64))
    summed = torch.fft.fftshift(sum(power(radar.analyse(each)) for each in windowed), 0)
    # Strong echoes raise their row and their column, by clutter, codes' sidelobes and phase noise.
    floors = torch.maximum(_median(summed, 1), SIDELOBES * summed.max() / evidence_bar(radar))
    if radar.chirps > 4 * LOBE:
        floors = torch.maximum(floors, _median(summed, 0))
    scores = summed / floors.clamp_min(_median(summed.flatten(), 0)) * math.log(2)
    if np.isrealobj(frame):
        summed[:, summed.shape[1] // 2 :] = 0

    ranges, dopplers, heights = (each[0] for each in image_peaks(radar, summed[None].sqrt(), PEAKS))
    rows = (dopplers * radar.oversample[1]).round().long() + len(summed) // 2
    scores = scores[rows, (ranges * radar.oversample[0]).round().long()] * (heights > 0)
    both = torch.cat([torch.stack([ranges, dopplers]), places.to(ranges.dtype)], 1)
    apart = torch.maximum(*gaps(radar, both[None]))[0, : len(ranges), len(ranges) :]
    is_lost = ~(apart < LOBE).any(1) & (scores > evidence_bar(radar))
    if moving:
        is_lost &= dopplers.abs() > LOBE / 2
    if not is_lost.any():
        return None
    best = (scores * is_lost).argmax()
    return Peak(float(ranges[best]), float(dopplers[best]), 10 * math.log10(scores[best]))


def _median(values: Tensor, axis: int) -> Tensor:
    return torch.from_numpy(np.median(values.numpy(), axis, keepdims=True))
