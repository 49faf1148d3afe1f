"""Real samples, harmonics, long codes and the form without an inner solve."""

import numpy as np
import pytest
import torch
from helpers import dictionary
from scipy.optimize import minimize
from scipy.special import log_ndtr

import unfold
from unfold import baselines, scenes
from unfold.evaluation.image_metrics import image_metrics
from unfold.solvers.spice import fast


@pytest.mark.parametrize("threshold", ["zero", "levels", "uniform"])
def test_one_strong_target_has_no_ghosts(threshold):
    scene = scenes.RadarScene(
        samples=32, chirps=32, oversample=3, targets=1, snr=[10, 40], threshold=threshold
    )
    batch = scene.sample(24, 0)
    result = unfold.load("slim-fast", radar=batch.setup["radar"], refine=True)(**batch.inputs)
    assert result.range_bins.isfinite().sum(1).tolist() == [1] * 24
    if threshold != "zero":
        errors = (result.amplitudes[:, :1] / batch.truth["amplitudes"]).abs() - 1
        assert errors.abs().median() < 0.03


@pytest.mark.parametrize("name", ["slim", "slim-fast", "iaa"])
def test_real_signs_reach_the_maximum_of_their_own_likelihood(name):
    rng, time = np.random.default_rng(0), np.arange(256)

    def cosine(place, amplitude, phase):
        return amplitude * np.cos(2 * np.pi * place * time / 256 + phase)

    h = rng.uniform(-3, 3, 256)
    y = np.sign(cosine(40.3, 3, 1) + rng.standard_normal(256) - h)
    best = minimize(lambda p: -log_ndtr(y * (cosine(*p[:3]) - h) / p[3]).sum(), [40.3, 3, 1, 1]).x
    result = unfold.load(name, radar=unfold.LFMCW(256), refine=True)(y, h)
    assert result.range_bins.isfinite().sum() == 1
    found = (
        result.range_bins[0],
        result.amplitudes[0].abs(),
        result.amplitudes[0].angle(),
        result.noise_std,
    )
    np.testing.assert_allclose(found, best, rtol=0.02)
    assert not result.image[:, 512:].any()
    assert result.image.sum().abs() == pytest.approx(3, rel=0.3)


def test_a_code_needs_complex_signs():
    with pytest.raises(unfold.InputError, match="needs complex signs"):
        unfold.OneBitSpice(unfold.PMCW(unfold.m_sequence(7)))(np.ones(7))


RADARS = [
    unfold.LFMCW(6, 4, (3, 2)),
    unfold.PMCW(unfold.m_sequence(7), 2, 3),
    unfold.PMCW(unfold.m_sequence(255), 1, 2),
    unfold.PMCW(unfold.m_sequence(255)[:131], 1, 2),
]


@pytest.mark.parametrize("radar", RADARS, ids=["chirps", "short code", "long code", "prime length"])
def test_products_and_overlaps_equal_the_dense_dictionary(radar):
    b, rng = dictionary(radar), np.random.default_rng(0)
    image = torch.from_numpy(scenes.base.complex_normal(radar.grid_shape, rng))
    data = radar.synthesise(image)
    np.testing.assert_allclose(data.flatten(), b @ image.flatten().numpy(), atol=1e-3)
    np.testing.assert_allclose(
        radar.analyse(data).flatten(), b.conj().T @ data.flatten().numpy(), atol=0.05
    )
    cells = rng.permutation(b.shape[1])[:20]
    overlaps = radar.overlaps(torch.from_numpy(cells)[None], image)[0]
    np.testing.assert_allclose(overlaps, b[:, cells].conj().T @ b[:, cells], atol=1e-3)


@pytest.mark.parametrize(("cells", "steps"), [(0, 400), (144, 1)])
def test_the_fast_step_tends_to_the_dense_solve(cells, steps):
    radar, rng = RADARS[0], np.random.default_rng(0)
    b, powers = dictionary(radar), rng.random((1, *radar.grid_shape)) ** 6
    data = scenes.base.complex_normal((1, 4, 6), rng)
    p = powers.ravel()
    exact = p * (b.conj().T @ np.linalg.solve((b * p) @ b.conj().T + 2 * np.eye(24), data.ravel()))
    beta = torch.zeros(powers.shape, dtype=torch.complex128)
    for _ in range(steps):
        residual = torch.from_numpy(data) - radar.synthesise(beta)
        beta = fast.stepped(radar, beta, torch.from_numpy(powers), residual, 2.0, 0.8, cells)
    np.testing.assert_allclose(beta.flatten(), exact, atol=1e-6)


def test_the_strongest_cells_of_a_large_grid():
    values = torch.rand(2, 2**14, generator=torch.Generator().manual_seed(0))
    assert fast._strongest(values, 8).sort().values.equal(values.topk(8).indices.sort().values)


def test_the_fast_form_parts_the_close_tones():
    """In the median frame. Both forms sometimes misplace a close tone, the fast one oftener."""
    batch = scenes.RadarScene(five_tones=True).sample(15, 0)
    ours, solved = (
        image_metrics(unfold.load(name)(**batch.inputs), batch) for name in ("slim-fast", "slim")
    )
    assert ours["missed"].value() == 0
    assert ours["error_db"].values.median() < 10**0.2 * solved["error_db"].values.median()


def test_a_long_code_needs_no_dense_matrix():
    batch = scenes.RadarScene(waveform="pmcw", samples=16383, oversample=2, targets=2).sample(1, 0)
    result = unfold.load("slim-fast", radar=batch.setup["radar"], refine=True)(**batch.inputs)
    np.testing.assert_allclose(
        result.range_bins[0, :2].sort()[0], batch.truth["range_bins"][0].sort()[0], atol=0.05
    )


def test_the_one_bit_periodogram_is_the_most_likely_amplitude_at_each_point():
    batch = scenes.RadarScene(samples=48, oversample=2, targets=2, snr=5).sample(1, 0).double()
    y, h = (value.numpy().ravel() for value in batch.inputs.values())
    image = baselines.OneBitPeriodogram(batch.setup["radar"])(**batch.inputs).image.flatten()
    for cell in (3, int(image.abs().argmax())):
        atom = dictionary(batch.setup["radar"])[:, cell]

        def cost(p, atom=atom):
            return -log_ndtr(
                y.view(float) * ((p[0] + 1j * p[1]) * atom - p[2] * h).view(float)
            ).sum()

        real, imaginary, gain = minimize(cost, [0, 0, 1]).x
        assert image[cell].item() == pytest.approx((real + 1j * imaginary) / gain, abs=2e-3)
