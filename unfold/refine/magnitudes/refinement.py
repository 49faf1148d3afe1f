"""Off-grid least squares for magnitude-only snapshots, with the source count it supports."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import gather_rows, where
from unfold.numerics.thresholds import magnitudes, power, root
from unfold.physics.arrays import DualULA
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.gauss_newton import minimise
from unfold.refine.magnitudes import pair_subspace
from unfold.refine.magnitudes.magnitude_fit import Fit, MagnitudeModel
from unfold.refine.magnitudes.waveforms import retrieve_waveforms

# The most steps before and after the second start, and the gain in nats that ends them.
FIRST_STEPS, LAST_STEPS, TOLERANCE = 4, 30, 0.05
# The longest step of any source in degrees, and the damping of the waveforms.
REACH, DAMPING = 4.0, 0.05
# How many of the worst-fitting snapshots get a wider search, and from how many starts.
STRAGGLERS, WIDE_TRIES = 2, 32
# The iteration's angles are fitted only if there are this many sensors for each.
SENSORS_PER_SOURCE = 4
# The fit is tried without a source that has less than this share of the strongest one's power.
SUSPECT = 0.2
# Y has unit RMS. This floor on the variance keeps rounding from deciding between exact fits.
LEAST_VARIANCE = 1e-5


@dataclass
class Hypothesis:
    """Each problem with its best explanation so far."""

    y: Tensor  # (B, M, P)
    basis: Tensor  # (B, M, rank): of the pair subspace
    given: Tensor  # (B, slots): the iteration's angles, padded with NaN
    angles: Tensor  # (B, slots), ascending and padded with NaN
    angle_std: Tensor  # (B, slots)
    waveforms: Tensor  # (B, slots, P)
    cost: Tensor  # (B,)
    settled: Tensor  # (B,)

    @property
    def count(self) -> Tensor:
        """``(B,)``: the number of angles."""
        return self.angles.isfinite().sum(1)


def refine_magnitudes(array: DualULA, y: Tensor, angles: Tensor) -> Hypothesis:
    """The most likely of: a lone source, ``angles`` refined, and the pair-subspace sets refined.

    A lone source gives constant magnitudes whatever its angle, so it is reported as no angles.
    """
    slots = angles.shape[1]
    most_given = min(array.sensors // SENSORS_PER_SOURCE, slots)
    most_in_subspace = min(pair_subspace.most_sources(array, y.shape[2]), slots)
    moves = [
        *(partial(_try_given, array, count) for count in range(2, most_given + 1)),
        *(partial(_try_subspace, array, count) for count in range(2, most_in_subspace + 1)),
        *(partial(_try_without_weakest, array, count) for count in range(slots, 2, -1)),
    ]
    best, _ = add_and_drop(_lone_source(y, angles, most_in_subspace), rounds=[moves])
    return best


def _lone_source(y: Tensor, given: Tensor, most_in_subspace: int) -> Hypothesis:
    misfit = (y - y.mean(1, keepdim=True)).square().sum((1, 2))
    return Hypothesis(
        y=y,
        basis=pair_subspace.pair_basis(y, most_in_subspace),
        given=given,
        angles=torch.full_like(given, torch.nan),
        angle_std=torch.full_like(given, torch.nan),
        waveforms=y.new_zeros(*given.shape, y.shape[2], dtype=y.dtype.to_complex()),
        cost=_penalised_cost(misfit, y, count=1),
        settled=torch.ones_like(misfit, dtype=torch.bool),
    )


def _try_given(array: DualULA, count: int, best: Hypothesis) -> tuple[Hypothesis, Tensor]:
    """Start from the iteration's angles, where it found ``count`` of them."""

    def rival(present: Hypothesis) -> Hypothesis:
        return _fitted(array, present, present.given[:, :count])

    return keep_if_better(best, best.given.isfinite().sum(1) == count, rival, _cost)


def _try_subspace(array: DualULA, count: int, best: Hypothesis) -> tuple[Hypothesis, Tensor]:
    """Start from the pair subspace, where ``count`` is next to the best so far or nothing fits."""

    def rival(present: Hypothesis) -> Hypothesis:
        return _fitted(array, present, pair_subspace.subspace_angles(array, present.basis, count))

    return keep_if_better(best, ((best.count - count).abs() <= 1) | (best.count == 0), rival, _cost)


