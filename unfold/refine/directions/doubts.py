"""Tests for the ways in which a record departs from the model of fixed, random sources."""

import math

import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfold.core.batching import one_hot
from unfold.numerics import schur
from unfold.numerics.thresholds import power, ratio
from unfold.physics.arrays import Array
from unfold.physics.quantizers import linearised
from unfold.refine.directions.evidence import Leftover
from unfold.refine.directions.information import Snapshots
from unfold.refine.directions.parameters import Parameters

# The chances per problem that each test speaks up although the model holds.
CONSTANT_BY_CHANCE, MOVING_BY_CHANCE, CORRELATED_BY_CHANCE = 1e-3, 1e-4, 1e-2
# In beamwidths: a source that moves less than this during the record is as good as fixed.
LEAST_MOVE = 0.1
# Sources within this many beams take turns if their times lie this share of the record apart, and
# this far over the root of the number of snapshots, which is five standard errors.
NEXT_TO, LEAST_DELAY, TURNS_BY_CHANCE = 1.5, 0.2, 2.0
# A source is a constant if its mean holds this share of its power.
MOSTLY = 0.5
# In beamwidths: a constant this near to broadside or the zenith is the same on all sensors.
SAME_ON_ALL = 0.1
# The comparators' products have at most this share of their parent's power, and make up at least
# this share of a ghost's waveform.
LOUDEST_PRODUCT, MOSTLY_PRODUCTS = 0.5, 0.75
# A source is pulsed if its power persists by this much more than a Gaussian waveform's, and by so
# many standard errors on top.
LEAST_PERSISTENCE, PULSED_BY_CHANCE = 0.1, 5
# The estimated waveform of a source below this share of the strongest follows that one's power.
PROMINENT = 0.1
SYMBOLS, SYMBOLS_BY_CHANCE = 4, 1e-3


def has_constant(y: Tensor, threshold: Tensor) -> Tensor:
    """``(B,)``: whether the mean of signs ``(B, M, Q)`` is more than their variation explains.

    Two of Hotelling's tests look for it: one in all sensors, and one in their sum, where a
    receiver's common offset adds up.
    """

    def significant(samples: Tensor) -> Tensor:
        total = samples.sum(2, keepdim=True)
        statistic = (total.mH @ schur.inverse(samples @ samples.mH, 1e-2) @ total).real.flatten()
        # The statistic cannot exceed the number of snapshots, and this undoes that squeeze.
        snapshots = samples.shape[2]
        rise = -(snapshots - samples.shape[1]) * torch.log1p(-statistic / snapshots)
        return rise > float(gammainccinv(samples.shape[1], CONSTANT_BY_CHANCE))

    linear = linearised(y, threshold)[0]
    channels = linear.flatten(0, 1)[:, None]
    total = power(channels.sum(2)[:, 0]).view(len(y), -1)
    alone = ratio(total, power(linear).sum(2)).amax(1)
    bar = -torch.tensor(CONSTANT_BY_CHANCE / y.shape[1], device="cpu").log().item()
    return significant(linear) | significant(linear.sum(1, keepdim=True)) | (alone > bar)


def constant_sources(values: Parameters) -> Tensor:
    """``(B, K)``: the sources that are mostly a constant."""
    return power(values.means) > MOSTLY * values.powers


def same_on_all_sensors(array: Array, sines: Tensor) -> Tensor:
    """``(B, K)``: the directions that reach all sensors in phase, as a receiver's offset does."""
    match = array.response(sines).mean(1).abs()
    edge = array.response(sines.new_full((1, 1), SAME_ON_ALL * array.beamwidth))
    return match > edge.mul(array.unit_gains(sines).conj()[:, None]).mean().abs()


def distinct_snapshots(values: Parameters, waveforms: Tensor) -> Tensor:
    """``(B, K)``: how many snapshots can speak for each source, where that is not all of them.

    The comparators' distortion averages out over a uniform phase, or a varying threshold. Symbols
    that are sampled in step with their carrier, as QPSK's can be, give the same few snapshots and
    the same distortion again and again. That could pass for a source far below them.
    """
    fourth = waveforms.square().square()
    has_symbols = ratio(power(fourth.sum(1)), power(fourth).sum(1)) > -math.log(SYMBOLS_BY_CHANCE)
    parents = values.powers * has_symbols * (values.gain == 0)[:, None]
    above = (values.powers[..., None] < LOUDEST_PRODUCT * parents[:, None]).sum(2)
    if above.any():
        above = above * (_share_of_products(values, waveforms) > MOSTLY_PRODUCTS)
    return torch.where(above > 0, SYMBOLS ** above.to(parents.dtype), torch.inf)


