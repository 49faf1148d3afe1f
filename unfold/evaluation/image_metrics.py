"""Metrics for range-Doppler images."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.evaluation.matching import match
from unfold.evaluation.metrics import NORMAL_95, over_found
from unfold.evaluation.scores import Score, Scores
from unfold.numerics.thresholds import power, root
from unfold.physics.radars import Radar
from unfold.refine.targets.peaks import image_peaks, wrapped
from unfold.scenes.base import Batch

# A peak further than this many bins from a target, in either axis, has not found it.
REACH = 0.5


class Windows(NamedTuple):
    """The image around each true target."""

    heights: Tensor  # (B, K, points): magnitudes within two grid points
    on_grid: Tensor  # (B, K): the target lies within 0.15 grid steps of a point


def windows(image: Tensor, batch: Batch) -> Windows:
    """Look at a centred image within two grid points, but under half a bin, of each target."""
    radar: Radar = batch.setup["radar"]
    places, offsets = [], []
    for name, factor, points, origin in (
        ("doppler_bins", radar.oversample[1], image.shape[1], image.shape[1] // 2),
        ("range_bins", radar.oversample[0], image.shape[2], 0),
    ):
        exact, width = batch.truth[name] * factor, min(2, factor // 2)
        steps = torch.arange(-width, width + 1, device=image.device)
        places.append((exact.round().long()[..., None] + steps + origin) % points)
        offsets.append((exact - exact.round()).abs())
    index = (places[0][..., None] * image.shape[2] + places[1][:, :, None]).flatten(2)
    values = image.flatten(1).gather(1, index.flatten(1)).view_as(index)
    return Windows(root(power(values)), torch.maximum(*offsets) < 0.15)


def image_metrics(result: Any, batch: Batch) -> Scores:
    """The paper's amplitude NMSE and sidelobe power, and the targets found.

    An amplitude is the highest point within two grid points of the target. ``error_db`` is the
    power of the amplitude errors and the sidelobes over that of the targets. A target is found if
    one of the K highest peaks, for K targets, lies within half a bin; ``range_mse_db`` counts a
    missed one as that far off. A refined result is scored on its own list of targets instead.
    """
    radar, truth = batch.setup["radar"], batch.truth
    strengths = truth["amplitudes"].abs()
    count = strengths.shape[1]
    heights = windows(result.image, batch).heights.amax(2)
    sidelobes = (power(result.image).sum((1, 2)) - heights.square().sum(1)).clamp_min(0)
    refined = getattr(result, "range_bins", None) is not None
    if refined:
        ranges, dopplers, listed = result.range_bins, result.doppler_bins, result.amplitudes.abs()
    else:
        ranges, dopplers, listed = image_peaks(radar, result.image, count)
        ranges = torch.where(listed > 0, ranges, torch.nan)
    fast = wrapped(ranges[:, None] - truth["range_bins"][..., None], radar.samples)
    slow = wrapped(dopplers[:, None] - truth["doppler_bins"][..., None], radar.chirps)
    slots, found = match(torch.maximum(fast.abs(), slow.abs()), REACH)
    if refined:
        heights = torch.where(found, listed.gather(1, slots), 0)
    errors, hits = fast.gather(2, slots[..., None])[..., 0], found.sum(1)
    misfit = (heights - strengths).square()
    scores = {
        "error_db": Score((misfit.sum(1) + sidelobes) / strengths.square().sum(1), "db"),
        "amplitude_nmse_db": Score((misfit / strengths.square()).mean(1), "db"),
        "sidelobe_db": Score(sidelobes, "db"),
        "range_mse_db": Score(torch.where(found, errors, REACH).square().mean(1), "db"),
        "found_range_mse_db": Score(over_found(errors.square(), found), "db"),
        "found": Score(hits),
        "all_found_pct": Score(hits == count, "percent"),
        "missed": Score(count - hits, "total"),
        "false": Score(ranges.isfinite().sum(1) - hits, "total"),
    }
    if refined:
        covered = errors.abs() <= NORMAL_95 * result.range_std.gather(1, slots)
        scores["coverage_pct"] = Score(over_found(covered, found), "percent")
    return scores