def _try_without_weakest(array: DualULA, count: int, best: Hypothesis) -> tuple[Hypothesis, Tensor]:
    """Drop the weakest of ``count`` sources.

    A spurious source can win by freeing snapshots that were stuck. They stay free without it.
    """

    def strengths(hypothesis: Hypothesis) -> Tensor:
        return power(hypothesis.waveforms[:, :count]).sum(2)

    def rival(present: Hypothesis) -> Hypothesis:
        kept = strengths(present).topk(count - 1).indices
        angles, waveforms = present.angles.gather(1, kept), gather_rows(present.waveforms, kept)
        return _fitted(array, present, angles, waveforms)

    weakest, strongest = strengths(best).aminmax(dim=1)
    suspect = (best.count == count) & (weakest < SUSPECT * strongest)
    return keep_if_better(best, suspect, rival, _cost)


def _cost(hypothesis: Hypothesis) -> Tensor:
    return hypothesis.cost


def _fitted(
    array: DualULA, present: Hypothesis, angles: Tensor, waveforms: Tensor | None = None
) -> Hypothesis:
    """Descend twice: snapshots stuck at a wrong phase get a second start, if it fits better."""
    y, count, model = present.y, angles.shape[1], MagnitudeModel(array, REACH, DAMPING)
    fit = Fit(y, angles, retrieve_waveforms(array.steering(angles), y, waveforms))
    fit, _ = minimise(model, fit, TOLERANCE, FIRST_STEPS)
    restarted = _restarted(array, fit)
    fit = where(model.cost(restarted) < model.cost(fit), restarted, fit)
    fit, settled = minimise(model, fit, TOLERANCE, LAST_STEPS)

    misfit, covariance = model.misfit(fit), model.equations(fit).covariance()
    variance = covariance.diagonal(dim1=1, dim2=2) * misfit[:, None] / _freedom(y, count)
    angles, order = fit.angles.sort(1)
    spare = present.angles.shape[1] - count
    return replace(
        present,
        angles=pad(angles, (0, spare), value=torch.nan),
        angle_std=pad(root(variance).gather(1, order), (0, spare), value=torch.nan),
        waveforms=pad(gather_rows(fit.waveforms, order), (0, 0, 0, spare)),
        cost=_penalised_cost(misfit, y, count),
        settled=settled,
    )


def _restarted(array: DualULA, fit: Fit) -> Fit:
    """Search again for every snapshot's phases, and harder for those that fit worst.

    One snapshot that is left stuck would split a source in two.
    """
    y, steering = fit.y, array.steering(fit.angles)
    waveforms = retrieve_waveforms(steering, y, fit.waveforms)
    misfit = (magnitudes(steering @ waveforms) - y).square().sum(1, keepdim=True)
    worst = misfit.topk(min(STRAGGLERS, y.shape[2])).indices
    places = worst.expand(-1, waveforms.shape[1], -1)
    found = retrieve_waveforms(
        steering, y.take_along_dim(worst, 2), waveforms.gather(2, places), WIDE_TRIES
    )
    return replace(fit, waveforms=waveforms.scatter(2, places, found))


def _penalised_cost(misfit: Tensor, y: Tensor, count: int) -> Tensor:
    """Twice the negative log-likelihood, plus what each source could gain by chance."""
    size, snapshots = y[0].numel(), y.shape[2]
    variance = misfit / _freedom(y, count) + LEAST_VARIANCE
    # A waveform fitted to noise gains a χ² with 2 P degrees of freedom. The price of a source is
    # the mean of that, three standard deviations, and an allowance for the search over angles.
    mean, deviation, search = 2 * snapshots, 2 * math.sqrt(snapshots), 10
    return size * variance.log() + count * (mean + 3 * deviation + search)


def _freedom(y: Tensor, count: int) -> int:
    """The measurements less the unknowns. A snapshot's common phase is not one of those."""
    return max(y[0].numel() - (2 * count - 1) * y.shape[2] - count, 1)
