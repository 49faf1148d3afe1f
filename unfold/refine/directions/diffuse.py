"""Noise that comes from all sides, as a room's reverberation and the sky's glow do.

Sensors d wavelengths apart then share it with the coherence ``sinc(2 d)``. That is zero throughout
a line at half a wavelength. On any other array, several sources would stand in for such noise.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfold.numerics.thresholds import widened
from unfold.numerics.tracing import table
from unfold.physics.arrays import Array, unit_gains

# A mode counts from this share of a sensor's power, and a fit can bear this many of them.
FAINTEST_MODE, MOST_MODES = 3e-3, 64
# The powers over the white noise's at which the covariance is looked at.
RATIOS = np.logspace(-2, 2, 9)
# In nats: a gain that makes a fit with this noise worth trying.
WORTH_TRYING = 4.0


@lru_cache(maxsize=64)
def modes(array: Array) -> np.ndarray:
    """``(M, R)``: a root of the coherence, less the part of it that is white."""
    coherence = np.sinc(2 * abs(array.places[:, None] - array.places))
    if np.allclose(coherence, np.eye(array.sensors), atol=FAINTEST_MODE / array.sensors):
        return np.zeros((array.sensors, 0), complex)
    powers, vectors = np.linalg.eigh(coherence)
    kept = powers - powers[0] > FAINTEST_MODE
    return unit_gains(array)[:, None] * vectors[:, kept] * np.sqrt(powers[kept] - powers[0]) + 0j


def is_fitted(array: Array) -> bool:
    """Whether the array can tell such noise from white noise and from a source."""
    return array.sensors > 2 and 0 < modes(array).shape[1] <= MOST_MODES


def suspected(array: Array, linear: Tensor, most: int) -> Tensor:
    """``(B,)``: whether such noise helps to explain the covariance of ``linear`` ``(B, M, Q)``.

    Up to ``most`` sources of any response are allowed beside it. Each has to gain what the largest
    eigenvalue of noise would.
    """
    (sensors, snapshots), like = linear.shape[1:], widened(linear[:1, :1])
    most = min(most, sensors - 2, snapshots // 2)
    covariance = widened(linear @ linear.mH)
    # A stuck channel gets the others' power, so that it does not look free of noise.
    powers = covariance.diagonal(dim1=1, dim2=2)
    powers += (powers == 0) * powers.mean(1, keepdim=True) + 1e-12
    whitening = table(_whitening, array, like=like)
    levels = torch.linalg.eigvalsh(whitening @ covariance[:, None] @ whitening.mH).flip(2)
    levels = levels.clamp_min(1e-6 * levels[..., :1])
    costs = []
    for count in range(most + 1):
        own, rest = levels[..., :count].log().sum(2), levels[..., count:].mean(2).log()
        costs.append(snapshots * (own + (sensors - count) * rest) + 2 * count * (sensors + 2))
    least = torch.stack(costs).amin(0)
    return least[:, 1:].amin(1) < least[:, 0] - WORTH_TRYING


def _whitening(array: Array) -> np.ndarray:
    """``(ratios, M, M)`` of unit determinant, for white noise and then for each of ``RATIOS``."""
    powers, vectors = np.linalg.eigh(modes(array) @ modes(array).conj().T)
    noise = 1 + np.r_[0, RATIOS][:, None] * powers
    noise /= np.exp(np.log(noise).mean(1, keepdims=True))
    return noise[..., None] ** -0.5 * vectors.conj().T
