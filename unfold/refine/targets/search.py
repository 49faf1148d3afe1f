"""Which targets a frame holds: peaks enter the fit, and those without support leave it."""

import math
from dataclasses import dataclass, replace
from operator import attrgetter

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import one_hot, where
from unfold.numerics.thresholds import power
from unfold.numerics.tracing import widest
from unfold.physics.radars import Radar
from unfold.physics.responses import centred_factors
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.gauss_newton import minimise
from unfold.refine.groups import in_groups
from unfold.refine.targets.evidence import Line, evidence, evidence_bar
from unfold.refine.targets.peaks import gaps, image_peaks
from unfold.refine.targets.target_fit import Fit, TargetModel
from unfold.refine.targets.walks import tracks

# A peak on the grid is not yet fitted, so it enters with this share of the evidence needed to stay.
ENTRY = 0.55
NEWTON_STEPS, ADDING_ROUNDS, POLISHING_ROUNDS, WALKING_ROUNDS = 30, 10, 11, 4
# A fit ends on gaining less than this many nats: roughly while targets enter, and then finely.
ROUGH, FINE = 1.0, 0.02
# Those limits grow with each so many nats that the fit explains. Measured echoes are not quite
# points, and a fit of strong ones would go on gaining for ever without getting more true.
EXPLAINED = 200
# Peaks enter together if they have this share of the strongest one's evidence. A quantiser's
# harmonic has at most a ninth of its parent's power, so it never enters with it.
COMPANY = 0.15
# Keeps a score finite where the fit explains every sign.
LEAST_VARIANCE = 1e-3
# Peaks of the image and of the residual are the same if they are this many cells apart or fewer.
SAME_PEAK = 0.25
# In resolution cells, on both axes: two targets this near are one, and two this close may be.
NEAREST, CLOSE = 0.3, 0.7
# The nats that a walk has to earn, and the fewest chirps that can show one.
WALK_BAR, LEAST_CHIRPS = 7.0, 4


@dataclass
class Search(Fit):
    """A fit with the peaks that could join it."""

    peaks: Tensor  # (B, 3, C): like `places`
    waiting: Tensor  # (B, C): the peaks that have not entered yet
    tried: Tensor  # (B, C): those that have. The rest are empty.
    settled: Tensor  # (B,): whether the last descent settled
    crowded: Tensor  # (B,): whether the slots ran out
    tolerance: Tensor  # (B,): in nats, for the descent under way
    refusals: Tensor  # (B,): how many clusters were tried as a walking target, and were not one

    def keeping(self, kept: Tensor) -> "Search":
        """With only the targets of the mask ``(B, K)``."""
        return replace(self, used=self.used & kept, amplitudes=self.amplitudes * kept[:, None])

    def packed(self, slots: int | None = None) -> "Search":
        """The targets moved to the first ``slots``, by default as few as any problem needs."""
        order = (~self.used).int().argsort(dim=1, stable=True)[:, : slots or widest(self.used)]
        return replace(
            self,
            places=self.places.take_along_dim(order[:, None], 2),
            amplitudes=self.amplitudes.take_along_dim(order[:, None], 2),
            used=self.used.gather(1, order),
        )

    def padded(self, slots: int) -> "Search":
        """With empty slots added, up to this many."""
        spare = (0, slots - self.used.shape[1])
        return replace(
            self,
            places=pad(self.places, spare),
            amplitudes=pad(self.amplitudes, spare),
            used=pad(self.used, spare),
        )


