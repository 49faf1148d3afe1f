"""Least squares on the steering vectors of given sources: their waveforms, and what is left."""

import numpy as np
import torch
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.numerics.tracing import table
from unfold.physics.arrays import Array

# A share of a steering vector's energy, which keeps AᴴA invertible when two sources meet.
RIDGE = 1e-3


def responses(array: Array, sines: Tensor, valid: Tensor) -> Tensor:
    """``A`` ``(B, M, K)``, with phases from the array's middle and zeros in unused slots."""
    return array.response(sines, centred=True) * valid[:, None]


def basis(array: Array, sines: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """``A`` and ``(AᴴA)⁻¹``."""
    steering = responses(array, sines, valid)
    return steering, inverse_gram(steering)


def inverse_gram(steering: Tensor) -> Tensor:
    """``(AᴴA)⁻¹``, with a small ridge."""
    identity = table(_identity, steering.shape[2], like=steering)
    gram = identity.baddbmm(steering.mH, steering, beta=RIDGE * steering.shape[1])
    return torch.linalg.inv_ex(gram).inverse


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=complex)


def waveforms(array: Array, sines: Tensor, field: Tensor) -> Tensor:
    """``A⁺ field``: the waveforms ``(B, K, Q)`` of sources at ``sines`` that come nearest to it."""
    steering, inverse = basis(array, sines, sines.isfinite())
    return inverse @ (steering.mH @ field)


def explained(
    array: Array, covariance: Tensor, sines: Tensor, valid: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The energy that each source alone explains, the covariance left, its projector and ``A⁺``."""
    steering, inverse = basis(array, sines, valid)
    estimator = inverse @ steering.mH
    energy = ((estimator @ covariance) * estimator.conj()).sum(2).real
    identity = torch.eye(array.sensors, dtype=covariance.dtype, device=covariance.device)
    projector = identity - steering @ estimator
    own = energy / (power(estimator).sum(2) + 1e-12)
    return own, projector @ covariance @ projector, projector, estimator


def trace(matrix: Tensor) -> Tensor:
    """``(B, 1)``, for Hermitian ``(B, M, M)``."""
    return matrix.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
