import numpy as np
import pytest
import torch
from helpers import dictionary
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

import unfold
from unfold import bounds, scenes
from unfold.physics.grid import AngleGrid

FACTORS = st.tuples(st.integers(1, 4), st.integers(1, 3))
RADARS = st.one_of(
    st.builds(unfold.LFMCW, st.integers(2, 9), st.integers(1, 5), FACTORS),
    st.builds(
        unfold.PMCW,
        st.sampled_from([unfold.m_sequence(7), (1, 1, -1, 1)]),
        st.integers(1, 5),
        FACTORS,
    ),
)


def normal(*shape, seed=0):
    return torch.randn(
        *shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed)
    )


@given(RADARS)
def test_radar_operators_equal_the_dictionary_and_its_adjoint(radar):
    image, frame, b = (
        normal(*radar.grid_shape),
        normal(radar.chirps, radar.samples),
        dictionary(radar),
    )
    np.testing.assert_allclose(
        radar.synthesise(image).flatten(), b @ image.numpy().ravel(), atol=1e-4
    )
    forward, backward = radar.synthesise(image).flatten(), radar.analyse(frame).flatten()
    assert torch.vdot(frame.flatten(), forward).item() == pytest.approx(
        torch.vdot(backward, image.flatten()).item()
    )


def test_an_m_sequence_has_flat_sidelobes():
    code = np.array(unfold.m_sequence(31))
    assert [code @ np.roll(code, shift) for shift in range(31)] == [31] + [-1] * 30


def test_physical_axes_match_a_known_radar():
    radar = unfold.LFMCW(
        128, 128, slope=60e12, sample_rate=2.5e6, carrier=77.4201e9, chirp_time=184e-6
    )
    assert (radar.metres_per_bin, radar.speed_per_bin) == pytest.approx(
        (0.048794, 0.082207), abs=1e-6
    )


@given(st.lists(st.floats(-5, 5).map(lambda p: round(p, 2)), min_size=2, max_size=7, unique=True))
def test_the_fast_beam_equals_the_plain_product(positions):
    field = normal(2, len(positions), 3)
    a = np.exp(2j * np.pi * np.outer(positions, np.sin(np.radians(np.arange(-90, 91)))))
    expected = np.linalg.norm(a.conj().T @ field.numpy(), axis=2)
    np.testing.assert_allclose(
        AngleGrid(unfold.LinearArray(positions), 1.0).beam(field), expected, atol=1e-7
    )


def test_the_comparator_subtracts_the_threshold_and_counts_zero_as_plus():
    assert unfold.quantize(np.array([0j, 1 + 1j, 2 - 3j]), 1 + 2j).tolist() == [
        -1 - 1j,
        1 - 1j,
        1 - 1j,
    ]
    assert unfold.quantize(np.array([0.0, -2])).tolist() == [1, -1]


def inverse_fisher(mean, parameters, weight=lambda _: 1.0):
    slopes = jacobian(mean, parameters, vectorize=True)
    return torch.linalg.pinv(
        (slopes.T * weight(mean(parameters))) @ slopes, rtol=1e-12, hermitian=True
    )


def sign_weight(margin):
    law = torch.distributions.Normal(0.0, 1.0)
    return law.log_prob(margin).exp() ** 2 / (law.cdf(margin) * law.cdf(-margin)).clamp_min(1e-300)


def parts(values):
    return torch.view_as_real(values).flatten()


ANGLES, SIGNALS = torch.tensor([-20.0, 31.0], dtype=torch.float64), normal(2, 4)
SOURCES = torch.cat([ANGLES, parts(SIGNALS)])


def field(array, parameters):
    return array.steering(parameters[:2]) @ torch.complex(*parameters[2:18].view(2, 4, 2).unbind(2))


def test_doa_bound_matches_the_closed_form_for_one_source():
    sensors, snapshots, angle, sigma = 12, 7, 25.0, 0.8
    variance = (
        6
        * sigma**2
        / (snapshots * sensors * (sensors**2 - 1) * (np.pi * np.cos(np.radians(angle))) ** 2)
    )
    bound = bounds.doa(unfold.ULA(sensors), [angle], np.ones((1, snapshots)), sigma)
    assert bound.item() == pytest.approx(np.degrees(np.sqrt(variance)) ** 2)


def test_one_bit_doa_bound_matches_autograd():
    array, threshold = (
        unfold.LinearArray([0, 0.4, 1.1, 1.5, 2.3, 3, 3.4, 4.4]),
        normal(8, 4, seed=1),
    )
    parameters = torch.cat([SOURCES, torch.tensor([2.0])])
    expected = inverse_fisher(
        lambda p: parts(field(array, p) - threshold) * 2**0.5 / p[-1], parameters, sign_weight
    )
    torch.testing.assert_close(
        bounds.one_bit_doa(array, ANGLES, SIGNALS, 2.0, threshold),
        expected.diagonal()[:2],
        rtol=1e-5,
        atol=0,
    )


