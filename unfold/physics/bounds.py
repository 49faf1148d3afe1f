"""Cramér-Rao bounds: the least variance an unbiased estimate can have.

Waveforms and amplitudes are deterministic and unknown. ``noise_std`` is σ of the whole noise
sample, complex or real. Leading batch axes are optional, and results are in double precision.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics import probit, schur
from unfold.numerics.schur import stack_parts
from unfold.numerics.thresholds import ratio
from unfold.physics.arrays import Array, DualULA, phasor
from unfold.physics.planes import PlanarArray, shadow
from unfold.physics.radars import Radar
from unfold.physics.responses import array_jacobian, magnitude_jacobian, target_jacobian

__all__ = ["doa", "localisation", "magnitude_doa", "one_bit_doa", "one_bit_tones"]


def doa(array: Array, angles: Any, signals: Any, noise_std: Any, elevations: Any = None) -> Tensor:
    """``(..., K)`` in square degrees, for unquantised snapshots.

    Args:
        array: A line or a plane.
        angles: ``(..., K)`` in degrees.
        signals: ``(..., K, snapshots)``, the waveforms.
        noise_std: A number or ``(...)``.
        elevations: ``(..., K)`` above a plane, which are then unknown too. The result is
            ``(..., K, 2)``, for azimuth and elevation. Without them, sources are known to lie
            in the plane.
    """
    angles, signals, sigma, shape = _sources(angles, signals, noise_std)
    sources = _Directions.at(array, angles, elevations, shape)
    jacobian = sources.jacobian(signals * math.sqrt(2) / sigma)
    return sources.variances(jacobian @ jacobian.mT, shape)


def one_bit_doa(
    array: Array,
    angles: Any,
    signals: Any,
    noise_std: Any,
    threshold: Any = None,
    elevations: Any = None,
    edges: Any = None,
) -> Tensor:
    """As :func:`doa`, for signs taken at a known ``threshold``. The noise level is unknown.

    With ``edges``, as :func:`unfold.quantize` takes them, it is for a converter of more bits.
    """
    angles, signals, sigma, shape = _sources(angles, signals, noise_std)
    sources = _Directions.at(array, angles, elevations, shape)
    field = array.level * array.response(sources.sines) @ signals
    levels = checks.threshold(threshold, field.view(*shape[:-1], *field.shape[1:])).reshape(
        field.shape
    )
    if threshold is not None and array.offsets:
        levels = levels + levels.new_tensor(array.offsets)[:, None]
    told = _told(field, levels, math.sqrt(2) / sigma, edges, shape)
    weights, pivots, of_scale = (stack_parts(each.mT) for each in told)
    rows = sources.jacobian(signals * math.sqrt(2) / sigma)
    jacobian = torch.cat([rows, pivots[:, :, None]], 2)
    information = (jacobian * weights[:, :, None]) @ jacobian.mT
    information[..., -1, -1] += of_scale.sum(2)
    return sources.variances(information, shape)


def magnitude_doa(array: DualULA, angles: Any, signals: Any, noise_std: Any) -> Tensor:
    """As :func:`doa`, for magnitudes with real noise added after the detector."""
    angles, signals, sigma, shape = _sources(angles, signals, noise_std)
    jacobian = magnitude_jacobian(array, angles, signals / sigma)[1]
    return _shared_variances(jacobian.mT @ jacobian, angles.shape[1]).reshape(shape)


def one_bit_tones(
    radar: Radar,
    range_bins: Any,
    doppler_bins: Any,
    amplitudes: Any,
    noise_std: Any,
    threshold: Any = None,
    edges: Any = None,
) -> Tensor:
    """``(..., K, 2)``: range and Doppler of point targets ``(..., K)``, in square bins.

    The noise level is unknown. With a single chirp, Doppler is unobservable and its bound infinite.
    With ``edges`` it is for a converter of more bits.
    """
    ranges, heights, sigma, shape = _sources(
        range_bins, _complex("amplitudes", amplitudes)[..., None], noise_std
    )
    dopplers = checks.broadcast("doppler_bins", _real("doppler_bins", doppler_bins), shape)
    dopplers, gain = dopplers.reshape(ranges.shape), math.sqrt(2) / sigma
    field = radar.echo(ranges, dopplers, heights[..., 0])
    levels = checks.threshold(threshold, field.view(*shape[:-1], *field.shape[1:])).reshape(
        field.shape
    )
    told = (stack_parts(each.flatten(1)) for each in _told(field, levels, gain, edges, shape))
    centred = (heights * gain)[..., 0] * phasor(radar.middle_phase(ranges, dopplers))
    frames = torch.stack([ranges, dopplers, centred.real, centred.imag], 1)
    variances = []
    for targets, weights, pivots, of_scale in zip(frames, *told, strict=True):
        jacobian = torch.cat([target_jacobian(radar, targets, torch.float64), pivots[None]])
        information = (jacobian * weights) @ jacobian.T
        information[-1, -1] += of_scale.sum()
        diagonal = schur.inverse(information).diagonal()
        variances.append(diagonal[: 2 * shape[-1]].view(2, -1).T)
    bound = torch.stack(variances).reshape(*shape, 2)
    if radar.chirps == 1:
        bound[..., 1] = math.inf
    return bound


def localisation(position: Any, transmitters: Any, receivers: Any, noise_std: Any) -> Tensor:
    """``(..., D, D)``: the covariance of a position from ranges with Gaussian noise.

    Ranges are bistatic, or one-way to ``transmitters`` if ``receivers`` is None.
    """
    target = _real("position", position)

    def directions(name: str, value: Any) -> Tensor:
        stations = _real(name, value)
        checks.batch_shape(name, stations, stations=None, coordinates=target.shape[-1])
        return torch.nn.functional.normalize(target[..., None, :] - stations, dim=-1)

    jacobian = directions("transmitters", transmitters)
    if receivers is not None:
        back = directions("receivers", receivers)
        jacobian = (jacobian[..., :, None, :] + back[..., None, :, :]).flatten(-3, -2)
    return _sigma(noise_std)[..., None, None].square() * schur.inverse(jacobian.mT @ jacobian)


def _told(
    field: Tensor, threshold: Tensor, gain: Tensor, edges: Any, shape: tuple[int, ...]
) -> list[Tensor]:
    """What each sample of a ``field`` ``(B, ., .)`` tells, with I and Q as the two parts.

    These are the information on its mean, the threshold that a change of the ``gain`` seems to
    move, and the information on the gain beyond that.
    """
    mean, levels = torch.view_as_real(field * gain), torch.view_as_real(threshold)
    if edges is None:
        weights = probit.information(mean - gain[..., None] * levels)
        return [torch.view_as_complex(weights), threshold, torch.zeros_like(threshold)]
    edges = checks.real("edges", edges).to(mean)
    edges = checks.broadcast("edges", edges, (*shape[:-1], *field.shape[1:], edges.shape[-1]))
    # An infinite edge is as good as one that no sample reaches.
    ends = levels[..., None] + edges.reshape(*field.shape, 1, -1).nan_to_num(0, 1e30, -1e30)
    margins = gain[..., None, None] * ends - mean[..., None]
    densities = (-margins.square() / 2).exp() / math.sqrt(2 * math.pi)
    chances = pad(pad(torch.special.ndtr(margins), (1, 0)), (0, 1), value=1).diff()
    by_mean, by_gain = (pad(each, (1, 1)).diff() for each in (densities, densities * ends))
    # A level this rare adds nothing, and its chance is lost to rounding.
    rarity = torch.where(chances > 1e-13, 1 / chances, 0)
    weights = (rarity * by_mean.square()).sum(-1)
    pivots = ratio((rarity * by_mean * by_gain).sum(-1), weights)
    of_scale = (rarity * (by_gain - pivots[..., None] * by_mean).square()).sum(-1)
    return [torch.view_as_complex(each) for each in (weights, pivots, of_scale)]


def _real(name: str, value: Any) -> Tensor:
    return checks.finite(name, checks.real(name, value)).double()


def _complex(name: str, value: Any) -> Tensor:
    return checks.finite(name, checks.as_tensor(name, value)).to(torch.complex128)


def _sigma(noise_std: Any) -> Tensor:
    sigma = _real("noise_std", noise_std)
    checks.require(sigma > 0, "noise_std must be above zero")
    return sigma


def _sources(
    places: Any, signals: Any, noise_std: Any
) -> tuple[Tensor, Tensor, Tensor, tuple[int, ...]]:
    """Flat ``(B, K)``, ``(B, K, Q)`` and ``(B, 1, 1)``, and the shape ``(..., K)``."""
    places, signals = _real("the sources' positions", places), _complex("signals", signals)
    batch = checks.batch_shape("signals", signals, sources=places.shape[-1], snapshots=None)
    shape = (*batch, places.shape[-1])
    places = checks.broadcast("the sources' positions", places, shape).reshape(-1, shape[-1])
    sigma = checks.broadcast("noise_std", _sigma(noise_std).to(places.device), batch)
    return places, signals.reshape(-1, *signals.shape[-2:]), sigma.reshape(-1, 1, 1), shape


class _Directions(NamedTuple):
    """Sources, and the W ways in which each can move."""

    array: Array
    sines: Tensor  # (B, K)
    moves: Tensor  # (B, W, K): unit vectors
    rates: Tensor  # (B, W, K): how far a sine moves along each per radian

    @classmethod
    def at(cls, array: Array, angles: Tensor, elevations: Any, shape: tuple[int, ...]) -> Self:
        if not isinstance(array, PlanarArray):
            if elevations is not None:
                raise InputError("a line of sensors sees no elevation; omit elevations")
            radians = angles.deg2rad()
            return cls(
                array, radians.sin(), torch.ones_like(angles)[:, None], radians.cos()[:, None]
            )
        outward = phasor(angles.deg2rad())
        if elevations is None:
            return cls(array, outward, 1j * outward[:, None], torch.ones_like(angles)[:, None])
        rise = checks.broadcast("elevations", _real("elevations", elevations), shape)
        rise = rise.reshape(angles.shape).to(angles.device)
        rates = torch.stack([rise.deg2rad().cos(), rise.deg2rad().sin()], 1)
        return cls(array, shadow(angles, rise), torch.stack([1j * outward, outward], 1), rates)

    def jacobian(self, signals: Tensor) -> Tensor:
        centred = self.array.level * signals / self.array.middle_phase(self.sines)[..., None]
        return array_jacobian(self.array, self.sines, centred.mT, self.moves)

    def variances(self, information: Tensor, shape: tuple[int, ...]) -> Tensor:
        ways, count = self.moves.shape[1:]
        in_sines = _shared_variances(information, count, ways).view_as(self.rates)
        in_degrees = (in_sines / self.rates.deg2rad().square()).mT
        return in_degrees.reshape(shape if ways == 1 else (*shape, ways))


def _shared_variances(information: Tensor, count: int, ways: int = 1) -> Tensor:
    # The tiny prior stands in for a pseudo-inverse where a waveform is partly unobservable.
    prior = 1e-9 * torch.eye(2 * count, dtype=information.dtype, device=information.device)
    covariance = schur.eliminate(information, prior).covariance()
    return covariance.diagonal(dim1=1, dim2=2)[:, : ways * count]
