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
from unfold.physics.radars import PMCW, Radar
from unfold.physics.responses import centred_factors
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.gauss_newton import minimise
from unfold.refine.groups import in_groups
from unfold.refine.targets import mirrors
from unfold.refine.targets.evidence import Line, evidence, evidence_bar, local_floors
from unfold.refine.targets.peaks import gaps, image_peaks
from unfold.refine.targets.target_fit import Fit, TargetModel
from unfold.refine.targets.walks import WALK_BAR, tracks

# A peak on the grid is not yet fitted, so it enters with this share of the evidence needed to stay.
ENTRY = 0.55
NEWTON_STEPS, ADDING_ROUNDS, POLISHING_ROUNDS, WALKING_ROUNDS, MIRROR_ROUNDS = 30, 10, 11, 4, 4
# A fit ends on gaining less than this many nats: roughly while targets enter, and then finely.
ROUGH, FINE = 1.0, 0.02
# Those limits grow with each so many nats that the fit explains, up to as many as it leaves.
# Measured echoes are not quite points, and their fit would gain for ever without getting more true.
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
# The fewest chirps that can show a walk.
LEAST_CHIRPS = 4
# A target is in doubt if its mirror image loses fewer nats than this. That image is fitted if it
# starts within this share of the target's own evidence.
MIRROR_DOUBT, MIRROR_TRIAL = 4.0, 0.5


@dataclass
class Search(Fit):
    """A fit with the peaks that could join it."""

    peaks: Tensor  # (B, 4, C): like `places`
    waiting: Tensor  # (B, C): the peaks that have not entered yet
    tried: Tensor  # (B, C): those that have. The rest are empty.
    settled: Tensor  # (B,): whether the last descent settled
    crowded: Tensor  # (B,): whether the slots ran out
    tolerance: Tensor  # (B,): in nats, for the descent under way
    refusals: Tensor  # (B,): how many clusters were tried as a walking target, and were not one
    doubtful: Tensor  # (B, K): the targets whose mirror image fits about as well
    first_cost: Tensor  # (B,): before any target entered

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
            doubtful=self.doubtful.gather(1, order),
        )

    def padded(self, slots: int) -> "Search":
        """With empty slots added, up to this many."""
        spare = (0, slots - self.used.shape[1])
        return replace(
            self,
            places=pad(self.places, spare),
            amplitudes=pad(self.amplitudes, spare),
            used=pad(self.used, spare),
            doubtful=pad(self.doubtful, spare),
        )


