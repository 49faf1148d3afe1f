"""The sources' waveforms for known angles: a small phase retrieval for each snapshot."""

import numpy as np
import torch
from torch import Tensor

from unfold.numerics import schur
from unfold.numerics.thresholds import magnitudes
from unfold.numerics.tracing import table

# The usual number of starts, and the alternating projections from each.
TRIES, PROJECTIONS = 5, 12
# Keeps the least squares solvable when two sources coincide or a slot is empty.
RIDGE = 1e-3


def retrieve_waveforms(
    steering: Tensor, y: Tensor, incumbent: Tensor | None = None, tries: int = TRIES
) -> Tensor:
    """``(B, K, P)``: waveforms with ``|steering · waveforms| ≈ y``, the best of several starts.

    Snapshots are independent here, so each takes its own best. ``incumbent`` is one more start.
    """
    count, snapshots = steering.shape[2], y.shape[2]
    starts = table(_random_phases, count, tries, like=y) * _start_moduli(steering)[:, :, None]
    starts = starts[..., None].expand(-1, -1, -1, snapshots)
    if incumbent is not None:
        starts = torch.cat([starts, incumbent[:, :, None]], 2)
    waveforms, targets = starts.flatten(2), y.repeat(1, 1, starts.shape[2])
    inverse = pseudo_inverse(steering)
    for _ in range(PROJECTIONS):
        waveforms = inverse @ with_magnitudes(steering @ waveforms, targets)
    misfit = (magnitudes(steering @ waveforms) - targets).square().sum(1)
    best = misfit.view(len(y), -1, snapshots).argmin(1)[:, None, None].expand(-1, count, 1, -1)
    return waveforms.view(starts.shape).gather(2, best)[:, :, 0]


def pseudo_inverse(steering: Tensor) -> Tensor:
    """``(B, K, M)``: the matrix that takes a field to its least-squares waveforms."""
    identity = torch.eye(steering.shape[2], dtype=steering.dtype, device=steering.device)
    return schur.inverse(steering.mH @ steering + RIDGE * identity) @ steering.mH


def with_magnitudes(field: Tensor, y: Tensor) -> Tensor:
    """The magnitudes ``y`` with the phases of ``field``, as in (32)."""
    return field * (y / magnitudes(field))


def _start_moduli(steering: Tensor) -> Tensor:
    """``(B, K)``: ones, but a little less for the second of just two sources.

    Two waveforms give the same magnitudes when swapped and conjugated. Equal moduli lie on the
    saddle between those two answers, which only rounding would leave.
    """
    used = (steering[:, 0].abs() > 0).long()
    second_of_two = (used.cumsum(1) == 2) & (used.sum(1, keepdim=True) == 2)
    return 1 - 0.1 * second_of_two.to(steering.real.dtype)


def _random_phases(count: int, tries: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((count, tries)))
