"""Sparse vectors from a converter of more bits."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

import unfold
from unfold.scenes import SparseScene

EDGES = np.array([-4.0, 0, 4])


def measured(rows=600):
    """Values before a converter, their matrix and a vector of length 5."""
    rng, x = np.random.default_rng(0), np.zeros(30)
    matrix, x[[3, 17]] = rng.standard_normal((rows, 30)), (3, -4)
    return matrix @ x + rng.logistic(size=rows), matrix, x


def test_levels_reach_the_maximum_of_their_likelihood():
    analog, matrix, x = measured()
    codes, ends = np.digitize(analog, EDGES), np.r_[-np.inf, EDGES, np.inf]

    def cost(p):
        lower, upper = (expit((ends[codes + k] - matrix[:, x != 0] @ p[:2]) / p[2]) for k in (0, 1))
        return -np.log(upper - lower).sum()

    result = unfold.recover(codes, matrix, 2, bits=2, step=4).result
    best = minimize(cost, [3, -4, 1]).x[:2]
    np.testing.assert_allclose((result.x * result.norm)[x != 0], best, rtol=0.005)


def test_without_a_step_the_levels_are_recognised_and_give_no_length():
    analog, matrix, x = measured()
    answer = unfold.recover(np.digitize(analog, EDGES), matrix, 2)
    np.testing.assert_allclose(answer.result.x, x / 5, atol=0.03)
    assert answer.result.norm is None
    assert "2-bit converter" in answer.notes[0]


def test_measurements_may_differ_in_their_bits_and_lengths():
    analog, matrix, _ = measured()
    lengths = np.resize([1, 2, 4], len(analog))
    settings = {"quantize": True, "bits": [1, 3] * 300}
    answer = unfold.recover(analog * lengths, matrix * lengths[:, None], 2, **settings)
    assert answer.result.norm.item() == pytest.approx(5, rel=0.05)
    assert "norm" in answer.table()


def test_each_bit_lowers_the_error_in_spite_of_flips():
    solver, errors = unfold.load("rocs", sparsity=5, refine=True), []
    for bits in (1, 2, 3):
        batch = SparseScene(300, 100, flips=0.05, bits=bits).sample(8, 0)
        errors.append((solver(**batch.inputs).x - batch.truth["x"]).norm(dim=1).median())
    assert (torch.stack(errors).log().diff() < -0.3).all()


def test_edges_that_give_no_signs_are_refused():
    with pytest.raises(unfold.InputError, match="middle one of the edges"):
        unfold.ROCS(1)([1.0, -3, 3], np.eye(3), edges=[0, 1, 2])