def _share_of_products(values: Parameters, waveforms: Tensor) -> Tensor:
    """``(B, K)``: how much of each waveform is made of the two strongest and their products."""
    strongest = values.powers.topk(2).indices[:, None].expand(-1, waveforms.shape[1], -1)
    first, second = waveforms.gather(2, strongest).sgn().unbind(2)
    of_first = [first, first.conj() ** 3]
    mixed = [first**2 * second.conj(), (first**2 * second).conj()]
    mixed += [second**2 * first.conj(), (second**2 * first).conj(), second, second.conj() ** 3]

    def share(products: list[Tensor]) -> Tensor:
        basis = torch.stack(products, 2)
        fitted = basis @ (schur.inverse(basis.mH @ basis, 1e-3) @ (basis.mH @ waveforms))
        return ratio(power(fitted).sum(1), power(waveforms).sum(1))

    is_second = one_hot(strongest[:, 0, 1], waveforms.shape[2])
    return torch.where(is_second, share(of_first), share(of_first + mixed))


def moving(array: Array, snapshots: Snapshots, share: Tensor) -> Tensor:
    """``(B,)``: whether the pull on some source's direction changes sign over the record."""
    residual, waveforms, field = snapshots.residual, snapshots.waveforms, snapshots.field
    turning = 1j * field.steering[..., None] * array.phase_slopes(share)[:, None]  # (B, M, K, D)
    pulls = (residual @ turning.flatten(2).conj().to(residual.dtype)).conj()
    pulls = pulls.unflatten(2, turning.shape[2:])
    pulls = (pulls * waveforms[..., None]).real  # (B, Q, K, D)
    # Time runs from 0 to 1, and is counted from the middle of each source's own activity.
    times = torch.linspace(0, 1, residual.shape[1], dtype=pulls.dtype, device=pulls.device)
    activity = power(waveforms)
    middle = ratio((activity * times[:, None]).sum(1), activity.sum(1))
    trend = pulls * (times[:, None] - middle[:, None])[..., None]
    total, variance = trend.sum(1), trend.square().sum(1)
    evidence = share[:, None] * ratio(total.square(), variance).sum(2) / 2
    significant = evidence > float(gammainccinv(array.dimensions / 2, MOVING_BY_CHANCE))
    # The variance of a score is also its information, so their ratio is the Newton step.
    move = ratio(total, variance).norm(dim=2)
    # A source that crosses beams is fitted as several, which are active one after the other.
    gaps = (field.values.sines[..., None] - field.values.sines[:, None]).abs()
    delays = (middle[..., None] - middle[:, None]).abs()
    by_chance = (TURNS_BY_CHANCE / (share * len(times)).sqrt()).clamp_min(LEAST_DELAY)
    in_turn = (gaps < NEXT_TO * array.beamwidth) & (delays > by_chance[:, None, None])
    return (significant & (move > LEAST_MOVE * array.beamwidth)).any(1) | in_turn.any(2).any(1)


def pulsed(values: Parameters, waveforms: Tensor) -> Tensor:
    """``(B,)``: whether a source's power persists from one snapshot to the next.

    A Gaussian waveform's does too, but only by the square of the waveform's own correlation.
    """
    powers, activity = values.powers, power(waveforms)
    scale = activity.mean(1).square()
    own = ratio(power((waveforms[:, 1:] * waveforms[:, :-1].conj()).mean(1)), scale)
    persistence = ratio((activity[:, 1:] * activity[:, :-1]).mean(1), scale) - 1 - own
    independent = waveforms.shape[1] * (1 - own).clamp_min(0) / (1 + own)
    stands_out = persistence > LEAST_PERSISTENCE + PULSED_BY_CHANCE * (1 + own) / independent.sqrt()
    is_prominent = (powers[..., None] >= PROMINENT * powers[:, None]).all(2)
    return (stands_out & is_prominent).any(1)


def correlated(left: Leftover, snapshots: Tensor) -> Tensor:
    """``(B,)``: whether the sensors' residuals correlate, for a fit without sources."""
    covariance, sensors = left.covariance, left.covariance.shape[1]
    if left.uneven is not None:
        whitening = schur.inverse(torch.linalg.cholesky_ex(left.expected + 1e-9 * left.uneven).L)
        covariance = whitening @ covariance @ whitening.mH
    powers = covariance.diagonal(dim1=1, dim2=2).real
    squares = ratio(power(covariance), powers[..., None] * powers[:, None]).triu(1)
    pairs = sensors * (sensors - 1) / 2
    return snapshots * squares.sum((1, 2)) > float(gammainccinv(pairs, CORRELATED_BY_CHANCE))
