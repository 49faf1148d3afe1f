"""The search for the number of sources, by one trial fit after another."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.core.batching import one_hot, where
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.directions import evidence
from unfold.refine.directions.explanation import (
    DECISIVE,
    Explanation,
    Records,
    advantage,
)
from unfold.refine.groups import part, replaced

# A further source is fitted if it promises this share of the bar.
PROMISING = 0.6
# A source is kept without a trial if its support is this many times the bar.
BEYOND_DOUBT = 10
# Noise in less than this share of the band needs this many independent snapshots.
NARROW, FEW_SNAPSHOTS = 0.25, 20
# A source saturates the comparators from this SNR up.
SATURATING = 4
# Of both parts together, in the units of the fit.
NOISE_POWER = 2.0


@dataclass(frozen=True)
class Search:
    """Drops and adds one source at a time, each by a trial fit."""

    records: Records
    slots: int
    false_alarm: float

    def bars(self, others: Tensor) -> Tensor:
        """``(B,)``: the evidence that a source needs to join this many ``others``."""
        grid, constant = self.records.grid, self.records.constant
        bars = [evidence.bar(grid, k, constant, self.false_alarm) for k in range(self.slots + 1)]
        return torch.tensor(bars, dtype=torch.float64, device=others.device)[others.clamp_min(0)]

    def run(self, index: Tensor, sines: Tensor) -> Explanation:
        """The best explanation that can be reached from ``sines``."""
        first = self.records.explained(index, sines)
        rounds = [[self.drop, self.add]] * (self.slots + 2) + [[self.drop]] * self.slots
        return self.mirror(self.drop_all(add_and_drop(first, rounds)[0]))

    def in_diffuse_noise(self, index: Tensor, sines: Tensor) -> tuple["Search", Explanation]:
        """The search in such noise, and its explanations of the records that need it.

        The noise has to earn its place as a first source does, and against one more source.
        """
        search = replace(self, records=replace(self.records, diffuse=True))
        # A start that knew no such noise has made sources of it.
        best = search.run(index, sines * torch.nan)
        white = self.add(self.records.explained(index, best.sines))[0]
        needed = self.price(best.count) + self.bars(0 * best.count) - self.price(white.count)
        return search, part(best, advantage(best, white) > needed + white.allowance)

    def price(self, count: Tensor) -> Tensor:
        """``(B,)``: the evidence that this many sources need together."""
        others = torch.arange(self.slots, device=count.device)
        return (self.bars(others) * (others < count[:, None])).sum(1)

    def drop(self, now: Explanation) -> tuple[Explanation, Tensor]:
        """Try without the weakest source."""

        def without_weakest(present: Explanation) -> Explanation:
            sines = present.sines.masked_fill(one_hot(present.weakest, self.slots), torch.nan)
            fewer = self.records.explained(present.index, sines, larger=present)
            return replace(fewer, cost=present.cost + _rise(fewer, present))

        bars = self.bars(now.count - 1)
        doubtful = now.support.amin(1) < BEYOND_DOUBT * bars
        now, changed = keep_if_better(now, doubtful, without_weakest, _cost, -bars - now.allowance)
        # A trial that failed is not made again.
        support = now.support.masked_fill((doubtful & ~changed)[:, None], torch.inf)
        return replace(now, support=support), changed

    def add(self, now: Explanation) -> tuple[Explanation, Tensor]:
        """Try with the most promising further source."""

        def with_candidate(present: Explanation) -> Explanation:
            free = one_hot(present.count, self.slots)
            sines = torch.where(free, present.candidates[:, :1], present.sines)
            more = self.records.explained(present.index, sines)
            return replace(more, cost=present.cost - _rise(present, more))

        bars = self.bars(now.count) + now.allowance
        promising = (now.promise > PROMISING * bars) & (now.count < self.slots) & ~now.refused
        now, changed = keep_if_better(now, promising, with_candidate, _cost, bars)
        return replace(now, refused=now.refused | (promising & ~changed)), changed

    def drop_all(self, now: Explanation) -> Explanation:
        """Try without any source. Together, several can fit a few snapshots of noise exactly."""

        def empty(present: Explanation) -> Explanation:
            none = self.records.explained(present.index, present.sines * torch.nan)
            return replace(none, cost=present.cost + _rise(none, present))

        is_short = now.share * self.records.bits.y.shape[1] < FEW_SNAPSHOTS
        return keep_if_better(
            now, is_short & (now.count > 1), empty, _cost, -self.price(now.count)
        )[0]

    def mirror(self, now: Explanation) -> Explanation:
        """Try the weakest source at its mirror image about the strongest.

        Without a threshold, comparators that one source saturates give a weak one such an image,
        which is nearly as strong as the source itself. Where both fit, that is recorded.
        """
        strongest = now.magnitudes.argmax(1, keepdim=True)
        weakest = torch.where(now.sines.isfinite(), now.magnitudes, torch.inf).min(1)
        image = 2 * now.sines.gather(1, strongest) - now.sines
        image = self.records.grid.inside(image.nan_to_num())
        sines = torch.where(one_hot(weakest.indices, self.slots), image, now.sines)
        loudest = now.magnitudes.amax(1)
        saturated = (now.gain == 0) & (loudest.square() > SATURATING * NOISE_POWER)
        eligible = saturated & (weakest.values < loudest / 2)

        def mirrored(present: Explanation) -> Explanation:
            other = self.records.explained(present.index, sines[eligible])
            rise, shift = _rise(present, other), (other.sines - present.sines).nan_to_num().abs()
            is_elsewhere = shift.amax(1) > self.records.grid.array.beamwidth / 4
            better = where(rise > 0, other, present)
            return replace(better, mirrored=is_elsewhere & (rise.abs() < DECISIVE))

        if not eligible.any():
            return now
        rows = eligible.nonzero()[:, 0]
        return replaced(now, rows, mirrored(part(now, rows)), eligible[rows])


def _cost(explanation: Explanation) -> Tensor:
    return explanation.cost


def _rise(fewer: Explanation, more: Explanation) -> Tensor:
    """``(B,)``: the log evidence that one more source adds."""
    return torch.minimum(advantage(more, fewer), more.ceiling)
