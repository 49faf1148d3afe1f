from dataclasses import dataclass, replace

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from unfold import scenes
from unfold.refine.gauss_newton import Dense, Model, PerSnapshot, Step, minimise, take_step
from unfold.refine.magnitudes import magnitude_fit
from unfold.refine.magnitudes.waveforms import retrieve_waveforms
from unfold.refine.targets import target_fit

TIME = torch.linspace(0, 2, 20, dtype=torch.float64)


@dataclass
class Decay:
    y: torch.Tensor
    x: torch.Tensor  # (B, 2): the height and the rate


class DecayModel(Model):
    def residual(self, fit):
        return fit.y - fit.x[:, :1] * (-fit.x[:, 1:] * TIME).exp()

    def equations(self, fit):
        shape = (-fit.x[:, 1:] * TIME).exp()
        jacobian = torch.stack([shape, -fit.x[:, :1] * TIME * shape], 1)
        return Dense(jacobian @ jacobian.mT, (jacobian * self.residual(fit)[:, None]).sum(2), 1e-6)

    def limited(self, fit, step):
        return step.within(0.5)

    def moved(self, fit, step):
        return replace(fit, x=fit.x + step.shared)

    def cost(self, fit):
        return self.residual(fit).square().sum(1) / 2


def decays():
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.05, (3, 20)))
    y = 3 * (-torch.tensor([[0.2], [4.0], [1.0]]) * TIME).exp() + noise
    return Decay(y, y.new_ones(3, 2))


def test_each_problem_reaches_the_minimum_that_scipy_finds():
    end, settled = minimise(DecayModel(), decays(), 1e-14, 50)
    assert settled.all()
    for y, x in zip(end.y.numpy(), end.x, strict=True):
        best = least_squares(lambda p, y=y: y - p[0] * np.exp(-p[1] * TIME.numpy()), [1, 1]).x
        np.testing.assert_allclose(x, best, rtol=1e-4)


def test_a_single_step_is_limited_and_then_scaled():
    moved = take_step(DecayModel(), decays(), 0.5)
    np.testing.assert_allclose((moved.x - 1).abs().amax(1), 0.25)


def test_eliminating_the_snapshots_equals_the_dense_solve():
    rng, (snapshots, local, shared) = np.random.default_rng(0), (4, 3, 2)
    blocks, residual = rng.normal(size=(snapshots, 9, local + shared)), rng.normal(size=(4, 9))
    whole = np.zeros((snapshots, 9, snapshots * local + shared))
    for index, block in enumerate(blocks):
        whole[index, :, index * local : (index + 1) * local] = block[:, :local]
        whole[index, :, -shared:] = block[:, local:]
    whole = whole.reshape(snapshots * 9, -1)
    hessian = whole.T @ whole + np.diag([0.3] * snapshots * local + [0.7] * shared)
    pull = whole.T @ residual.ravel()
    expected = np.linalg.solve(hessian, pull)

    jacobian, identity = torch.from_numpy(blocks)[None], torch.eye(local, dtype=torch.float64)
    pulls = (jacobian * torch.from_numpy(residual)[..., None]).sum(2)
    equations = PerSnapshot(jacobian.mT @ jacobian, pulls, 0.3 * identity, 0.7 * identity[:2, :2])
    step = equations.solve()
    np.testing.assert_allclose(torch.cat([step.local.flatten(), step.shared[0]]), expected)
    np.testing.assert_allclose(equations.slope(step), pull @ expected)
    np.testing.assert_allclose(equations.covariance()[0], np.linalg.inv(hessian)[-2:, -2:])


def test_limiting_a_step_keeps_its_direction():
    step = Step(torch.tensor([[4.0, -8.0], [1.0, 0.5]]), torch.ones(2, 1, 1)).within(2)
    assert step.shared.tolist() == [[1, -2], [1, 0.5]]
    assert step.local.flatten().tolist() == [0.25, 1]


def assert_descends(model, fit):
    costs, equations = [], model.equations
    model.equations = lambda now: costs.append(model.cost(now)) or equations(now)
    end, _ = minimise(model, fit, 1e-3, 12)
    costs = torch.cat([*costs, model.cost(end)])
    assert (costs.diff() <= 0).all()
    assert costs[-1] < costs[0]


@given(
    st.sampled_from([3, 8, 64]),
    st.sampled_from([1, 20, 300]),
    st.floats(-15, 40),
    st.integers(0, 99),
)
def test_the_fit_of_magnitudes_descends(sensors, snapshots, snr, seed):
    scene = scenes.MagnitudeScene(sensors=sensors, snapshots=snapshots, sources=2, snr=snr)
    batch = scene.sample(1, seed)
    array, y, angles = batch.setup["array"], batch.inputs["y"], batch.truth["angles"] + 1.5
    fit = magnitude_fit.Fit(y, angles, retrieve_waveforms(array.steering(angles), y))
    assert_descends(magnitude_fit.MagnitudeModel(array, reach=4, waveform_damping=0.05), fit)


@given(
    st.sampled_from([8, 128]), st.sampled_from([1, 4, 128]), st.floats(-15, 40), st.integers(0, 99)
)
def test_the_fit_of_targets_descends(samples, chirps, snr, seed):
    batch = scenes.RadarScene(samples=samples, chirps=chirps, targets=2, snr=snr).sample(1, seed)
    places = [batch.truth[name] + 0.2 for name in ("range_bins", "doppler_bins")]
    start = torch.stack([*places, 0 * places[0], 0 * places[0]], 1).double()
    signs, levels = (target_fit.flat(part.view(1, 1, -1), False) for part in batch.inputs.values())
    amplitudes, gain = 0j * start[:, :1], start.new_zeros(1, 1)
    fit = target_fit.Fit(signs, levels, start, amplitudes, places[0].isfinite(), gain)
    assert_descends(target_fit.TargetModel(batch.setup["radar"]), fit)
