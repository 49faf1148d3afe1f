"""Matrices that are not Gaussian, and the likelihood refinement."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_expit

import unfold
from unfold.baselines import GreedyLogistic
from unfold.refine.sparse.problem import sparse_problem
from unfold.stress import recover
from unfold.stress.recover import Signs


def drawn(signs, count=12):
    rng = np.random.default_rng(0)
    return [np.stack(part) for part in zip(*(signs.draw(rng) for _ in range(count)), strict=True)]


def errors(solver, y, matrix, x):
    with torch.no_grad():
        return np.linalg.norm(solver(y, matrix).x.numpy() - x, axis=1)


def median_error(*arguments):
    return np.median(errors(*arguments))


@pytest.mark.parametrize("matrix", ["uniform", "mask", "unequal_rows", "mostly_zeros"])
def test_no_matrix_is_left_to_the_greedy_fit(matrix):
    problems = drawn(Signs(getattr(recover, matrix), flips=0))
    ours = errors(unfold.load("rocs", sparsity=5, refine=True), *problems)
    assert np.median(ours / errors(GreedyLogistic(5), *problems)) < 1.2


@pytest.mark.parametrize("spare", [0, 5])
def test_refining_loses_nothing_on_a_gaussian_matrix(spare):
    problems = drawn(Signs(flips=0.05))
    plain, refined = (
        median_error(unfold.load("rocs", sparsity=5 + spare, refine=refine), *problems)
        for refine in (False, True)
    )
    assert refined < 1.1 * plain


def test_the_network_alone_ignores_the_lengths_of_rows():
    assert median_error(unfold.load("rocs", sparsity=5), *drawn(Signs(recover.unequal_rows))) < 0.04


def test_the_network_alone_takes_a_matrix_with_a_mean():
    matrix, x = np.random.default_rng(0).random((1, 400, 100)), np.zeros((1, 100))
    x[0, :4] = 0.5, -0.5, 0.5, -0.5
    assert median_error(unfold.load("rocs", sparsity=4), np.sign(matrix @ x[0]), matrix, x) < 0.1


def test_a_gaussian_matrix_is_left_as_it_is():
    y, matrix, _ = drawn(Signs(), 3)
    problem = sparse_problem(y, matrix, 5, torch.device("cpu"))[0]
    assert problem.conditioned().correlate(problem.y).equal(problem.correlate(problem.y))


def test_the_greedy_fit_is_a_logistic_regression_on_its_support():
    y, matrix, _ = (part[0] for part in drawn(Signs(flips=0, noise=0.5), 1))
    x = GreedyLogistic(5)(y, matrix).x.numpy()
    signed = y[:, None] * matrix[:, x != 0]
    best = minimize(lambda values: -log_expit(signed @ values).sum(), np.zeros(5)).x
    np.testing.assert_allclose(x[x != 0], best / np.linalg.norm(best), atol=2e-3)


def test_signs_that_are_nearly_all_alike_are_a_poor_fit():
    matrix, y = np.random.default_rng(0).random((400, 100)), np.ones(400)
    y[:3] = -1
    answer = unfold.recover(y, matrix, 5)
    assert answer.result.explained > 0.99
    assert answer.result.poor_fit
    assert "other results would do as well" in answer.notes[-1]


def test_a_refined_batch_equals_separate_calls():
    (y, matrix, _), solver = drawn(Signs(), 4), unfold.load("rocs", sparsity=5, refine=True)
    separate = torch.stack([solver(*problem).x for problem in zip(y, matrix, strict=True)])
    torch.testing.assert_close(solver(y, matrix).x, separate)


def recovered(make, sparsity=4, frames=8):
    """The answer for clean signs of 4 non-zeros among 100, and each frame's error."""
    rng = np.random.default_rng(0)
    matrix = make(rng, rng.normal(size=(300, 100)))
    x = rng.permuted(np.tile(np.r_[0.5, -0.5, 0.5, -0.5, np.zeros(96)], (frames, 1)), axis=1)
    answer = unfold.recover(np.sign(x @ matrix.T), matrix, sparsity)
    return answer, np.linalg.norm(answer.result.x.numpy() - x, axis=1)


UNFIT = {
    "rank 5": lambda rng, a: a[:, :5] @ a[:5],
    "rank 7": lambda rng, a: a[:, :7] @ a[:7],
    "rank 10, and a little noise": lambda rng, a: a[:, :10] @ a[:10] + 0.01 * a,
    "duplicate columns": lambda rng, a: np.tile(a[:, :50], 2),
    "columns that span 80 dB": lambda rng, a: a * 10 ** rng.uniform(-2, 2, 100),
}


@pytest.mark.parametrize("name", UNFIT)
def test_a_matrix_that_cannot_fix_x_is_flagged(name):
    answer, error = recovered(UNFIT[name])
    assert (error > 0.5).any()
    assert answer.result.poor_fit[error > 0.5].all()


def test_correlated_columns_are_seldom_wrong_without_a_flag():
    y, matrix, x = drawn(Signs(partial(recover.correlated, by=0.95), (150, 100)), 12)
    result = unfold.load("rocs", sparsity=5, refine=True)(y, matrix)
    is_wrong = (result.x - torch.from_numpy(x)).norm(dim=1) > 0.5
    assert is_wrong.any()
    assert (is_wrong & ~result.poor_fit).sum() <= 1
    assert not result.poor_fit.all()


def test_heavy_tails_are_recovered():
    answer, error = recovered(lambda rng, a: rng.standard_cauchy(a.shape), frames=20)
    assert error.max() < 0.15
    assert not answer.result.poor_fit.any()


@pytest.mark.parametrize("sparsity", [2, 4, 8])
def test_only_too_low_a_sparsity_gets_a_hint(sparsity):
    answer, _ = recovered(lambda rng, a: a, sparsity)
    assert ["raise `sparsity=`" in note for note in answer.notes] == [True] * (sparsity < 4)


def test_a_batch_of_one_keeps_its_axis():
    assert recovered(lambda rng, a: a, frames=1)[0].result.x.shape == (1, 100)


@pytest.mark.parametrize(("rows", "is_flagged"), [(300, True), (8000, False)])
def test_without_refinement_a_matrix_of_mostly_zeros_needs_more_signs(rows, is_flagged):
    signs = Signs(recover.mostly_zeros, (rows, 100), flips=0)
    y, matrix, _ = signs.draw(np.random.default_rng(0))
    assert unfold.load("rocs", sparsity=5)(y, matrix).poor_fit == is_flagged
