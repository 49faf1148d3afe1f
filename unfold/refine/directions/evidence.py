"""How much evidence a source needs, and quick estimates of how much one has.

The estimates only choose which fits are worth trying. The fits decide.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import gammaincc
from torch import Tensor

from unfold.numerics import schur
from unfold.numerics.thresholds import power, ratio, widened
from unfold.physics.grid import Grid
from unfold.refine.directions.information import Snapshots
from unfold.refine.directions.parameters import Parameters, complexified

# The default chance per problem that noise passes for a source.
FALSE_ALARM = 0.005
# The share of a steering vector that counts as free, even on top of a present source.
LEAST_ROOM = 0.02


@lru_cache(maxsize=256)
def bar(grid: Grid, count: int, constant: bool, false_alarm: float) -> float:
    """The rise in log evidence that a source needs to join ``count`` others.

    In one direction, twice the rise that noise gives is chi-squared. Its degrees of freedom are
    the newcomer's correlation with each other source, its mean if there is one, and half the time
    its power, which cannot fall below zero. Rice's formula then counts the directions.
    """
    array, (length, area) = grid.array, grid.extent()
    freedom = 2 * count + (2 if constant else 0)
    # How fast a beam's power changes with the sine, once the noise level is fitted too.
    roughness = 2 * np.var(2 * np.pi * array.places) * array.sensors / (array.sensors - 1)
    roughness /= array.dimensions if getattr(array, "axis", None) is None else 1

    def excess(rise: float) -> float:
        here = gammaincc((freedom + 1) / 2, rise) + (gammaincc(freedom / 2, rise) if freedom else 0)
        crossings = roughness * rise / math.pi
        return here / 2 * (1 + length * math.sqrt(crossings) + area * crossings) - false_alarm

    return brentq(excess, 0, 1e3)


def of_energy(level: Tensor) -> Tensor:
    """The evidence per snapshot for a beam whose power is ``level`` times that of the noise.

    It is negative for a beam below the noise.
    """
    level = level.clamp_min(1e-6)
    return (level - 1 - level.log()) * (level - 1).sign()


class Leftover(NamedTuple):
    """What a fit leaves unexplained."""

    covariance: Tensor  # (B, M, M): of the residual, per snapshot
    expected: Tensor  # (B, M, M): the same if the fit is right
    coherent: Tensor  # (B, M, M): the part of the covariance that follows the sources' waveforms
    white: Tensor  # (B,): what one sensor would show, were there no waveforms to fit
    uneven: Tensor | None  # (B, M, M): the same for all sensors, if there is diffuse noise

    @classmethod
    def of(cls, snapshots: Snapshots) -> "Leftover":
        """From all the snapshots of a fit."""
        waveforms, residual = snapshots.waveforms, snapshots.residual
        own, between = (widened(each.mT @ each.conj()) for each in (waveforms, residual))
        expected, total = complexified(snapshots.total_precision()), residual.shape[1]
        following = snapshots.pull() @ snapshots.field.sources.mH
        coherent = following @ schur.inverse(own, 1e-6) @ following.mH
        white = 2 * snapshots.given.precision.mean((1, 2)).double()
        uneven, size = None, snapshots.field.values.diffuse
        if size is not None:
            modes = size[:, None, None] * snapshots.field.modes
            alone = (1 / white[:, None]).expand(-1, modes.shape[1]).diag_embed()
            uneven = schur.inverse(alone + modes @ modes.mH / 2)
        return cls(between / total, expected / total, coherent / total, white, uneven)


class Scan(NamedTuple):
    """A further source at each point of a grid: ``(B, S)`` each."""

    promise: Tensor  # about the evidence that it would add
    levels: Tensor  # the power of the residual there, which is one in white noise
    clear: Tensor  # the present sources could mimic less than half of it


def scan(
    grid: Grid, left: Leftover, values: Parameters, snapshots: Tensor, fault_costs: Tensor
) -> Scan:
    """Look over the whole field of view.

    Args:
        grid: Where to look.
        left: What the fit leaves.
        values: Its parameters.
        snapshots: ``(B,)``, how many are independent.
        fault_costs: ``(B, 2)``, the evidence that its gain errors and its offsets cost.
    """
    whole = left.white[:, None] * grid.array.sensors
    whole = whole if left.uneven is None else grid.quadratic(left.uneven)
    expected = grid.quadratic(left.expected).clamp_min(0)
    padding = (LEAST_ROOM * whole - expected).clamp_min(0) + 1e-12
    levels = (grid.quadratic(left.covariance) + padding) / (expected + padding)
    coherent = grid.quadratic(left.coherent) / (expected + padding)
    spare = grid.array.sensors - values.sines.shape[1]
    promise = snapshots[:, None] * (of_energy(levels) + _of_quieter_noise(levels, spare) + coherent)
    return Scan(promise + _saved(grid, values, fault_costs), levels, expected > whole / 2)


def _of_quieter_noise(level: Tensor, beams: int) -> Tensor:
    """The evidence per snapshot that the other beams add, once this one's power is not noise."""
    others = max(beams - 1, 1)
    rest = (1 - (level - 1).clamp_min(0) / others).clamp_min(LEAST_ROOM)
    return others * (rest - 1 - rest.log())


def _saved(grid: Grid, values: Parameters, fault_costs: Tensor) -> Tensor:
    """``(B, S)``: the part of those costs that a further source would save.

    Gain errors can pose as a coherent source, and offsets as a constant one. What counts is the
    part that the present sources could not give by changing their amplitudes and directions.
    """
    array = grid.array
    steering = array.response(values.sines, centred=True)
    turning = (steering[..., None] * array.phase_slopes(values.gain)[:, None]).flatten(2)
    present = torch.cat([steering, turning], 2)
    identity = torch.eye(array.sensors, dtype=present.dtype, device=present.device)
    free = identity - present @ schur.inverse(present.mH @ present, 1e-6) @ present.mH
    posing = free @ torch.cat([values.errors[..., None] * steering, values.offsets[..., None]], 2)
    room = grid.quadratic(free).clamp_min(LEAST_ROOM * array.sensors)
    sizes = room[..., None] * power(posing).sum(1, keepdim=True)
    shares = ratio(power(grid.atoms(posing).conj() @ (free @ posing)), sizes)
    of_errors, of_offsets = fault_costs[:, None].split(1, 2)
    costs = torch.cat([of_errors.expand(-1, -1, steering.shape[2]), of_offsets], 2)
    return (shares * costs).amax(2)


def array_snr(grid: Grid, values: Parameters, left: Leftover) -> Tensor:
    """``(B, K)``: each source's power over the noise's, in what no other source could mimic."""
    if left.uneven is None:
        return _own_energy(grid, values) * left.white[:, None] / 4
    return _own_energy(grid, values, left.uneven) / 4


def above_leak(grid: Grid, values: Parameters, variance: Tensor) -> Tensor:
    """``(B, K)``: what the gain errors would have to cost, to pose as each source."""
    others = values.powers.sum(1, keepdim=True) - values.powers
    return ratio(_own_energy(grid, values), variance[:, None] * others + 1e-12)


def _own_energy(grid: Grid, values: Parameters, weights: Tensor | None = None) -> Tensor:
    steering = grid.array.response(values.sines, centred=True)
    gram = steering.mH @ (steering if weights is None else weights @ steering)
    return values.powers / schur.inverse(gram).diagonal(dim1=1, dim2=2).real
