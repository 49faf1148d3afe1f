"""Whether several sources that carry one signal are one source, whose response is not the model's.

Any response is a sum of plane waves, so a fit explains a fault of the array by coherent sources.
They stand only if they do better than one source with a freer response.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.core.batching import gather_rows, one_hot
from unfold.numerics.thresholds import power, ratio
from unfold.physics.grid import Grid
from unfold.refine.components import add_and_drop
from unfold.refine.directions.explanation import DECISIVE, Explanation, Records, advantage
from unfold.refine.directions.likelihood import SHARPEST_BEND
from unfold.refine.directions.parameters import response
from unfold.refine.directions.search import Search
from unfold.refine.groups import part, replaced

# Sources carry one signal from this squared correlation up.
COHERENT = 0.7
# In nats: one source does as well as several if it is behind by less than this.
AS_WELL = 2
# A faulty array has gain errors of this many times the tolerance.
FAULTY = 4
# The bends that are tried. One is fitted if it matches this share of the sources' joint response.
BENDS, WORTH_FITTING = 51, 0.8
# In snapshots: how far Q may lag or lead I. And in nats, the evidence that it does.
LONGEST_SKEW, IMAGE_BY_CHANCE = 4, 12


def reviewed(search: Search, best: Explanation) -> Explanation:
    """With sources merged where one does as well, and doubted where it is not far behind."""
    if not (best.count > 1).any():
        return best
    for trial in (_as_near, _as_faulty):
        group = Group(search.records, best)
        best = trial(search, best, group) if group.exists.any() else best
    return replace(best, split=best.split | _has_image(search.records.grid, best))


class Group:
    """The strongest source that shares its signal with others, and those others."""

    def __init__(self, records: Records, best: Explanation) -> None:
        values = records.values(best)
        means, powers = values.means[..., None], values.powers
        covariance = 2 * values.factor @ values.factor.mH + means @ means.mH
        coherent = power(covariance) > COHERENT * powers[..., None] * powers[:, None]
        leader = (powers * (coherent.sum(2) > 1)).argmax(1, keepdim=True)
        members = gather_rows(coherent, leader)[:, 0] & ~best.merged[:, None]
        self.exists, self.leader = members.sum(1) > 1, one_hot(leader[:, 0], members.shape[1])
        self.others = best.sines.masked_fill(members, torch.nan)
        amplitudes = gather_rows(covariance.mT, leader)[:, 0] * members
        steering = response(records.grid.array, values.sines, None)
        self.response = (steering * amplitudes[:, None]).sum(2) * (1 + values.errors)  # (B, M)
        self.centre = ratio((power(amplitudes) * values.sines).sum(1), power(amplitudes).sum(1))

    def matches(self, grid: Grid, bends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The most ``(B,)`` of the joint response that one source with one of these bends has.

        Also gives the sines and bends ``(B, slots)`` with that source in the group's place.
        """
        array, centres = grid.array, self.centre[:, None].expand(-1, len(bends))
        curves = response(array, centres, bends.expand_as(centres)) / response(array, centres, None)
        straightened = self.response[:, None] * curves.conj().mT
        beams = power(straightened @ grid.atoms(bends).mH).flatten(1)
        share, at = ratio(beams, array.sensors * power(self.response).sum(1, keepdim=True)).max(1)
        sines = torch.where(self.leader, grid.sines(bends)[at % grid.size, None], self.others)
        return share, sines, self.leader * bends[at // grid.size, None]


def _as_near(search: Search, best: Explanation, group: Group) -> Explanation:
    """Try a source whose wavefront is curved. That has to earn its place as a source does."""
    near = replace(search, records=replace(search.records, near=True))
    trials = torch.linspace(-SHARPEST_BEND, SHARPEST_BEND, BENDS, device=best.share.device)
    share, sines, bends = group.matches(search.records.grid, trials.double())
    if not len(rows := (group.exists & (share > WORTH_FITTING)).nonzero()[:, 0]):
        return best
    one = near.records.explained(best.index[rows], sines[rows], part(best, rows), bends[rows])
    # Its faintest stand-ins were too noisy to look coherent.
    one = add_and_drop(one, [[near.drop]] * search.slots)[0]
    return _judged(search, best, rows, one, search.bars(0 * one.count))


def _as_faulty(search: Search, best: Explanation, group: Group) -> Explanation:
    """Try a far source on an array with large gain errors, such as one with a dead sensor."""
    records = replace(search.records, tolerance=FAULTY * search.records.tolerance)
    share, sines, _ = group.matches(records.grid, best.share.new_zeros(1))
    # About what it costs to give every sensor such an error. On many sensors nothing repays that.
    needed = (1 / share - 1) / best.model_error.clamp_min(search.records.tolerance).square()
    saved = search.price(best.count) - search.price(sines.isfinite().sum(1))
    promising = records.grid.array.sensors * needed.log1p() < 2 * (saved + DECISIVE)
    if not len(rows := (group.exists & promising).nonzero()[:, 0]):
        return best
    one = records.explained(best.index[rows], sines[rows], part(best, rows))
    return _judged(search, best, rows, one, 0.0)


def _judged(
    search: Search, best: Explanation, rows: Tensor, one: Explanation, price: Tensor | float
) -> Explanation:
    """After a trial of ``one`` source for the group in these ``rows``, at a further ``price``."""
    several = part(best, rows)
    lead = advantage(several, one) - search.price(several.count) + search.price(one.count) + price
    split = best.split.index_put((rows,), several.split | (lead < AS_WELL + DECISIVE))
    wins = lead < AS_WELL
    return replaced(replace(best, split=split), rows, replace(one, merged=wins), wins)


def _has_image(grid: Grid, best: Explanation) -> Tensor:
    """``(B,)``: whether a source mirrors another, as it does if I and Q are unequal or skewed.

    Its sine is then the other's negative, and its waveform follows the other's conjugate.
    """
    opposite = (best.sines[..., None] + best.sines[:, None]).abs() < grid.array.beamwidth / 4
    if not (opposite := opposite.triu(1)).any():
        return opposite.any((1, 2))
    signals, energies = best.signals, power(best.signals).sum(2)
    lags = range(-LONGEST_SKEW, LONGEST_SKEW + 1)
    products = torch.stack([power(signals @ signals.roll(lag, 2).mT) for lag in lags]).amax(0)
    correlations = ratio(products, energies[..., None] * energies[:, None]).clamp_max(0.99)
    evidence = -signals.shape[2] * best.share[:, None, None] * (-correlations).log1p()
    return (opposite & (evidence > IMAGE_BY_CHANCE)).any((1, 2))
