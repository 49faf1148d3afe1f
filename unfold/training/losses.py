"""Losses: each takes a result and its batch, and gives one number per problem.

Most are logarithmic in the error, so that easy and hard problems weigh alike. None is lower for
a missing, a false or a displaced answer than for the truth.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfold.evaluation.image_metrics import windows
from unfold.evaluation.matching import angle_errors, direction_errors, true_sines
from unfold.numerics.thresholds import power, root
from unfold.scenes.base import Batch
from unfold.training.unlabelled import range_loss

# A target that was not located counts as this many times the ranges' noise away.
UNSOLVED = 1e4
# What a false source costs: as much as an error of about four times the rough bound.
FALSE_SOURCE = 8.0
# Under a hard threshold a false lobe is a wrong count, however low it is beside the highest.
FAINT = 1e-3
# In beamwidths: a row this near a source can still move to it.
SAME_SOURCE = 0.6
# Dropping a true row costs this many times keeping a false one, which a later test can still drop.
LOST_ROW = 4


def every_layer(
    result: Any,
    batch: Batch,
    history: Sequence[Any],
    loss: Callable[[Any, Batch], Tensor],
    decay: float = 0.7,
) -> Tensor:
    """The mean of ``loss`` over all layers, each weighing ``decay`` times the one after it."""
    weights = [decay**back for back in range(len(history))]
    parts = (w * loss(layer, batch) for w, layer in zip(weights, reversed(history), strict=True))
    return torch.stack(list(parts)).sum(0) / sum(weights)


def sparse_loss(result: Any, batch: Batch, floor: float = 0.1) -> Tensor:
    """The logarithm of the distance to the true vector. Distances under ``floor`` count little."""
    return (root((result.x - batch.truth["x"]).square().sum(1)) + floor).log()


def one_bit_doa_loss(
    result: Any,
    batch: Batch,
    count_weight: float | None = None,
    reach: float = 0.0,
    magnitude_weight: float = 1.0,
    faint: float = FAINT,
    lost_row: float = LOST_ROW,
) -> Tensor:
    """Errors of the angles and magnitudes against a rough bound, and missed and false sources.

    Estimates count within 3° of a source, or within ``reach`` beamwidths if that is more. A count
    passes no gradient, so ``count_weight`` adds the false and the faint lobes of a line's spectrum.
    By default it is one for a solver that has to find the count. A false lobe begins to count at
    ``faint`` times the highest. Off the grid, dropping a true row costs ``lost_row`` times as much
    as keeping a false one.
    """
    truth, array = batch.truth, batch.setup["array"]
    widest = max(3.0, math.degrees(reach * array.beamwidth))
    errors, slots, found = direction_errors(result, batch, widest)
    angles, magnitudes = truth["angles"].nan_to_num(), _magnitudes(batch).nan_to_num(1.0)
    # One bit costs about as much as adding noise at a third of the signal's power.
    noise = _magnitudes(batch).square().nansum(1, keepdim=True) / 3 + 1e-9
    if "noise_std" in truth:
        noise = noise + truth["noise_std"][:, None].square()
    samples, on_a_line = batch.inputs["y"][0].numel(), "elevations" not in truth
    beam = (array.beamwidth / (angles * on_a_line).deg2rad().cos()).rad2deg()
    bound = 0.3 * beam.square() * noise / (samples * magnitudes.square())
    per_source, at_most = (8 * (e**2 / (8 * bound)).log1p() for e in (errors, widest))
    finds_count = hasattr(result, "magnitudes")
    if finds_count and "threshold" in batch.inputs and "magnitudes" in truth:
        misfit = (result.magnitudes.nan_to_num().gather(1, slots) - magnitudes).square()
        per_source = per_source + magnitude_weight * (misfit * found / (0.01 * noise)).log1p()
        at_most = at_most + magnitude_weight * (magnitudes.square() / (0.01 * noise)).log1p()
    loss = _with_wrong_sources(per_source, at_most, found, result, batch)
    count_weight = float(finds_count) if count_weight is None else count_weight
    if result.spectrum.requires_grad and not result.angles.requires_grad:
        count_weight = count_weight or 0.1  # Angles that stay on the grid pass no gradient.
    if count_weight and on_a_line:
        grid = torch.linspace(-90, 90, result.spectrum.shape[1], device=angles.device)
        loss = loss + count_weight * _count_loss(result.spectrum, grid, batch, beam, faint)
    if getattr(result, "decisions", None) is not None:
        loss = loss + _decision_loss(result.decisions, truth["angles"].isfinite().sum(1))
    if getattr(result, "margins", None) is not None:
        loss = loss + _margin_loss(result.margins, result.judged, batch, lost_row)
    return loss


def _with_wrong_sources(
    per_source: Tensor, at_most: Tensor, found: Tensor, result: Any, batch: Batch
) -> Tensor:
    """The mean over the sources found. A missed one costs the most that a found one can."""
    present = batch.truth["angles"].isfinite()
    missed = (at_most * (present & ~found)).sum(1) / present.sum(1).clamp_min(1)
    false = result.angles.isfinite().sum(1) - found.sum(1)
    return per_source.sum(1) / found.sum(1).clamp_min(1) + missed + FALSE_SOURCE * false


def _decision_loss(decisions: Tensor, count: Tensor) -> Tensor:
    """Logistic: having a k-th source is right if there are at least k."""
    margins, having = decisions.unbind(2)
    wrong_way = torch.where(having <= count[:, None], -margins, margins)
    # The logarithm keeps a source that no test could see from setting the levels.
    return 2 * (softplus(2 * wrong_way).log1p() * (having > 0)).sum(1)


def _margin_loss(margins: Tensor, judged: Tensor, batch: Batch, lost_row: float) -> Tensor:
    """Logistic: a row is right to stay if it is the nearest to a source, and in its beam."""
    gaps = (true_sines(batch)[:, None, :, None] - judged[:, :, None]).abs().nan_to_num(math.inf)
    gaps = gaps.masked_fill(margins[:, :, None] == 0, math.inf)
    near = gaps < SAME_SOURCE * batch.setup["array"].beamwidth
    right = (near & (gaps == gaps.amin(3, keepdim=True))).any(2)
    wrong_way = torch.where(right, -margins, margins)
    weights = torch.where(right, lost_row, 1) * (margins != 0)
    return (weights * softplus(2 * wrong_way).log1p()).sum((1, 2))


def _magnitudes(batch: Batch) -> Tensor:
    """The true magnitudes, NaN-padded. Labels without them are taken as equal."""
    return batch.truth.get("magnitudes", batch.truth["angles"] * 0 + 1)


def _count_loss(
    spectrum: Tensor, grid: Tensor, batch: Batch, window: Tensor, faint: float = FAINT
) -> Tensor:
    """Grows with the spectrum away from the sources, and as a source's lobe fades."""
    angles, magnitudes = batch.truth["angles"], _magnitudes(batch).nan_to_num()
    near = (grid - angles[..., None]).abs() < window[..., None]
    spectrum = spectrum / (spectrum.amax(1, keepdim=True) + 1e-9)
    false = ((spectrum * ~near.any(1)).amax(1) / faint).log1p()
    expected = 0.5 * magnitudes / magnitudes.amax(1, keepdim=True).clamp_min(1e-9)
    height = (spectrum[:, None] * near).amax(2)
    return false + ((expected + 0.01) / (height + 0.01)).log().clamp_min(0).sum(1)


