"""GPSP, MCP, WPDASC and GAMP against NumPy, quadrature and brute force."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from unfold import baselines, scenes
from unfold.errors import InputError
from unfold.refine.sparse.problem import sparse_problem

SOLVERS = [
    baselines.GPSP(3, 0.05, ridge=1, iterations=60),
    baselines.MCP(),
    baselines.WPDASC(),
    baselines.GAMP(3, 0.05),
]
every = pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)


def problems(count=1, measurements=300, unknowns=40, sparsity=3):
    """Signs, a matrix of unit RMS and the truth."""
    scene = scenes.SparseScene(measurements, unknowns, sparsity, 0.05, True, entries="equal")
    batch = scene.sample(count, 0).double()
    matrix = batch.inputs["matrix"].numpy()
    return batch.inputs["y"].numpy(), matrix / np.sqrt(np.mean(matrix**2)), batch.truth["x"].numpy()


def unit(x):
    return x / np.linalg.norm(x)


@every
def test_a_batch_is_recovered_as_its_problems_are_alone_in_any_unit(solver):
    y, matrix, truth = problems(4)
    x = solver(y, matrix).x.numpy()
    assert np.linalg.norm(x - truth, axis=1).max() < 0.25
    np.testing.assert_allclose(solver(y[2], 1e3 * matrix).x, x[2], atol=1e-6)


@every
@pytest.mark.parametrize("shape", [(3, 3), (40, 3), (5, 60)])
def test_signs_that_say_nothing_give_a_finite_unit_vector(solver, shape):
    rng = np.random.default_rng(0)
    y = np.stack([rng.choice([-1, 1], shape[0]), np.ones(shape[0])]).astype(np.float32)
    x = solver(y, rng.standard_normal(shape, np.float32)).x
    torch.testing.assert_close(x.norm(dim=1), torch.ones(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: baselines.GPSP(3, 10), "flips is a share"),
        (lambda: baselines.GAMP(3, 0.5), "flips is a share"),
        (lambda: baselines.GAMP(3, 0.1, damping=0), "damping"),
        (lambda: baselines.WPDASC(exponent=1), "exponent"),
        (lambda: baselines.MCP(concavity=0), "concavity"),
    ],
)
def test_settings_out_of_range_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(("penalty", "concavity"), [(1.0, 8.0), (3.0, 3.0), (4.0, 0.5)])
def test_mcp_finds_the_lowest_point_of_the_sphere(penalty, concavity):
    y, matrix, _ = problems(1, 60, 3, 2)
    level, v = penalty * np.sqrt(np.log(3) / 60), matrix.T @ y[0] / 60

    def cost(x):
        size = np.minimum(abs(x), concavity * level)
        return (level * size - size**2 / (2 * concavity)).sum(-1) - x @ v

    angles = np.radians(np.arange(0, 360, 0.5))
    turn, rise = np.meshgrid(angles, angles[:361])
    sphere = np.stack([np.cos(turn) * np.sin(rise), np.sin(turn) * np.sin(rise), np.cos(rise)], -1)
    x = baselines.MCP(penalty=penalty, concavity=concavity)(y[0], matrix).x.numpy()
    assert cost(x) == pytest.approx(cost(sphere).min(), abs=1e-4)


def test_gpsp_descends_to_the_minimum_on_its_own_supports():
    y, matrix, _ = problems()
    solver, rows = baselines.GPSP(3, 0.05, ridge=1), y[0, :, None] * matrix
    problem, _ = sparse_problem(y, matrix, 3, solver.device)
    state, costs = solver.init(problem), []
    for _ in range(60):
        state = solver.step(problem, state, None)
        costs.append(float(solver.objective(problem, state, None)))
    assert (np.diff(costs) <= 0).all()
    flipped = state.slack[0].numpy() > 0
    assert flipped.sum() == 15

    def cost(values):
        """With the best slack, flipped signs and margins above one cost nothing."""
        shortfall = np.maximum(1 - rows[~flipped][:, state.support[0]] @ values, 0)
        return shortfall @ shortfall + values @ values

    best = optimize.minimize(cost, np.zeros(3))
    assert costs[-1] == pytest.approx(best.fun, rel=1e-3)
    np.testing.assert_allclose(solver(y[0], matrix).x[state.support[0]], unit(best.x), atol=2e-3)


@pytest.mark.parametrize(("q", "weight"), [(0.9, 0.6), (0.5, 0.5)])
def test_wpdasc_equals_a_plain_transcription(q, weight):
    signs, matrix, _ = problems(6, 120, 60, 6)
    results = baselines.WPDASC(exponent=q, weight=weight)(signs, matrix)
    factor = (2 - q) * (2 * (1 - q)) ** ((q - 1) / (2 - q))
    for y, found, steps in zip(signs, results.x, results.iterations, strict=True):
        x, path = np.zeros(60), []
        first = (abs(y @ matrix / 120).max() / factor) ** (2 - q)
        for level in first * np.logspace(0, -4, 200)[1:]:
            dual = (y - matrix @ x) @ matrix / 120
            active = abs(weight * x + (1 - weight) * dual) > factor * level ** (1 / (2 - q))
            if active.sum() > 10:
                break
            large, slope = abs(x) > (2 * level * (1 - q)) ** (1 / (2 - q)), np.zeros(60)
            slope[large] = level * q * abs(x[large]) ** q / x[large]
            x, part = np.zeros(60), matrix[:, active]
            x[active] = np.linalg.solve(part.T @ part, y @ part - 120 * slope[active])
            path.append(active)
        size = stats.mode([each.sum() for each in path if each.any()]).mode
        active, x = [each for each in path if each.sum() == size][-1], np.zeros(60)
        x[active] = np.linalg.lstsq(matrix[:, active], y, rcond=None)[0]
        assert steps == len(path) + 1
        np.testing.assert_allclose(found, unit(x), atol=1e-5)


@pytest.mark.parametrize("flips", [0.0, 0.1])
def test_gamps_score_is_the_slope_of_the_likelihood(flips):
    y = torch.tensor([1.0, -1, 1, -1], dtype=torch.float64)
    prediction = torch.tensor([0.3, 0.3, -1.5, -0.1], dtype=torch.float64, requires_grad=True)
    right = torch.distributions.Normal(0, 0.5).cdf(y * prediction)
    (flips * (1 - right) + (1 - flips) * right).log().sum().backward()
    score = baselines.GAMP(3, flips, noise=0.3).sign_score(y, prediction, y.new_tensor(0.16))
    torch.testing.assert_close(score, prediction.grad)


def test_gamps_posterior_equals_quadrature():
    seen = torch.linspace(-0.8, 0.8, 10, dtype=torch.float64)[None]
    means, variances = baselines.GAMP(2, 0.1).posterior(seen, seen.new_tensor(0.04))
    x, seen = np.linspace(-4, 4, 4001)[:, None], seen.numpy()
    slab = 0.2 * stats.norm.pdf(x, 0, 0.5**0.5) * stats.norm.pdf(seen, x, 0.2)
    mass, first, second = (integrate.trapezoid(slab * x**n, x, axis=0) for n in range(3))
    mass = mass + 0.8 * stats.norm.pdf(seen, 0, 0.2)
    np.testing.assert_allclose(means, first / mass, atol=1e-8)
    np.testing.assert_allclose(variances, second / mass - (first / mass) ** 2, atol=1e-8)


def test_gamp_is_close_to_the_posterior_mean_found_by_sampling():
    """With every entry non-zero, weighted draws from the prior give the exact answer."""
    y, matrix, _ = problems(4, 30, 6, 6)
    draws = np.random.default_rng(0).normal(0, 6**-0.5, (100_000, 6))
    agree = (np.sign(draws @ matrix.T) @ y.T + 30) / 2
    exact = (9.0**agree).T @ draws
    x = baselines.GAMP(6, 0.1)(y, matrix).x.numpy()
    assert np.mean([np.linalg.norm(a - unit(b)) for a, b in zip(x, exact, strict=True)]) < 0.1
