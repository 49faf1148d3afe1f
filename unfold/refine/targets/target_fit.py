"""The likelihood of a given set of targets, on all antennas together.

The antennas share each target's place. Each has its own amplitudes and noise level, so the fit
needs neither their positions nor a calibration, and one that hears nothing does no harm.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics import probit, schur
from unfold.numerics.thresholds import power, ratio
from unfold.physics.arrays import phasor
from unfold.physics.radars import Radar
from unfold.refine.gauss_newton import Model, PerSnapshot, Step
from unfold.refine.targets.problem import scaled_widths

# Weak priors: places stay within about a bin, and amplitudes stay finite without noise.
DAMPING, RIDGE = 10.0, 1e-4
# The longest step of a target along any axis, in resolution cells, and the tries at holding it.
REACH, DAMPING_ROUNDS = 0.25, 4
# Smaller weights change nothing, and their products would be slow subnormal numbers.
LEAST_WEIGHT = 1e-12
# Intervals need a gain above zero.
LEAST_GAIN = 1e-3
# In bins. The central difference is then right to eight digits in double precision.
STEP = 1e-4
# Antennas are taken in groups whose Jacobians have about this many entries.
GROUP = 2**22


@dataclass
class Fit:
    """Targets in units of each antenna's noise. A frame is R real numbers: see :func:`flat`."""

    signs: Tensor  # (B, A, R), zero where a sample or an antenna is left out
    levels: Tensor  # (B, A, R): the threshold or the intervals' centres, of unit RMS or zero
    places: Tensor  # (B, 4, K): range, Doppler, and the bins crossed in each. In double precision.
    amplitudes: Tensor  # (B, A, K), with phases from the frame's middle, and zero in empty slots
    used: Tensor  # (B, K)
    gain: Tensor  # (B, A): the factor on the threshold
    half_widths: Tensor | None = field(default=None, kw_only=True)  # (B, A, R), with more bits

    @property
    def energies(self) -> Tensor:
        """``(B, K)``: the squared amplitudes, summed over the antennas."""
        return power(self.amplitudes).sum(1)

    @property
    def walking(self) -> Tensor:
        """``(B, K)``: the targets whose range changes within the frame. Other walks stay zero."""
        return self.used & (self.places[:, 2] != 0)

    @property
    def sweeping(self) -> Tensor:
        """``(B, K)``: likewise those whose Doppler changes."""
        return self.used & (self.places[:, 3] != 0)

    @property
    def widths(self) -> Tensor | None:
        """``(B, A, R)``: of the samples' intervals, in units of the noise."""
        if self.half_widths is None:
            return None
        return scaled_widths(self.half_widths, self.gain[..., None].to(self.half_widths.dtype))


class GainTerms(NamedTuple):
    """How an antenna's gain enters the normal equations."""

    row: Tensor  # (B, A, R): its row of the Jacobian
    pull: Tensor | float = 0.0  # (B, A): the slope and the curvature that this row leaves out
    curvature: Tensor | float = 0.0


def flat(frames: Tensor, real: bool) -> Tensor:
    """Complex ``(..., N)`` as I and Q in turn, or as I alone."""
    return frames.real if real else torch.view_as_real(frames).flatten(-2)


def chirp_times(radar: Radar, like: Tensor) -> Tensor:
    """``(chirps,)``: the time of each chirp from the frame's middle, in frames."""
    chirps = torch.arange(radar.chirps, dtype=like.dtype.to_real(), device=like.device)
    return (chirps + 0.5) / radar.chirps - 0.5


def chirp_echo(radar: Radar, ranges: Tensor) -> Tensor:
    """``(..., samples)``: one chirp's echo, with its phase taken from the middle."""
    return radar.range_response(ranges) * phasor(-radar.middle_phase(ranges, 0))[..., None]


def _range_slope(radar: Radar, ranges: Tensor) -> Tensor:
    return (chirp_echo(radar, ranges + STEP) - chirp_echo(radar, ranges - STEP)) / (2 * STEP)


