"""Leading singular vectors and values, without making a device wait for the host.

On CUDA a singular value decomposition always waits, and so cannot be part of a CUDA graph, and ONNX
has none. Both therefore take a fixed number of steps of orthogonal iteration. The span of the first
k vectors is then off by about ``(σ_{k+1} / σ_k)^(2 STEPS)``: exact where a gap follows them, and
loose only where the data hardly prefer one span to another.
"""

import numpy as np
import torch
from torch import Tensor

from unfold.numerics import devices
from unfold.numerics.thresholds import ratio
from unfold.numerics.tracing import is_fake, table

STEPS = 40
# As a share of the trace. It moves no eigenvector, and keeps each Cholesky factor well defined.
RIDGE = 1e-6


def leading_vectors(matrices: Tensor, count: int) -> Tensor:
    """``(B, M, count)``: the first left singular vectors of real ``(B, M, P)``."""
    if devices.is_host(matrices.device) and not is_fake():
        return torch.linalg.svd(matrices, full_matrices=False).U[..., :count]
    return _iterated(matrices.double(), count).to(matrices.dtype)


def tail_energy(matrices: Tensor, count: int) -> Tensor:
    """``(B,)``: the sum of the ``count`` smallest squared singular values of real ``(B, M, P)``."""
    if devices.is_host(matrices.device) and not is_fake():
        return torch.linalg.svdvals(matrices)[:, -count:].square().sum(1)
    wide = (matrices if matrices.shape[1] <= matrices.shape[2] else matrices.mT).double()
    leading = _iterated(wide, wide.shape[1] - count)
    return (wide - leading @ (leading.mT @ wide)).square().sum((1, 2)).to(matrices.dtype)


def _iterated(matrices: Tensor, count: int) -> Tensor:
    """Multiply by the Gram matrix and make the columns orthonormal in order, ``STEPS`` times."""
    gram, size = matrices @ matrices.mT, matrices.shape[1]
    gram = ratio(gram, matrices.square().sum((1, 2), keepdim=True))
    gram = gram + RIDGE * torch.eye(size, dtype=gram.dtype, device=gram.device)
    vectors = table(_random_frame, size, count, like=gram)
    for _ in range(STEPS):
        vectors = gram @ vectors
        factor = torch.linalg.cholesky_ex(vectors.mT @ vectors, upper=True).L
        vectors = torch.linalg.solve_triangular(factor, vectors, upper=True, left=False)
    return vectors


def _random_frame(size: int, count: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((size, count)))[0]