@dataclass
class Searcher:
    """The moves of the search, for one radar and its ``line`` of antennas, if it has one."""

    model: TargetModel
    line: Line | None

    def search(self, signs: Tensor, levels: Tensor, image: Tensor, slots: int) -> Search:
        """Fit the signs ``(B, A, R)``, starting from the peaks of ``image``."""
        peaks, waiting = self._peaks(image, 2 * slots)
        peaks, waiting = pad(peaks, (0, slots)), pad(waiting, (0, slots))
        batch, antennas, _ = signs.shape
        empty = Search(
            signs=signs,
            levels=levels,
            places=peaks.new_zeros(batch, 3, slots),
            amplitudes=peaks.new_zeros(batch, antennas, slots, dtype=torch.complex128),
            used=waiting.new_zeros(batch, slots),
            gain=peaks.new_zeros(batch, antennas),
            peaks=peaks,
            waiting=waiting,
            tried=torch.zeros_like(waiting),
            settled=waiting.new_zeros(batch),
            crowded=waiting.new_zeros(batch),
            tolerance=peaks.new_ones(batch),
            refusals=waiting.new_zeros(batch, dtype=torch.long),
        )
        search = self._settled(self._fitted(empty, ROUGH))
        if self.model.radar.chirps >= LEAST_CHIRPS:
            search = add_and_drop(search, [[self._try_walk]] * WALKING_ROUNDS)[0]
        return search.packed()

    def _peaks(self, image: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ranges, dopplers, heights = image_peaks(self.model.radar, image, count)
        return torch.stack([ranges, dopplers, torch.zeros_like(ranges)], 1).double(), heights > 0

    def _settled(self, search: Search) -> Search:
        """Add and drop until nothing changes; then fit finely, and merge what has coincided.

        Two that coincide stand for one extended target. Merged any sooner, they would leave a
        misfit that draws in the next peak.
        """
        search = add_and_drop(search, [[self._add_peaks, self._drop_weak]] * ADDING_ROUNDS)[0]
        search = replace(search, crowded=search.used.all(1))
        search, finished = add_and_drop(
            search, [[self._polish, self._try_merge]] * POLISHING_ROUNDS
        )
        return replace(search, settled=search.settled & finished)

    def _candidates(self, search: Search) -> tuple[Search, Tensor]:
        """The peaks with those of the residual added, and the evidence for each that is waiting.

        A target that is too faint for any one antenna is in no antenna's sparse image.
        """
        radar, residual = self.model.radar, self._residual(search)
        summed = sum(power(radar.analyse(frames)) for frames in residual.unbind(1))
        assert isinstance(summed, Tensor)
        if self.model.is_real(search):  # The upper half mirrors the lower.
            summed[..., summed.shape[2] // 2 :] = 0
        found, is_peak = self._peaks(torch.fft.fftshift(summed, 1), search.used.shape[1])
        peaks, known = torch.cat([search.peaks, found], 2), search.peaks.shape[2]
        apart = torch.maximum(*gaps(radar, peaks))[:, known:, :known]
        is_known = ((apart <= SAME_PEAK) & (search.waiting | search.tried)[:, None]).any(2)
        waiting = torch.cat([search.waiting, is_peak & ~is_known], 1)
        tried = pad(search.tried, (0, is_peak.shape[1]))

        slow, fast = (
            factor.conj().to(residual.dtype)[:, None]
            for factor in centred_factors(radar, peaks[:, 0], peaks[:, 1])
        )
        matched = ((slow @ residual) * fast).sum(3).to(torch.complex128)
        scores = evidence(matched, peaks[:, 1] / radar.chirps, self.line) * waiting
        kept = torch.where(tried, math.inf, scores).topk(known).indices
        return replace(
            search,
            peaks=peaks.take_along_dim(kept[:, None], 2),
            waiting=waiting.gather(1, kept),
            tried=tried.gather(1, kept),
        ), scores.gather(1, kept)

    def _add_peaks(self, search: Search) -> tuple[Search, Tensor]:
        """Let in the peaks with the most evidence, as far as there are slots, and fit again."""
        radar, slots = self.model.radar, search.used.shape[1]
        search, scores = self._candidates(search)
        least = (COMPANY * scores.amax(1, keepdim=True)).clamp_min(ENTRY * evidence_bar(radar))
        # Signs without a threshold have strong harmonics, which outscore a peak that is a little
        # out of place. So the strongest peak is fitted alone first.
        alone = ~search.used.any(1) & ~search.levels.flatten(1).any(1)
        room = torch.where(alone, 1, slots - search.used.sum(1))[:, None]
        rank = scores.argsort(dim=1, descending=True).argsort(1)
        entering = (
            (scores > least) & (rank < room) & (_gap_to_higher(radar, search.peaks, scores) > CLOSE)
        )
        joined = replace(
            search,
            places=torch.cat([search.places, search.peaks], 2),
            amplitudes=pad(search.amplitudes, (0, entering.shape[1])),
            used=torch.cat([search.used, entering], 1),
            waiting=search.waiting & ~entering,
            tried=search.tried | entering,
        )
        growing = entering.any(1)
        return self._refitted(joined.packed(slots), growing, ROUGH), growing

    def _residual(self, search: Search) -> Tensor:
        """The likelihood's gradient ``(B, A, chirps, samples)``, of unit variance along an atom."""
        slopes, weights = self.model.slopes_and_weights(search.packed())
        # Near a perfect fit a few signs make the whole gradient, so its own size is safer.
        variance = torch.maximum(weights.sum(2), slopes.square().sum(2)) + LEAST_VARIANCE
        return self.model.frames(slopes / variance[..., None].sqrt())

    def _drop_weak(self, search: Search) -> tuple[Search, Tensor]:
        """Drop the targets that the signs do not support, and fit the rest."""
        fit = search.packed()
        weak = self._weak(fit)
        fit = self._refitted(self._without(fit, weak), weak.any(1), ROUGH)
        return fit.padded(search.used.shape[1]), weak.any(1)

    def _polish(self, search: Search) -> tuple[Search, Tensor]:
        """Fit finely. Then drop the weak targets, and those that coincide with a stronger one."""
        fit = self._fitted(search, FINE).packed()
        coincide = _gap_to_higher(self.model.radar, fit.places, fit.energies) < NEAREST
        leaving = self._weak(fit) | (fit.used & coincide)
        return self._without(fit, leaving).padded(search.used.shape[1]), leaving.any(1)

    def _try_merge(self, search: Search) -> tuple[Search, Tensor]:
        """Two close targets may be one between them, which only a fit without the weaker shows."""
        radar = self.model.radar

        def apart(fit: Search) -> Tensor:
            return torch.where(fit.used, _gap_to_higher(radar, fit.places, fit.energies), math.inf)

        def merged(whole: Search) -> Search:
            fit = whole.packed()
            nearest = one_hot(apart(fit).argmin(1), fit.used.shape[1])
            return self._fitted(self._without(fit, nearest), FINE).padded(whole.used.shape[1])

        def cost(whole: Search) -> Tensor:
            return self.model.cost(whole.packed())

        return keep_if_better(
            search, apart(search).amin(1) < CLOSE, merged, cost, -evidence_bar(radar)
        )

    def _weak(self, fit: Search) -> Tensor:
        """``(B, K)``: too weak in the part of them that no stronger target mimics."""
        radar = self.model.radar
        support = evidence(self.model.own_scores(fit), fit.places[:, 1] / radar.chirps, self.line)
        return fit.used & (support <= evidence_bar(radar))

    def _without(self, fit: Search, leaving: Tensor) -> Search:
        """The others take over what they can of those targets' echo, by least squares."""
        if not leaving.any():
            return fit
        atoms = self.model.atoms(fit).flatten(2)
        overlaps, kept = (
            (atoms.conj() @ atoms.mT).to(torch.complex128) / atoms.shape[2],
            fit.used & ~leaving,
        )
        orphaned = kept[..., None] * (overlaps @ (fit.amplitudes * leaving[:, None]).mT)
        ridge = torch.full_like(fit.places[:, 0], 1e-3).diag_embed()
        taken = torch.linalg.solve_ex(overlaps * kept[:, None] * kept[..., None] + ridge, orphaned)
        return replace(fit, amplitudes=fit.amplitudes + taken.result.mT).keeping(kept)

    def _try_walk(self, search: Search) -> tuple[Search, Tensor]:
        """Put one walking target in the place of a cluster, if it explains the signs as well."""
        fit = search.packed()
        found = tracks(self.model, fit)
        rank = torch.where(found.promising, -fit.energies, 1).argsort(1).argsort(1)
        leader = found.promising & (rank == fit.refusals[:, None])
        trying = leader.any(1)
        if not trying.any():
            return search, trying
        others = (found.members & leader[..., None]).any(1) & ~leader
        rival = replace(
            fit,
            places=torch.where(leader[:, None], found.places, fit.places),
            amplitudes=torch.where(leader[:, None], found.amplitudes, fit.amplitudes),
        ).keeping(~others)
        rival = self._refitted(rival, trying, FINE)
        saved = others.sum(1) * evidence_bar(self.model.radar) - WALK_BAR
        better = trying & (self.model.cost(rival) < self.model.cost(fit) + saved)
        refused = replace(fit, refusals=fit.refusals + trying)
        chosen = where(better, rival, refused).padded(search.used.shape[1])
        return in_groups(
            chosen, better, lambda some, on: self._settled(some) if on else some
        ), trying

    def _refitted(self, search: Search, chosen: Tensor, tolerance: float) -> Search:
        return in_groups(
            search, chosen, lambda some, on: self._fitted(some, tolerance) if on else some
        )

    def _fitted(self, search: Search, tolerance: float) -> Search:
        fit = search.packed()
        explained = fit.signs[0].numel() * math.log(2) - self.model.cost(fit)
        fit = replace(fit, tolerance=tolerance * (1 + explained.clamp_min(0) / EXPLAINED))
        best, settled = minimise(self.model, fit, attrgetter("tolerance"), NEWTON_STEPS)
        assert isinstance(best, Search)
        return replace(best, settled=settled).padded(search.used.shape[1])


def _gap_to_higher(radar: Radar, places: Tensor, heights: Tensor) -> Tensor:
    """``(B, K)``: the resolution cells from each place to the nearest one of greater height."""
    rank = heights.argsort(dim=1, stable=True).argsort(1)
    is_higher = rank[:, None] > rank[:, :, None]
    return torch.where(is_higher, torch.maximum(*gaps(radar, places)), math.inf).amin(2)