@dataclass
class TargetModel(Model[Fit]):
    """An antenna's own parameters are its gain, then Re and Im of its amplitudes."""

    radar: Radar

    def is_real(self, fit: Fit) -> bool:
        """Whether the frames have no Q channel."""
        return fit.signs.shape[2] == self.radar.samples * self.radar.chirps

    def frames(self, values: Tensor) -> Tensor:
        """``(B, A, R)`` as complex ``(B, A, chirps, samples)``."""
        parts = values.unflatten(2, (self.radar.chirps, self.radar.samples, -1))
        return torch.view_as_complex(pad(parts, (0, 2 - parts.shape[4])))

    def atoms(self, fit: Fit, by_range: bool = False) -> Tensor:
        """``(B, K, chirps, samples)``: each echo at unit amplitude, or its slope in range."""
        radar, dtype = self.radar, fit.signs.dtype.to_complex()
        ranges, dopplers, walks, sweeps = fit.places.unbind(1)
        times, respond = chirp_times(radar, ranges), _range_slope if by_range else chirp_echo
        turns = 2 * math.pi * dopplers[..., None] * times + math.pi * sweeps[..., None] * times**2
        slow = phasor(turns).to(dtype)[..., None]
        atoms = slow * respond(radar, ranges).to(dtype)[:, :, None]
        if (walking := fit.walking).any():
            tracks = ranges[walking][:, None] + walks[walking][:, None] * times
            atoms[walking] = slow[walking] * respond(radar, tracks).to(dtype)
        return atoms

    def margins(self, fit: Fit, atoms: Tensor | None = None) -> Tensor:
        """``(B, A, R)``: by how much the echo passes the threshold, or an interval's first edge."""
        atoms = self.atoms(fit) if atoms is None else atoms
        echo = flat(fit.amplitudes.to(atoms.dtype) @ atoms.flatten(2), self.is_real(fit))
        gain = fit.gain[..., None].to(echo.dtype)
        margins = fit.signs * (echo - gain * fit.levels)
        return margins if fit.half_widths is None else margins + gain * fit.half_widths

    def slopes_and_weights(self, fit: Fit, atoms: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """``(B, A, R)``: the log-likelihood's slope and curvature in each sample of the echo."""
        found = probit.interval(self.margins(fit, atoms), fit.widths)
        return fit.signs * found.slope, fit.signs.abs() * found.curvature

    def cost(self, fit: Fit) -> Tensor:
        """The negative log-likelihood, with the ridge."""
        sizes = fit.energies.sum(1) + fit.gain.square().sum(1)
        return probit.misfit(self.margins(fit), fit.widths) + RIDGE * sizes / 2

    def equations(self, fit: Fit) -> PerSnapshot:
        """Each sign is weighted by the likelihood's curvature. Empty slots are left out."""
        atoms = self.atoms(fit)
        margins = self.margins(fit, atoms)
        found = probit.interval(margins, fit.widths)
        slopes, weights = fit.signs * found.slope, fit.signs.abs() * found.curvature
        times, by_range = chirp_times(self.radar, slopes)[:, None], self.atoms(fit, by_range=True)
        moves = [by_range, atoms * (2j * math.pi * times)]
        free = [fit.used] * 4
        if (fit.walking | fit.sweeping).any():
            moves += [by_range * times, atoms * (1j * math.pi * times**2)]
            free += [fit.walking, fit.sweeping]

        roots = weights.clamp_min(LEAST_WEIGHT).sqrt()
        pulls, grams, by_gain = [], [], _gain_terms(fit, margins, found)
        for some, jacobian in self._jacobians(fit, roots, by_gain.row, atoms, moves):
            pulls.append((jacobian @ (slopes / roots)[:, some, :, None])[..., 0])
            grams.append(jacobian @ jacobian.mT)
        pull, gram = torch.cat(pulls, 1), torch.cat(grams, 1)
        pull[..., 0] += by_gain.pull
        gram[..., 0, 0] += by_gain.curvature

        is_free = pad(torch.cat(free, 1), (1, 0), value=True)[:, None]
        own = torch.cat([fit.gain[..., None], fit.amplitudes.real, fit.amplitudes.imag], 2)
        shared = is_free.shape[2] - own.shape[2]
        equations = PerSnapshot(
            curvature=_loaded(gram) * is_free[..., None] * is_free[:, :, None],
            pull=(pull - RIDGE * pad(own, (0, shared))) * is_free,
            local_damping=own.new_full(own.shape[2:], RIDGE).diag_embed(),
        )
        reach = own.new_full((shared,), REACH)
        reach[: fit.used.shape[1]] *= self.radar.range_resolution
        return equations._replace(shared_damping=_damping(equations, reach))

    def own_scores(self, fit: Fit) -> Tensor:
        """``(B, A, K)``: each amplitude over its standard error, if stronger targets may adjust.

        Those can mimic a near neighbour, and through the quantiser also their own harmonics.
        """
        atoms, count = self.atoms(fit), fit.used.shape[1]
        roots = self.slopes_and_weights(fit, atoms)[1].clamp_min(LEAST_WEIGHT).sqrt()
        grams = [rows @ rows.mT for _, rows in self._jacobians(fit, roots, fit.levels, atoms, [])]
        order = fit.energies.argsort(dim=1, descending=True)[:, None]
        rows = torch.stack([order + 1, order + 1 + count], 3).flatten(2)
        gram = _loaded(torch.cat(grams, 1)).take_along_dim(rows[..., None], 2)
        gram = gram.take_along_dim(rows[:, :, None], 3)
        x = fit.amplitudes.take_along_dim(order, 2)
        parts = torch.view_as_real(x).flatten(2)[..., None]
        # Without noise, signs leave the overall scale loose, which is no reason to doubt a target.
        # So that direction gets at least the information that others have.
        scale = ratio(parts, parts.norm(dim=2, keepdim=True))
        usual = gram.diagonal(dim1=2, dim2=3)[..., :2].mean(2)[..., None, None]
        gram = gram + (usual - scale.mT @ gram @ scale).clamp_min(0) * scale * scale.mT
        # A diagonal block of the Cholesky factor holds what the rows before it leave unexplained.
        factor = torch.linalg.cholesky_ex(gram).L
        first, second = factor.diagonal(dim1=2, dim2=3).unflatten(2, (count, 2)).unbind(3)
        mixed = factor.diagonal(-1, dim1=2, dim2=3)[..., ::2]
        nats = ((first * x.real + mixed * x.imag).square() + (second * x.imag).square()) / 2
        return (nats.sqrt() * x.sgn()).take_along_dim(order.argsort(2), 2)

    def _jacobians(
        self, fit: Fit, roots: Tensor, by_gain: Tensor, atoms: Tensor, moves: list[Tensor]
    ) -> Iterator[tuple[slice, Tensor]]:
        """Groups of antennas, each with its Jacobian ``(B, group, parameters, R)`` times ``roots``.

        It is large, so it is written in real arithmetic and over that of the last group.
        """

        def with_quadrature(echoes: Tensor) -> list[Tensor]:
            turned = (echoes, 1j * echoes)
            return [flat(each.flatten(2), self.is_real(fit))[:, None] for each in turned]

        by_amplitude, by_move = with_quadrature(atoms), list(map(with_quadrature, moves))
        batch, antennas, slots = fit.amplitudes.shape
        parameters = 1 + (2 + len(moves)) * slots
        size = max(1, GROUP // (parameters * roots[:, 0].numel()))
        space = roots.new_empty(batch, min(size, antennas), parameters, roots.shape[2])
        for some in (slice(first, first + size) for first in range(0, antennas, size)):
            amplitudes = fit.amplitudes[:, some, :, None].to(atoms.dtype)
            weights = roots[:, some, None]
            jacobian = space[:, : weights.shape[1]]
            jacobian[:, :, :1] = by_gain[:, some, None] * weights
            blocks = jacobian[:, :, 1:].split(slots, 2)
            for block, rows in zip(blocks[:2], by_amplitude, strict=True):
                torch.mul(rows, weights, out=block)
            for block, (rows, turned) in zip(blocks[2:], by_move, strict=True):
                torch.mul(rows, amplitudes.real, out=block)
                block.addcmul_(turned, amplitudes.imag).mul_(weights)
            yield some, jacobian

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step."""
        assert step.local is not None
        moves = pad(step.shared, (0, fit.places[0].numel() - step.shared.shape[1]))
        gain = fit.gain + step.local[..., 0]
        return replace(
            fit,
            places=fit.places + moves.view_as(fit.places),
            amplitudes=fit.amplitudes + torch.complex(*step.local[..., 1:].chunk(2, 2)),
            gain=gain if fit.half_widths is None else gain.clamp_min(LEAST_GAIN),
        )


def _gain_terms(fit: Fit, margins: Tensor, found: probit.Interval) -> GainTerms:
    """The gain moves both edges of an interval, which is a shift and a change of width.

    The row is the shift of the point between the edges at which those two are independent.
    """
    if fit.half_widths is None:
        return GainTerms(-fit.levels)
    widths = 2 * fit.half_widths
    far = margins - fit.gain[..., None].to(widths.dtype) * widths
    # The second derivatives in the width alone, and in the width and the margin together.
    own, mixed = found.widening * (found.widening - far), -found.widening * (far + found.slope)
    share = ratio(mixed, found.curvature).clamp(0, 1)
    return GainTerms(
        row=fit.signs * widths * (0.5 - share) - fit.levels,
        pull=(widths * (found.widening + share * found.slope)).sum(2),
        curvature=(widths.square() * (own - share * mixed).clamp_min(0)).sum(2),
    )


def _loaded(gram: Tensor) -> Tensor:
    """In double precision, with a diagonal that covers the rounding errors of the product."""
    loading = 100 * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=-2, dim2=-1)
    return gram.double() + loading.diag_embed()


def _damping(equations: PerSnapshot, reach: Tensor) -> Tensor:
    """``(B, S, S)``: for each place, what holds its step to about ``reach``.

    Cutting the whole step would let one doubtful target slow the rest, and cutting single places
    would turn it uphill.
    """
    system = schur.eliminate(equations.curvature, equations.local_damping)
    damping = torch.full_like(system.shared[:, 0], DAMPING)
    for _ in range(DAMPING_ROUNDS):
        damped = system._replace(shared=system.shared + damping.diag_embed())
        excess = (damped.step(equations.pull)[1].abs() / reach - 1).clamp_min(0)
        if not excess.any():
            break
        damping = damping + excess / damped.covariance().diagonal(dim1=1, dim2=2)
    return damping.diag_embed()
