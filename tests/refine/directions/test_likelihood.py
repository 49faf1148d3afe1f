"""The likelihood of directions against quadrature, SciPy and differences of itself."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

import unfold
from unfold import scenes
from unfold.physics.field_of_view import grid_for
from unfold.refine.directions import propagation, samples
from unfold.refine.directions.likelihood import Likelihood
from unfold.refine.directions.parameters import Field, Layout
from unfold.refine.directions.problem import array_problem
from unfold.refine.directions.starts import Bits, Start


def started(kind, scene, constant=False, power=None, **extras):
    """A model, and its fit at a point where no parameter is zero and the sources have `power`."""
    batch = scene.sample(1, 0).double()
    array, inputs = batch.setup["array"], batch.inputs
    analog = batch.truth["analog"] if kind is samples.SampleLikelihood else None
    problem = array_problem(array, **inputs, device=torch.device("cpu"))[0]
    problem.samples = analog
    bits = Bits.of(problem)
    grid = grid_for(array)
    sines = grid.sines_of(type("Truth", (), batch.truth))
    model = kind(grid, Layout(array, sines.shape[1], constant, **extras), 0.1)
    start = replace(model, layout=replace(model.layout, near=False)).start(bits, sines)
    values = start.values._replace(bends=0.5 + 0 * sines.real if model.layout.near else None)
    if power is not None:
        scale = (power / values.powers.sum()).sqrt()
        values = values._replace(factor=scale * values.factor, gain=scale * values.gain)
    vector = model.layout.packed(values)
    vector += 0.05 * torch.from_numpy(np.random.default_rng(0).normal(size=vector.shape))
    return model, model.first(bits, start._replace(values=model.layout.unpacked(vector)))


@pytest.fixture(autouse=True)
def converged_sites(monkeypatch):
    monkeypatch.setattr(propagation, "SETTLED", 1e-14)
    monkeypatch.setattr(propagation, "MOST_SWEEPS", 100)


# Expectation propagation is the less exact, the less noise there is beside the sources.
@pytest.mark.parametrize(
    ("snr", "power", "error"), [(-5, None, 2e-3), (10, 3.1, 2e-3), (10, 36, 1e-2)]
)
def test_signs_against_quadrature(snr, power, error):
    scene = scenes.OneBitScene(sensors=6, snapshots=40, angles=[17], snr=snr)
    model, fit = started(Likelihood, scene, power=power)
    values = model.layout.unpacked(fit.vector)
    steering = np.exp(2j * np.pi * 0.5 * (np.arange(6) - 2.5) * values.sines.item())
    column = (1 + values.errors[0].numpy()) * steering * values.factor.item()
    nodes, weights = special.roots_hermitenorm(60)
    field = ((nodes[:, None] + 1j * nodes).reshape(-1, 1) * column).view(float)
    margins = fit.y[0].numpy() * (field[:, None] - values.gain.item() * fit.threshold[0].numpy())
    weights = np.outer(weights, weights).reshape(-1, 1) / (2 * np.pi)
    exact = special.logsumexp(special.log_ndtr(margins).sum(2), 0, b=weights).sum()
    assert fit.log_likelihood.item() == pytest.approx(exact, rel=error)


@pytest.mark.parametrize("bits", [2, 4, (1, 1, 2, 2, 3, 3)])
def test_levels_against_quadrature(bits):
    scene = scenes.OneBitScene(sensors=6, snapshots=40, angles=[17], snr=0, bits=bits)
    model, fit = started(Likelihood, scene)
    values = model.layout.unpacked(fit.vector)
    steering = np.exp(2j * np.pi * 0.5 * (np.arange(6) - 2.5) * values.sines.item())
    column = (1 + values.errors[0].numpy()) * steering * values.factor.item()
    nodes, weights = special.roots_hermitenorm(60)
    field = ((nodes[:, None] + 1j * nodes).reshape(-1, 1) * column).view(float)[:, None]
    inputs = scene.sample(1, 0).double().inputs
    y, threshold = (inputs[name][0].T.numpy().copy().view(float) for name in ("y", "threshold"))
    edges = np.broadcast_to(inputs["edges"][0, :, 0], (6, 2 ** np.max(bits) - 1)).repeat(2, 0)
    ends = np.pad(edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    index, gain = ((y + edges.shape[1]) // 2).astype(int), (values.gain / fit.unit).item()
    lower, upper = (gain * (threshold + ends[range(12), index + k]) - field for k in (0, 1))
    logs = np.log(special.ndtr(upper) - special.ndtr(lower) + 1e-300).sum(2)
    exact = special.logsumexp(logs, 0, b=np.outer(weights, weights).reshape(-1, 1) / (2 * np.pi))
    assert fit.log_likelihood.item() == pytest.approx(exact.sum(), rel=5e-4)


def test_samples_against_a_gaussian_density(monkeypatch):
    monkeypatch.setattr(samples, "FLOOR", 0.0)
    scene = scenes.OneBitScene(sensors=5, snapshots=9, angles=[-20, 17])
    model, fit = started(samples.SampleLikelihood, scene, constant=True)
    values = model.layout.unpacked(fit.vector)
    field = Field(model.layout, values)
    mixing, mean = field.mixing[0].numpy(), field.centre(0 * fit.threshold)[0].numpy()
    gain = values.gain.item()
    density = stats.multivariate_normal(mean[0] / gain, (np.eye(10) + mixing @ mixing.T) / gain**2)
    exact = density.logpdf(fit.threshold[0].numpy()).sum() + 90 * np.log(2 * np.pi) / 2
    assert fit.log_likelihood.item() == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("kind", [Likelihood, samples.SampleLikelihood])
@pytest.mark.parametrize(
    "scene",
    [
        scenes.OneBitScene(sensors=4, snapshots=12, angles=[-20, 17]),
        scenes.PlanarScene(sensors=4, snapshots=12, angles=[-120, 17], elevations=[30, 50]),
        scenes.OneBitScene(sensors=4, snapshots=12, angles=[-20, 17], bits=(1, 2, 2, 3)),
    ],
    ids=["line", "plane", "more bits"],
)
def test_the_gradient_against_differences(kind, scene):
    check_gradient(*started(kind, scene, constant=True))


@pytest.mark.parametrize("kind", [Likelihood, samples.SampleLikelihood])
def test_the_gradient_for_near_sources_in_diffuse_noise(kind):
    scene = scenes.OneBitScene(positions=0.3 * np.arange(5), snapshots=12, angles=[-20, 17])
    check_gradient(*started(kind, scene, near=True, diffuse=True))


def test_diffuse_noise_against_a_gaussian_density(monkeypatch):
    monkeypatch.setattr(samples, "FLOOR", 0.0)
    scene = scenes.OneBitScene(positions=0.35 * np.arange(4), snapshots=9, angles=[17])
    model, fit = started(samples.SampleLikelihood, scene, diffuse=True)
    values, places = model.layout.unpacked(fit.vector), 0.35 * (np.arange(4) - 1.5)
    column = (1 + values.errors[0].numpy()) * np.exp(2j * np.pi * places * values.sines.item())
    coherence = np.sinc(2 * (places[:, None] - places))
    noise = values.diffuse.item() ** 2 * (coherence - np.linalg.eigvalsh(coherence)[0] * np.eye(4))
    signal = values.factor.abs().item() ** 2 * np.outer(column, column.conj())
    covariance = (np.eye(4) + noise + signal) / values.gain.item() ** 2
    x = fit.threshold[0].numpy().view(complex).T
    exact = -np.vdot(x, np.linalg.solve(covariance, x)).real / 2
    exact -= 9 * np.linalg.slogdet(covariance)[1]
    assert fit.log_likelihood.item() == pytest.approx(exact, rel=1e-9)


def check_gradient(model, fit):
    for direction in torch.from_numpy(np.random.default_rng(1).normal(size=(4, *fit.vector.shape))):
        points = (model.layout.unpacked(fit.vector + step * direction) for step in (1e-4, -1e-4))
        ahead, behind = (
            model.first(fit, Start(values, fit.predicted, fit.uncertainty)) for values in points
        )
        slope = (ahead.log_likelihood - behind.log_likelihood).item() / 2e-4
        assert (fit.gradient * direction).sum().item() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("rate", [0, 0.5, "often"])
def test_a_false_alarm_rate_must_be_a_small_chance(rate):
    with pytest.raises(unfold.InputError, match="false_alarm"):
        unfold.RoS(unfold.ULA(4), refine=True, false_alarm=rate)
