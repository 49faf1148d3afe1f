"""Plane waves fitted to one cell's amplitudes on a line of antennas."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics.thresholds import power
from unfold.physics.line_grid import AngleGrid
from unfold.refine.gauss_newton import Dense, Model, Step, minimise

# The RMS relative errors of the antennas' gains that are considered. The first is the usual one,
# and each further one has to earn a nat.
GAIN_ERRORS = (0.1, 0.2, 0.4)
# The nats that it costs to say that an antenna hears nothing, or that it is inverted.
DEAF = 8.0
# An antenna with under this share of the strongest one's power may hear nothing.
QUIET = 0.2
# Keeps two waves from cancelling each other at huge amplitudes.
RIDGE = 0.25
TOLERANCE, STEPS = 0.01, 30


@dataclass
class Waves:
    """B cells on M antennas, each scaled to unit power, with S waves in it."""

    echoes: Tensor  # (B, M)
    noise: Tensor  # (B, M): their variances
    gain_error: Tensor  # (B, 1)
    sines: Tensor  # (B, S)
    amplitudes: Tensor  # (B, S), with phases from the array's middle


@dataclass
class AngleModel(Model[Waves]):
    """The echoes are Gaussian about the waves. The parameters are the sines, then Re and Im."""

    grid: AngleGrid

    def cost(self, fit: Waves) -> Tensor:
        """The negative log-likelihood, with the ridge."""
        return torch.minimum(*self._costs(fit)).sum(1) + RIDGE * power(fit.amplitudes).sum(1)

    def equations(self, fit: Waves) -> Dense:
        """Weighted least squares on the antennas that hear."""
        steering = self.grid.array.response(fit.sines, centred=True)
        turning = 1j * self.grid.array.phase_slopes(fit.sines) * fit.amplitudes[:, None]
        jacobian = torch.cat([turning * steering, steering, 1j * steering], 2)
        weighted = 2 * self._weights(fit)[..., None] * jacobian
        sizes, count = torch.cat([fit.amplitudes.real, fit.amplitudes.imag], 1), fit.sines.shape[1]
        pull = (weighted.mH @ self._residual(fit)[..., None])[..., 0].real
        return Dense(
            curvature=(weighted.mH @ jacobian).real,
            pull=pull - 2 * RIDGE * pad(sizes, (count, 0)),
            damping=2 * RIDGE,
        )

    def limited(self, fit: Waves, step: Step) -> Step:
        """No wave moves by more than a quarter of a beam."""
        longest = step.shared[:, : fit.sines.shape[1]].abs().amax(1, keepdim=True)
        return step.times(1 / (4 * longest / self.grid.array.beamwidth).clamp_min(1))

    def moved(self, fit: Waves, step: Step) -> Waves:
        """The fit after the step."""
        moves, real, imaginary = step.shared.chunk(3, 1)
        amplitudes = fit.amplitudes + torch.complex(real, imaginary)
        return replace(fit, sines=self.grid.bounded(fit.sines + moves), amplitudes=amplitudes)

    def grown(self, fit: Waves) -> Waves:
        """With one more wave, started where it adds the most to the others, and all fitted."""
        array, points = self.grid.array, self.grid.sines(fit.sines)
        scale = (fit.noise + fit.gain_error**2).rsqrt()[..., None]
        echoes = scale * fit.echoes[..., None]
        basis = torch.linalg.qr(scale * array.response(fit.sines, centred=True)).Q
        new = scale * array.response(points, centred=True)
        new = new - basis @ (basis.mH @ new)
        gains = power(echoes.mH @ new)[:, 0] / (power(new).sum(1) + RIDGE)
        sines = torch.cat([fit.sines, points[gains.argmax(1, keepdim=True)]], 1)
        steering = scale * array.response(sines, centred=True)
        ridge = torch.full_like(sines, RIDGE).diag_embed()
        amplitudes = torch.linalg.solve_ex(steering.mH @ steering + ridge, steering.mH @ echoes)
        start = replace(fit, sines=sines, amplitudes=amplitudes.result[..., 0])
        return minimise(self, start, TOLERANCE, STEPS)[0]

    def judged(self, fit: Waves) -> tuple[Waves, Tensor]:
        """The fit at its most likely gain error, and its cost there."""
        levels = [torch.full_like(fit.gain_error, level) for level in GAIN_ERRORS]
        costs = [self.cost(replace(fit, gain_error=level)) + n for n, level in enumerate(levels)]
        cost, best = torch.stack(costs, 1).min(1)
        return replace(fit, gain_error=torch.cat(levels, 1).gather(1, best[:, None])), cost

    def lone_wave(self, fit: Waves) -> Tensor:
        """``(B, points)``: the cost of one wave at each point. Quiet antennas may be deaf."""
        weights, powers = 1 / (fit.noise + GAIN_ERRORS[0] ** 2), power(fit.echoes)
        quiet = powers < QUIET * powers.amax(1, keepdim=True)
        deafness = (quiet * (weights * powers + DEAF)).sum(1, keepdim=True)
        without = self._on_grid(fit.echoes, weights * ~quiet) + deafness
        return torch.minimum(self._on_grid(fit.echoes, weights), without)

    def lone_wave_inverted(self, fit: Waves) -> Tensor:
        """``(B,)``: the least cost of one wave, if one of the antennas is inverted."""
        weights = 1 / (fit.noise + GAIN_ERRORS[0] ** 2)
        polarities = 1 - 2 * torch.ones_like(weights[0]).diag_embed()
        costs = [self._on_grid(fit.echoes * each, weights).amin(1) for each in polarities]
        return torch.stack(costs).amin(0) + DEAF

    def off_beam(self, fit: Waves) -> Tensor:
        """``(B, points)``: where the whole array has under half its gain for the first wave."""
        beam = self.grid.array.response(fit.sines[:, :1], centred=True)
        gains = power(beam.mH @ self._steering(fit.noise))[:, 0]
        return gains < gains.amax(1, keepdim=True) / 2

    def _on_grid(self, echoes: Tensor, weights: Tensor) -> Tensor:
        """``(B, points)``: the weighted squares that one wave leaves, with the ridge."""
        steering = self._steering(weights)
        fitted = power((weights * echoes) @ steering.conj()) / (weights @ power(steering) + RIDGE)
        return (weights * power(echoes)).sum(1, keepdim=True) - fitted

    def _steering(self, like: Tensor) -> Tensor:
        return self.grid.array.response(self.grid.sines(like), centred=True)

    def _residual(self, fit: Waves) -> Tensor:
        steering = self.grid.array.response(fit.sines, centred=True)
        return fit.echoes - (steering @ fit.amplitudes[..., None])[..., 0]

    def _costs(self, fit: Waves) -> tuple[Tensor, Tensor]:
        """``(B, M)``: each antenna's share if it hears the waves, and if it hears nothing."""
        variance, usual = fit.noise + fit.gain_error**2, fit.noise + GAIN_ERRORS[0] ** 2
        hearing = power(self._residual(fit)) / variance + (variance / usual).log()
        return hearing, power(fit.echoes) / usual + DEAF

    def _weights(self, fit: Waves) -> Tensor:
        hearing, deaf = self._costs(fit)
        return (hearing <= deaf) / (fit.noise + fit.gain_error**2)
