import numpy as np
import pytest
import torch

import unfold
from unfold.refine.magnitudes.pair_scores import coarse_grid, pair_scores


@pytest.mark.parametrize("sizes", [(20, 20, 20, 0.25), (32, 7, -35, 0.25), (5, 64, 60, 0.1)])
def test_pair_scores_are_the_shares_inside_the_span(sizes):
    array = unfold.DualULA(*sizes)
    steering = array.steering(coarse_grid(array)).numpy()
    pairs = steering[:, :, None] * steering[:, None].conj()
    pairs -= pairs.mean(0)
    # The span holds one pair exactly, and two random vectors.
    vectors = np.random.default_rng(0).standard_normal((2, array.sensors, 4))
    vectors[0, :, 0], vectors[0, :, 1] = pairs[:, 8, -9].real, pairs[:, 8, -9].imag
    basis = np.linalg.qr(vectors - vectors.mean(1, keepdims=True))[0]
    energy = (abs(pairs) ** 2).sum(0)
    inside = (abs(np.einsum("bmr,mkl->brkl", basis, pairs)) ** 2).sum(1)
    shares = np.where(energy > 0.3 * array.sensors, inside / np.maximum(energy, 1), 0)
    assert shares[0, 8, -9] == pytest.approx(1)
    np.testing.assert_allclose(pair_scores(array, torch.from_numpy(basis)), shares, atol=1e-3)
