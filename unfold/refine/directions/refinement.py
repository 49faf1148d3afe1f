"""Off-grid maximum likelihood for one-bit snapshots, with the source count that it supports.

A source is listed if the log evidence with it exceeds that without it by a bar, which follows from
the false-alarm rate. Magnitudes, error bars and flags all come from the same fit.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfold.core.batching import gather_rows, in_order, map_tensors
from unfold.numerics.thresholds import ratio, widened
from unfold.physics.grid import Grid
from unfold.physics.quantizers import linearised
from unfold.refine.directions import diffuse, doubts, evidence, model_error, splitting
from unfold.refine.directions.explanation import (
    Explanation,
    Records,
    filled_first,
)
from unfold.refine.directions.likelihood import LONG, Likelihood
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.samples import SampleLikelihood
from unfold.refine.directions.search import FEW_SNAPSHOTS, NARROW, NOISE_POWER, Search
from unfold.refine.directions.starts import Bits, standing_out

# The grid on which further sources are sought has this many points to a beam, or to this width.
POINTS_PER_BEAM, WIDEST_BEAM = 5, 0.5
# A promise of this many times the bar is no accident, even if its trial fails.
UNEXPLAINED = 2
# A source that is listed only to fill a slot could be anywhere: this is its sine's variance.
ANYWHERE = 4.0
# So few beams could each hold a source.
FEW_BEAMS = 3
# A source just outside the sector is listed on its edge, if their steering vectors match so well.
ON_THE_EDGE = 0.995


@dataclass
class Refined:
    """Sources in fewer slots than sensors, in no order. Amplitudes are in units of the noise."""

    sines: Tensor  # (B, slots), NaN in an empty slot
    covariance: Tensor  # (B, slots, D, D)
    weak: Tensor  # (B, slots): listed only to fill the slots
    magnitudes: Tensor  # (B, slots)
    signals: Tensor  # (B, slots, Q)
    gain: Tensor  # (B,): units of the noise per unit of the threshold
    ambiguous: Tensor  # (B,): the data may not fix the number of sources
    settled: Tensor  # (B,)
    model_error: Tensor  # (B,)
    misfit: Tensor  # (B,)
    moving: Tensor  # (B,)
    pulsed: Tensor  # (B,)
    dc_offset: Tensor  # (B,)
    diffuse: Tensor  # (B,)
    near_field: Tensor  # (B,)
    split: Tensor  # (B,)
    independent: Tensor  # (B,): the number of independent snapshots

    def flags(self) -> dict[str, Any]:
        """The fields that a result takes as they are."""
        names = ("settled", "model_error", "misfit", "moving", "pulsed", "dc_offset")
        more = ("diffuse", "near_field", "split", "independent")
        return {name: getattr(self, name) for name in names + more}


def refine_one_bit(
    grid: Grid,
    problem: ArrayProblem,
    sines: Tensor,
    tolerance: float = model_error.TOLERANCE,
    false_alarm: float = evidence.FALSE_ALARM,
    fill: bool = False,
    plain: bool = False,
) -> Refined:
    """Refine ``sines`` ``(B, slots)``, padded with NaN, and decide how many sources there are.

    Args:
        grid: The array and its field of view.
        problem: The signs and the threshold.
        sines: Where the fit starts.
        tolerance: The RMS relative gain error to expect.
        false_alarm: The chance per problem of listing a source that is not there.
        fill: Fill the slots that are left with the best candidates, marked as weak.
        plain: Try only far sources in white noise, as a calibration does.
    """
    view, bits, groups = coarse_grid(grid), Bits.of(problem), []
    # A source outside the sector has to be fitted too, or false ones inside would stand in for it.
    # Sensors in a row on a plane need the sector to choose their side.
    keeps_sector = fill or getattr(grid.array, "axis", None) is not None
    grid = view if keeps_sector else replace(view, sector=None)
    data, likelihood = problem.y, Likelihood
    if problem.samples is not None:
        data, likelihood = problem.samples, SampleLikelihood
    constant = doubts.has_constant(
        *(each.to(bits.y.dtype.to_complex()) for each in (data, problem.threshold))
    )
    sines = filled_first(sines)[:, : grid.array.sensors - 1]
    slots = sines.shape[1]
    if problem.y.shape[2] > LONG:
        # It would take a fit of the whole record to drop each false start.
        sines = standing_out(grid.array, problem, sines)
    sines, suspected = widened(sines), torch.zeros_like(constant)
    if not plain and diffuse.is_fitted(grid.array):
        suspected = diffuse.suspected(grid.array, linearised(data, problem.threshold)[0], slots)
    for kind in constant.unique().tolist():
        search = Search(Records(grid, bits, kind, tolerance, likelihood), slots, false_alarm)
        is_white, found = constant == kind, []
        if len(index := (is_white & suspected).nonzero()[:, 0]):
            found.append(search.in_diffuse_noise(index, sines[index]))
            is_white[found[0][1].index] = False
        if len(index := is_white.nonzero()[:, 0]):
            found.append((search, search.run(index, sines[index])))
        for own, best in found:
            if len(best.index):
                # A caller who knows the number of sources has ruled out that they are one.
                best = best if plain or fill else splitting.reviewed(own, best)
                groups.append((best.index, _report(own, best, view, fill)))
    refined = in_order(groups)
    # Samples have no threshold, so their gain gives no unit.
    unit = bits.unit if problem.samples is None else torch.zeros_like(bits.unit)
    refined = replace(refined, gain=torch.where(unit > 0, ratio(refined.gain, unit), 0))
    return map_tensors(lambda value: _in_precision(value, problem.y), refined)


def coarse_grid(grid: Grid) -> Grid:
    """The same field of view, with just enough points to see every beam."""
    return replace(
        grid, step=math.degrees(min(grid.array.beamwidth, WIDEST_BEAM) / POINTS_PER_BEAM)
    )


def _report(search: Search, best: Explanation, view: Grid, fill: bool) -> Refined:
    """The sources of an explanation that are in ``view`` and are no offset, and its flags."""
    array, tolerance, fitted = view.array, search.records.tolerance, best.sines.nan_to_num()
    sines = view.inside(fitted)
    match = (array.response(sines).conj() * array.response(fitted)).mean(1).abs()
    offsets = best.constant & doubts.same_on_all_sensors(array, sines)
    listed = best.sines.isfinite() & ~offsets & (match > ON_THE_EDGE)
    weak = ~listed & fill
    spare = gather_rows(best.candidates, ((~listed).cumsum(1) - 1).clamp_min(0))
    sines = torch.where(listed, sines, spare if fill else torch.nan)
    anywhere = ANYWHERE * torch.eye(array.dimensions, device=sines.device)
    # One source fewer than sensors can imitate any more, on all arrays but the smallest.
    saturated = (best.count == array.sensors - 1) & (array.sensors > 2)
    # Sources that fill all the beams that are left look like noise.
    weakest = torch.where(listed, best.magnitudes, torch.inf).amin(1)
    hidden = (array.sensors - best.count <= FEW_BEAMS) & (weakest.square() < NOISE_POWER)
    # More stands out than the slots can hold, or than any one further source explains.
    margin = torch.where(best.count == search.slots, 1, UNEXPLAINED)
    unlisted = best.promise > margin * (search.bars(best.count) + best.allowance)
    independent = best.share * search.records.bits.y.shape[1]
    # Noise that holds only a few frequencies is hard to tell from as many carriers.
    scarce = (best.share < NARROW) & (independent < FEW_SNAPSHOTS)
    scarce &= (best.count > 0) | best.refused
    doubted = best.correlated | best.mirrored | best.split
    return Refined(
        sines=sines,
        covariance=torch.where(listed[..., None, None], best.covariance, anywhere),
        weak=weak & sines.isfinite(),
        magnitudes=best.magnitudes * listed,
        signals=best.signals * listed[..., None],
        gain=best.gain * best.gain_shows,
        ambiguous=saturated | hidden | unlisted | scarce | doubted,
        settled=best.settled,
        model_error=best.model_error,
        misfit=(best.model_error > tolerance / 2) | best.merged,
        moving=best.moving,
        pulsed=best.pulsed,
        dc_offset=offsets.any(1) | (best.offset > 0),
        diffuse=torch.full_like(doubted, search.records.diffuse),
        near_field=(best.bends != 0).any(1),
        split=best.split,
        independent=independent,
    )


def _in_precision(value: Tensor, like: Tensor) -> Tensor:
    if value.is_complex():
        return value.to(like.dtype)
    return value.to(like.dtype.to_real()) if value.is_floating_point() else value
