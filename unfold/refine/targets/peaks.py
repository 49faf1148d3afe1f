"""Peaks and distances on the periodic axes of range and Doppler."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from unfold.numerics.thresholds import power, root
from unfold.physics.radars import Radar


def image_peaks(radar: Radar, image: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Range bins, Doppler bins and heights ``(B, count)`` of the highest peaks of centred images.

    Both axes are periodic, so a peak at an edge is found, and found once. A peak is the highest
    point within half a resolution cell. Slots without one have zero height.
    """
    heights = torch.where(image != 0, root(power(image)), 0)
    across = max(radar.oversample[0] * radar.range_resolution // 2, 1)
    down = max(radar.oversample[1] // 2, 1) if radar.chirps > 1 else 0
    periodic = pad(heights[:, None], (across, across, down, down), mode="circular")
    highest = max_pool2d(periodic, (2 * down + 1, 2 * across + 1), stride=1)[:, 0]
    values, index = (heights * (heights >= highest)).flatten(1).topk(min(count, image[0].numel()))
    rows, columns = index // image.shape[2] - image.shape[1] // 2, index % image.shape[2]
    range_bins = columns.to(values.dtype) / radar.oversample[0]
    doppler_bins = rows.to(values.dtype) / radar.oversample[1]
    return range_bins, doppler_bins, values


def wrapped(difference: Tensor, period: int) -> Tensor:
    """The same point of a periodic axis, between ``-period / 2`` and ``period / 2``."""
    return (difference + period / 2) % period - period / 2


def gaps(radar: Radar, places: Tensor) -> tuple[Tensor, Tensor]:
    """``(B, K, K)``: the resolution cells between ``places`` ``(B, 2 or 3, K)``, on each axis."""
    apart = places[..., None] - places[:, :, None]
    ranges = wrapped(apart[:, 0], radar.samples) / radar.range_resolution
    return ranges.abs(), wrapped(apart[:, 1], radar.chirps).abs()
