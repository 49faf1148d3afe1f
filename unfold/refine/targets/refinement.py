"""From a range-Doppler image to targets off the grid, by maximum likelihood."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import concatenate
from unfold.numerics import schur
from unfold.numerics.thresholds import power, ratio
from unfold.physics.arrays import phasor
from unfold.physics.radars import Radar
from unfold.refine.targets.angle_fit import DEAF, GAIN_ERRORS
from unfold.refine.targets.evidence import Line
from unfold.refine.targets.peaks import wrapped
from unfold.refine.targets.problem import FrameProblem
from unfold.refine.targets.search import Search, Searcher
from unfold.refine.targets.target_fit import TargetModel, flat

# Frames are fitted in groups whose Jacobians have about this many entries for each antenna.
GROUP = 2**25
# The most relative error that a loose overall scale adds to an antenna's amplitudes.
LOOSEST = 0.4
# A threshold fixes the scale if its gain is this many standard errors above zero.
TELLING = 2.5


@dataclass
class Targets:
    """The fields of :class:`ImageResult` that the refinement gives."""

    range_bins: Tensor
    doppler_bins: Tensor
    walks: Tensor
    sweeps: Tensor
    mirrored: Tensor
    amplitudes: Tensor
    range_std: Tensor
    doppler_std: Tensor
    noise_std: Tensor
    settled: Tensor
    crowded: Tensor
    relative: Tensor


@dataclass
class Cells(Targets):
    """Targets as several antennas see them. One may still be several, at different angles.

    The ``amplitudes`` are RMS values over the antennas that hear, with the phases of the first.
    """

    echoes: Tensor  # (B, slots, A): the amplitude on each antenna
    variances: Tensor  # (B, slots, A): of those
    stuck: Tensor  # (B, A): the antennas whose I or Q never changes, which are left out

    def targets(self) -> Targets:
        """Without what belongs to single antennas."""
        return Targets(**{field.name: getattr(self, field.name) for field in fields(Targets)})


def refine_targets(
    radar: Radar, problem: FrameProblem, image: Tensor, noise_std: Tensor, slots: int
) -> Targets:
    """:func:`fit_cells` for frames of one antenna."""
    return fit_cells(radar, problem, image, noise_std, slots).targets()


def fit_cells(
    radar: Radar,
    problem: FrameProblem,
    image: Tensor,
    noise_std: Tensor,
    slots: int,
    line: Line | None = None,
    moving: bool = False,
) -> Cells:
    """Fit the image's peaks to the signs, and keep those that the data support.

    Peaks enter strongest first, and only while the signs hold evidence for them that the fit
    does not explain. It explains a strong echo's harmonics, so those never enter.

    Args:
        radar: The radar.
        problem: ``B A`` frames: those of the A antennas, for each of B images in turn.
        image: ``(B, Doppler, range)``.
        noise_std: ``(B,)``, the image's. It is kept where nothing else gives a scale.
        slots: The most targets.
        line: The antennas that can form beams, if any.
        moving: List only the targets that move, as the frames lack their mean chirp.
    """
    samples = radar.chirps * radar.samples

    def rows(frames: Tensor) -> Tensor:
        return flat(frames.reshape(len(image), -1, samples).contiguous(), problem.real)

    signs, levels = rows(problem.y), rows(problem.reference)
    is_live = ~_stuck(signs.unflatten(2, (samples, -1)))[..., None]
    unit = levels.square().mean(2).sqrt()
    signs, levels, halves = signs * is_live, ratio(levels, unit[..., None]), None
    if problem.half_widths is not None:
        halves = ratio(rows(problem.half_widths) * is_live, unit[..., None])

    searcher = Searcher(TargetModel(radar), line)
    size = max(1, GROUP // (4 * slots * signs.shape[2]))
    parts = []
    for first in range(0, len(image), size):
        some = slice(first, first + size)
        widths = None if halves is None else halves[some]
        search = searcher.search(signs[some], levels[some], widths, image[some], slots)
        if moving:
            search = search.keeping(wrapped(search.places[:, 1], radar.chirps).abs() > 0.5)
        parts.append(_report(searcher.model, search, unit[some], noise_std[some], slots))
    return concatenate(parts)


def _stuck(bits: Tensor) -> Tensor:
    """``(B, A)`` from ``(B, A, samples, I and Q)``: the antennas with a comparator that is stuck.

    A strong constant echo can hold one bit of two still as well, but does so on most antennas.
    """
    constant = ~((bits > 0).any(2) & (bits < 0).any(2))
    is_rare = 2 * constant.any(2).sum(1, keepdim=True) <= bits.shape[1]
    return constant.all(2) | (constant.any(2) & is_rare)


def _report(model: TargetModel, fit: Search, unit: Tensor, noise_std: Tensor, slots: int) -> Cells:
    """The targets in the unit of the threshold, whose RMS is ``unit``, and strongest first."""
    radar, is_real, count = model.radar, model.is_real(fit), fit.used.shape[1]
    equations = model.equations(fit)
    errors = equations.covariance().diagonal(dim1=1, dim2=2).sqrt()
    range_std, doppler_std = errors[:, :count], errors[:, count : 2 * count]
    own = equations.curvature[..., : 2 * count + 1, : 2 * count + 1] + equations.local_damping
    variances = _variances(fit.amplitudes, schur.inverse(own[..., 1:, 1:]))

    ranges, dopplers, walks, sweeps = fit.places.unbind(1)
    # The fit takes phases from the middle of the frame; results take them from its start.
    echoes = fit.amplitudes * phasor(-radar.middle_phase(ranges, dopplers))[:, None]
    if is_real:  # A cosine is the same at minus its frequency.
        ranges = wrapped(ranges, radar.samples)
        side = torch.where(ranges < 0, -1, 1)
        echoes = torch.complex(echoes.real, side[:, None] * echoes.imag)
        ranges, dopplers, walks, sweeps = (side * v for v in (ranges, dopplers, walks, sweeps))

    # In the fit, I and Q each have noise of unit variance.
    fitted_noise = 1 if is_real else math.sqrt(2)
    stuck = ~fit.signs.any(2)
    # A threshold that is not the signs' own gets a gain near zero, and would give a huge scale.
    clearness = fit.gain * equations.curvature[..., 0, 0].sqrt()
    relative = clearness.sum(1) <= TELLING * (~stuck).sum(1).sqrt()
    scales = _scales(fit, unit * ~relative[:, None], ~stuck, noise_std / fitted_noise)
    deaf = _deaf(fit, variances, scales)
    hears = ~stuck & ~deaf
    usual_scale = scales.masked_fill(deaf, math.nan).nanquantile(0.5, 1, interpolation="lower")
    energies = (hears[..., None] * power(fit.amplitudes)).sum(1)
    heights = (energies / (hears / scales.square()).sum(1, keepdim=True)).sqrt()
    order = heights.argsort(dim=1, descending=True)

    def listed(values: Tensor) -> Tensor:
        dtype = noise_std.dtype.to_complex() if values.is_complex() else noise_std.dtype
        across = (..., *[None] * (values.ndim - 2))
        values = torch.where(fit.used[across], values, math.nan).take_along_dim(order[across], 1)
        spare = (0, 0) * (values.ndim - 2) + (0, slots - count)
        return pad(values.to(dtype), spare, value=math.nan)

    return Cells(
        # A target a little before bin 0 is near the radar, not at the far end of the range axis.
        range_bins=listed((ranges + 0.5) % radar.samples - 0.5),
        doppler_bins=listed(wrapped(dopplers, radar.chirps)),
        walks=listed(walks),
        sweeps=listed(sweeps),
        mirrored=listed(fit.doubtful.double()) == 1,
        amplitudes=listed(heights * phasor(echoes[:, 0].angle())),
        range_std=listed(range_std),
        doppler_std=listed(doppler_std if radar.chirps > 1 else torch.zeros_like(doppler_std)),
        noise_std=(fitted_noise * usual_scale).to(noise_std.dtype),
        settled=fit.settled,
        crowded=fit.crowded,
        relative=relative,
        echoes=listed((echoes * scales[..., None]).mT),
        variances=listed((variances * scales[..., None].square()).mT),
        stuck=stuck,
    )


def _scales(fit: Search, unit: Tensor, live: Tensor, fallback: Tensor) -> Tensor:
    """``(B, A)``: what a unit of the fit is worth on each antenna.

    An antenna whose threshold does not tell takes the median of the others. If none tells, the
    strongest target is 1, and without any the scale is the ``fallback``.
    """
    scales = torch.where((fit.gain > 0) & (unit > 0), unit / fit.gain, math.nan)
    strongest = fit.energies.amax(1) / live.sum(1)
    relative = torch.where(strongest > 0, strongest.rsqrt(), fallback)
    usual = scales.nanquantile(0.5, 1, interpolation="lower")
    return torch.where(scales.isnan(), torch.where(usual.isnan(), relative, usual)[:, None], scales)


def _deaf(fit: Search, variances: Tensor, scales: Tensor) -> Tensor:
    """``(B, A)``: the antennas that show no target, though they would if they heard as others do.

    Such a one may have hardly any noise either, and would then outweigh all the rest.
    """
    scores = ratio(power(fit.amplitudes), variances).amax(2)
    sizes = scales * power(fit.amplitudes).sum(2).sqrt()
    clearest = sizes.gather(1, scores.argmax(1, keepdim=True))
    noise = scales.square() * (variances * fit.used[:, None]).amax(2)
    shortfall = (clearest - sizes).clamp_min(0).square()
    slack = GAIN_ERRORS[0] * clearest
    shows_nothing = (scores < DEAF) | (sizes < slack)
    return shows_nothing & (shortfall > DEAF * (noise + slack.square()))


def _variances(amplitudes: Tensor, covariance: Tensor) -> Tensor:
    """``(B, A, K)``: each amplitude's variance at the fitted gain.

    Signs without a threshold and with little noise fix its phase, but hardly its magnitude. That
    part is limited, as the antennas' noise levels are known to be alike.
    """
    count = amplitudes.shape[2]
    real, imaginary = covariance.diagonal(dim1=2, dim2=3).chunk(2, 2)
    mixed = covariance.diagonal(count, dim1=2, dim2=3)
    sine, cosine = amplitudes.angle().sin(), amplitudes.angle().cos()
    across = real * sine**2 + imaginary * cosine**2 - 2 * mixed * sine * cosine
    along = real + imaginary - across
    return across + torch.minimum(along, across + LOOSEST**2 * power(amplitudes))