def test_one_bit_costs_pi_over_two_at_low_snr():
    arguments = unfold.ULA(10), ANGLES, SIGNALS, 100.0
    assert (bounds.one_bit_doa(*arguments) / bounds.doa(*arguments)).tolist() == pytest.approx(
        [np.pi / 2] * 2, rel=1e-3
    )


def test_magnitude_bound_matches_autograd():
    array = unfold.DualULA(8, 7)
    expected = inverse_fisher(lambda p: field(array, p).abs().flatten() / 0.2, SOURCES)
    torch.testing.assert_close(
        bounds.magnitude_doa(array, ANGLES, SIGNALS, 0.2),
        expected.diagonal()[:2],
        rtol=1e-5,
        atol=0,
    )


def test_tone_bound_matches_autograd():
    threshold, samples, chirps = (
        normal(6, 10),
        torch.arange(10.0).double() / 10,
        torch.arange(6.0).double() / 6,
    )
    parameters = torch.tensor([2.3, 6.1, -1.2, 0.7, 1.0, 0.3, -0.5, 0.8, 1.5], dtype=torch.float64)

    def margin(p):
        phases = p[:2] * samples[:, None] + p[2:4] * chirps[:, None, None]
        frame = (torch.complex(p[4:6], p[6:8]) * torch.exp(2j * torch.pi * phases)).sum(2)
        return parts(frame - threshold) * 2**0.5 / p[8]

    expected = inverse_fisher(margin, parameters, sign_weight).diagonal()[:4].view(2, 2).T
    amplitudes = torch.complex(parameters[4:6], parameters[6:8])
    bound = bounds.one_bit_tones(
        unfold.LFMCW(10, 6), parameters[:2], parameters[2:4], amplitudes, 1.5, threshold
    )
    torch.testing.assert_close(bound, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("bistatic", [True, False])
def test_localisation_bound_matches_autograd(bistatic):
    out, back, target = normal(5, 3).real, normal(4, 3, seed=1).real, normal(3, seed=2).real

    def ranges(z):
        one_way = (z - out).norm(dim=1)
        return (one_way[:, None] + (z - back).norm(dim=1) if bistatic else one_way).flatten() / 3

    torch.testing.assert_close(
        bounds.localisation(target, out, back if bistatic else None, 3.0),
        inverse_fisher(ranges, target),
    )


@pytest.mark.parametrize("kind", ["gaussian", "uniform"])
def test_scenes_have_the_stated_snr_threshold_and_separation(kind):
    batch = scenes.OneBitScene(sources=[1, 4], strength=[1, 2], snr=6, threshold=kind).sample(40, 0)
    truth = batch.truth
    clean = batch.setup["array"].steering(truth["angles"].nan_to_num()) @ truth["signals"]

    def share(values):
        return (values.abs().square().mean((1, 2)) / clean.abs().square().mean((1, 2))).mean()

    assert share(truth["analog"] - clean) == pytest.approx(10**-0.6, rel=0.02)
    assert share(batch.inputs["threshold"]) == pytest.approx(0.3, rel=0.02)
    assert truth["angles"].diff().nan_to_num(99).min() >= 8
    assert set(truth["count"].tolist()) == {1, 2, 3, 4}


def test_sparse_scenes_flip_exactly_the_stated_share():
    batch = scenes.SparseScene(100, 40, flips=0.2).sample(3, 0)
    clean = (batch.inputs["matrix"] @ batch.truth["x"][..., None])[..., 0].sign()
    assert (clean != batch.inputs["y"]).sum(1).tolist() == [20] * 3


def test_a_threshold_per_chirp_takes_eight_levels():
    threshold = (
        scenes.RadarScene(samples=16, chirps=200, varies="chirp").sample(1, 0).inputs["threshold"]
    )
    assert threshold.shape == (1, 200, 1)
    assert len(threshold.real.unique()) == 8


def test_the_neighbourhood_is_a_parabolic_window():
    grid, rows = AngleGrid(unfold.ULA(16), 1.0), torch.tensor([[0, 3, 70, 72, 80, 95, 180]])
    values, sines = normal(1, 7).abs(), np.sin(np.radians(np.arange(-90, 91)))
    beams = 8 * sines[rows[0]]
    window = np.maximum(1 - (np.subtract.outer(beams, beams) / 2.5) ** 2, 0)
    expected = window @ (values[0].numpy() * 8 * np.gradient(sines)[rows[0]] / 2)
    np.testing.assert_allclose(grid.neighbourhood(rows, values)[0], expected, atol=1e-12)