def image_loss(
    result: Any, batch: Batch, sidelobe_weight: float = 0.3, headline_weight: float = 0.0
) -> Tensor:
    """The logarithms of the amplitude NMSE and of the share of power in sidelobes.

    A target between grid points may spread over its neighbours, so their sum is its amplitude.
    ``headline_weight`` adds the logarithm of the metrics' ``error_db``, which counts that spread.
    """
    strengths = batch.truth["amplitudes"].abs()
    heights, on_grid = windows(result.image, batch)
    estimates = torch.where(on_grid, heights.amax(2), heights.sum(2))
    inside = torch.where(on_grid, heights.amax(2).square(), heights.square().sum(2)).sum(1)
    sidelobes = (power(result.image).sum((1, 2)) - inside).clamp_min(0) / strengths.square().sum(1)
    errors = (estimates / strengths - 1).square().mean(1)
    peaks, total = heights.amax(2), strengths.square().sum(1)
    headline = (power(result.image).sum((1, 2)) - 2 * (peaks * strengths).sum(1)) / total + 1
    loss = (errors + 0.02).log() + sidelobe_weight * (sidelobes + 0.01).log()
    return loss + headline_weight * (headline.clamp_min(0) + 0.05).log()


def magnitude_doa_loss(result: Any, batch: Batch, count_weight: float = 0.3) -> Tensor:
    """The logarithm of the angle errors, with missed and false sources and their lobes."""
    errors, _, found = angle_errors(result.angles, batch.truth["angles"], reach=6.0)
    per_source, at_most = ((e.square() / 0.5).log1p() for e in (errors, torch.full_like(errors, 6)))
    loss = _with_wrong_sources(per_source, at_most, found, result, batch)
    low, high = batch.setup["array"].field_of_view
    grid = torch.linspace(low, high, result.spectrum.shape[1], device=errors.device)
    window = torch.full_like(errors, 4.0)
    return loss + count_weight * _count_loss(result.spectrum, grid, batch, window)


def position_loss(result: Any, batch: Batch, knee: float = 1.0, tail: float = 0.0) -> Tensor:
    """The squared error up to ``knee`` times the ranges' noise, and its logarithm beyond.

    ``tail`` adds that share of the plain distance, so that rare large errors still count.
    """
    errors = (result.position - batch.truth["position"]).nan_to_num()
    noise = batch.truth.get("noise_std", 1.0)
    squares = errors.square().sum(1) / (knee * noise) ** 2
    squares = torch.where(result.position.isfinite().all(1), squares, UNSOLVED**2)
    loss = squares.log1p() + tail * (1 + squares).sqrt()
    if getattr(result, "offsets", None) is None:
        return loss
    # Many sets of offsets give the same positions along one walk, so the ranges decide them.
    return loss + 20 * range_loss(
        batch.inputs["ranges"], batch.truth["position"], result.offsets, batch
    )