@dataclass
class Searcher:
    """The moves of the search, for one radar and its ``line`` of antennas, if it has one."""

    model: TargetModel
    line: Line | None

    def search(
        self, signs: Tensor, levels: Tensor, half_widths: Tensor | None, image: Tensor, slots: int
    ) -> Search:
        """Fit the samples ``(B, A, R)``, starting from the peaks of ``image``."""
        peaks, waiting = self._peaks(image, 2 * slots)
        peaks, waiting = pad(peaks, (0, slots)), pad(waiting, (0, slots))
        batch, antennas, _ = signs.shape
        empty = Search(
            signs=signs,
            levels=levels,
            half_widths=half_widths,
            places=peaks.new_zeros(batch, 4, slots),
            amplitudes=peaks.new_zeros(batch, antennas, slots, dtype=torch.complex128),
            used=waiting.new_zeros(batch, slots),
            gain=peaks.new_full((batch, antennas), float(half_widths is not None)),
            peaks=peaks,
            waiting=waiting,
            tried=torch.zeros_like(waiting),
            settled=waiting.new_zeros(batch),
            crowded=waiting.new_zeros(batch),
            tolerance=peaks.new_ones(batch),
            refusals=waiting.new_zeros(batch, dtype=torch.long),
            doubtful=waiting.new_zeros(batch, slots),
            first_cost=peaks.new_zeros(batch),
        )
        empty.first_cost = self.model.cost(empty.packed())
        search = self._settled(self._fitted(empty, ROUGH))
        if self.model.radar.chirps >= LEAST_CHIRPS:
            search = add_and_drop(search, [[self._try_walk]] * WALKING_ROUNDS)[0]
        return add_and_drop(search, [[self._try_mirrors]] * MIRROR_ROUNDS)[0].packed()

    def _peaks(self, image: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ranges, dopplers, heights = image_peaks(self.model.radar, image, count)
        return pad(torch.stack([ranges, dopplers], 1), (0, 0, 0, 2)).double(), heights > 0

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
        summed = self._summed(residual)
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
        # Targets raise the floor by their own sidelobes until they are fitted, so it is enough here
        # to pass the floor's usual highest peak.
        floors = local_floors(radar, summed, residual.shape[1], peaks[:, 1])
        scores = scores * ((floors == 1) | (scores > floors * (math.log(radar.samples) - 1)))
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
            doubtful=pad(search.doubtful, (0, entering.shape[1])),
            waiting=search.waiting & ~entering,
            tried=search.tried | entering,
        )
        growing = entering.any(1)
        return self._refitted(joined.packed(slots), growing, ROUGH), growing

    def _residual(self, search: Search) -> Tensor:
        """The likelihood's gradient ``(B, A, chirps, samples)``, of unit variance along an atom."""
        slopes, weights = self.model.slopes_and_weights(search.packed())
        variance = weights.sum(2) + LEAST_VARIANCE
        return self.model.frames(slopes / variance[..., None].sqrt())

    def _summed(self, residual: Tensor) -> Tensor:
        """``(B, Doppler, range)`` in FFT order: its power on the grid, over the antennas."""
        summed = sum(power(self.model.radar.analyse(frames)) for frames in residual.unbind(1))
        assert isinstance(summed, Tensor)
        return summed

    def _drop_weak(self, search: Search) -> tuple[Search, Tensor]:
        """Drop the targets that the signs do not support, and fit the rest."""
        fit = search.packed()
        weak = self._weak(fit)
        fit = self._refitted(self._without(fit, weak), weak.any(1), ROUGH)
        return fit.padded(search.used.shape[1]), weak.any(1)

    def _polish(self, search: Search) -> tuple[Search, Tensor]:
        """Fit finely. Then drop the weak targets, and those that coincide with a stronger one.

        Those stay if the misfit would double. They are then the shape of an echo such as leakage,
        which would otherwise hide all weaker ones.
        """
        fit = self._fitted(search, FINE).packed()
        coincide = _gap_to_higher(self.model.radar, fit.places, fit.energies) < NEAREST
        coincide &= fit.used
        is_shape = self.model.cost(self._without(fit, coincide)) > 2 * self.model.cost(fit)
        leaving = self._weak(fit) | (coincide & ~is_shape[:, None])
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
        if isinstance(radar, PMCW):
            summed = self._summed(self._residual(fit))
            support = support / local_floors(radar, summed, fit.gain.shape[1], fit.places[:, 1])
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
        """Put one target that walks or accelerates in a cluster's place, if it does as well."""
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
        freed = ((rival.places[:, 2:] != 0) & leader[:, None]).sum((1, 2))
        saved = others.sum(1) * evidence_bar(self.model.radar) - WALK_BAR * freed
        better = trying & (self.model.cost(rival) < self.model.cost(fit) + saved)
        refused = replace(fit, refusals=fit.refusals + trying)
        chosen = where(better, rival, refused).padded(search.used.shape[1])
        return in_groups(
            chosen, better, lambda some, on: self._settled(some) if on else some
        ), trying

    def _try_mirrors(self, search: Search) -> tuple[Search, Tensor]:
        """Move each weak target to its best mirror image if that fits better, or mark the doubt."""
        fit, radar = search.packed(), self.model.radar
        doubtful, moved = torch.zeros_like(fit.used), torch.zeros_like(fit.settled)
        suspects = mirrors.suspects(fit)
        if not suspects.any():
            return replace(search, doubtful=torch.zeros_like(search.used)), moved
        allowance = MIRROR_TRIAL * power(self.model.own_scores(fit)).sum(1)
        for slot in suspects.any(0).nonzero()[:, 0].tolist():
            rival, cost = mirrors.best_image(self.model, fit, slot), self.model.cost(fit)
            trying = suspects[:, slot] & (self.model.cost(rival) - cost < allowance[:, slot])
            # An echo may have entered as two of its images, which now become one target.
            gap = torch.where(
                fit.used, torch.maximum(*gaps(radar, rival.places))[:, slot], math.inf
            )
            joins = (gap < CLOSE).sum(1) > 1
            rival = self._refitted(rival, trying, FINE)
            loss = self.model.cost(rival) - cost - joins * evidence_bar(radar)
            better = trying & (loss < -FINE)
            fit, moved = where(better, rival, fit), moved | better
            doubtful[:, slot] = trying & (loss.abs() < MIRROR_DOUBT)
        # An echo at the wrong image leaves a misfit, which other targets may be there to explain.
        doubtful = suspects & doubtful.any(1, keepdim=True)
        fit = replace(fit, doubtful=doubtful).padded(search.used.shape[1])
        return in_groups(fit, moved, lambda some, on: self._settled(some) if on else some), moved

    def _refitted(self, search: Search, chosen: Tensor, tolerance: float) -> Search:
        return in_groups(
            search, chosen, lambda some, on: self._fitted(some, tolerance) if on else some
        )

    def _fitted(self, search: Search, tolerance: float) -> Search:
        fit = search.packed()
        cost = self.model.cost(fit)
        explained = torch.minimum(fit.first_cost - cost, cost).clamp_min(0)
        fit = replace(fit, tolerance=tolerance * (1 + explained / EXPLAINED))
        best, settled = minimise(self.model, fit, attrgetter("tolerance"), NEWTON_STEPS)
        assert isinstance(best, Search)
        return replace(best, settled=settled).padded(search.used.shape[1])


def _gap_to_higher(radar: Radar, places: Tensor, heights: Tensor) -> Tensor:
    """``(B, K)``: the resolution cells from each place to the nearest one of greater height."""
    rank = heights.argsort(dim=1, stable=True).argsort(1)
    is_higher = rank[:, None] > rank[:, :, None]
    return torch.where(is_higher, torch.maximum(*gaps(radar, places)), math.inf).amin(2)
