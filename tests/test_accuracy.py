"""The shipped models and the baselines against the bound and each other, on a few trials.

The limits leave room for so few. docs/results.md has the full experiments.
"""

from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import scores

import unfold
from unfold import baselines, scenes
from unfold.baselines.separate_subarrays import angles_from_sines
from unfold.evaluation import bound_scores
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.metrics import doa_metrics, position_metrics, sparse_metrics
from unfold.scenes.base import TEST

ROS = scenes.OneBitScene(
    angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1, jitter=0.5
)
SPARSE = scenes.SparseScene(shared_matrix=True)
MAGNITUDES = scenes.MagnitudeScene(angles=(-30, -10, 50), jitter=0.5)
ULA, DUAL = unfold.ULA(60), unfold.DualULA(20, 20)


def bound(function, scene, trials, name):
    return function(scene.sample(trials, (TEST, 1, 0)))[name].value()


def test_unfolded_rocs_beats_its_own_start_and_the_cut_solver():
    error = scores(unfold.load("rocs"), SPARSE, sparse_metrics, 100)["error"]
    assert error < 0.032
    assert error < 0.6 * scores(unfold.ROCS(5, iterations=12), SPARSE, sparse_metrics, 100)["error"]


def test_unfolded_ros_beats_the_beamformer():
    scene = replace(ROS, snr=6)
    ours, beam = (
        scores(s, scene, doa_metrics, 40)
        for s in (unfold.load("ros"), baselines.Beamformer(ULA, 3))
    )
    assert ours["count_right_pct"] >= 95
    assert ours["angle_mse_db"] < beam["angle_mse_db"] - 3


@pytest.mark.parametrize("snr", [0, 15])
def test_refined_ros_sits_on_the_bound(snr):
    scene = replace(ROS, snr=snr)
    ours = scores(unfold.load("ros", refine=True), scene, doa_metrics, 60)
    assert ours["count_right_pct"] >= 98
    assert ours["angle_mse_db"] == pytest.approx(
        bound(bound_scores.one_bit_doa, scene, 60, "angle_mse_db"), abs=2
    )
    assert ours["magnitude_mse_db"] < -20
    assert 88 <= ours["coverage_pct"] <= 99


def test_refinement_finds_nothing_in_noise_and_splits_a_close_pair():
    refined = unfold.load("ros", refine=True)
    assert scores(refined, scenes.OneBitScene(sources=0), doa_metrics, 50)["false"] == 0
    pair = scenes.OneBitScene(angles=(5.1, 7.1), coherent=1, snr=-6)
    assert scores(refined, pair, doa_metrics, 30)["all_within_pct"] >= 85


@pytest.mark.parametrize("snr", [15, 35])
def test_refined_toybar_sits_on_the_bound(snr):
    scene = replace(MAGNITUDES, snr=snr)
    ours = scores(unfold.load("toybar", refine=True), scene, doa_metrics, 60)
    assert ours["count_right_pct"] == 100
    assert ours["angle_rmse_deg"] < 1.3 * bound(
        bound_scores.magnitude_doa, scene, 60, "angle_rmse_deg"
    )
    assert 85 <= ours["coverage_pct"] <= 99.9


@pytest.mark.parametrize(
    "solver",
    [
        unfold.ToyBar(DUAL, starts=8),
        unfold.ToyBar(DUAL, starts=8, fine_grid=True),
        baselines.SeparateSubarrays(DUAL, 3, starts=8),
    ],
    ids=["joint", "fine grid", "separate"],
)
def test_classical_toybar_finds_the_three_sources(solver):
    result = scores(solver, replace(MAGNITUDES, snr=25), partial(doa_metrics, tolerance=2.5), 2)
    assert result["all_within_pct"] == 100


@pytest.mark.parametrize("tilt", [20.0, -15.0])
@pytest.mark.parametrize("angles", [[-30.0, 50], [-30.0, -10, 50], [-40.0, -5, 10, 60]])
def test_sine_differences_fix_the_angles_despite_shift_and_mirror(angles, tilt):
    truth = torch.tensor([angles], dtype=torch.float64)
    first, second = truth.deg2rad().sin() + 0.1, -(truth - tilt).deg2rad().sin().flip(1)
    torch.testing.assert_close(angles_from_sines(first, second, torch.pi * tilt / 180), truth)


@pytest.mark.parametrize("variant", ["spice", "likes", "slim", "iaa"])
def test_unfolded_spice_resolves_the_five_tones(variant):
    result = scores(unfold.load(variant), scenes.RadarScene(five_tones=True), image_metrics, 10)
    assert result["all_found_pct"] == 100
    assert result["amplitude_nmse_db"] < -15


@pytest.mark.parametrize("variant", ["spice", "likes", "slim", "iaa"])
def test_full_precision_spice_resolves_them_too(variant):
    scene = scenes.RadarScene(samples=256, five_tones=True)
    result = scores(unfold.WeightedSpice(unfold.LFMCW(256), variant), scene, image_metrics, 3)
    assert result["all_found_pct"] == 100
    assert result["amplitude_nmse_db"] < -8


def test_refined_tones_sit_on_the_bound():
    scene = scenes.RadarScene(five_tones=True, jitter=0.5)
    ours = scores(unfold.load("slim", refine=True), scene, image_metrics, 30)
    assert ours["missed"] == 0
    assert ours["range_mse_db"] == pytest.approx(
        bound(bound_scores.one_bit_tones, scene, 30, "range_mse_db"), abs=2.5
    )
    assert 88 <= ours["coverage_pct"] <= 99.9


def test_refined_amplitudes_have_the_right_phase():
    batch = scenes.RadarScene(samples=32, chirps=16, oversample=3, targets=1, snr=5).sample(4, 0)
    result = unfold.load("slim", radar=batch.setup["radar"], refine=True)(**batch.inputs)
    assert (result.amplitudes[:, :1] / batch.truth["amplitudes"] - 1).abs().max() < 0.35


@pytest.mark.parametrize(
    ("noise", "sigma"), [("gaussian", 10), ("mixture", 126), ("exponential", 100), ("laplace", 1e4)]
)
def test_unfolded_cfn_ao_matches_classical_in_rmse(noise, sigma):
    scene = scenes.BistaticScene(target=None, noise=noise, sigma=sigma)
    ours, classical = (
        scores(s, scene, position_metrics, 1000)
        for s in (unfold.load("cfn-ao", refine=True), unfold.CFNAO())
    )
    assert (
        ours["rmse"]
        <= classical["rmse"]
        < 1.4 * bound(bound_scores.localisation, scene, 1000, "rmse")
    )
    assert ours["far_off"] == 0
    assert 90 <= ours["coverage_pct"] <= 98


@pytest.mark.parametrize(
    "solver",
    [
        baselines.Beamformer(ULA, 3),
        baselines.MUSIC(ULA, 3, smoothing=0.15),
        baselines.MUSIC(ULA, 3, smoothing=0.15, full_precision=True),
        baselines.L21Likelihood(ULA, 3),
        baselines.ComplexBIHT(ULA, 3),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_direction_baselines(solver):
    assert scores(solver, ROS, doa_metrics, 8)["all_within_pct"] == 100


def test_plain_music_needs_independent_sources():
    music = baselines.MUSIC(ULA, 3, full_precision=True)
    assert scores(music, replace(ROS, coherent=0), doa_metrics, 8)["angle_mse_db"] < -25
    assert scores(music, ROS, doa_metrics, 8)["angle_mse_db"] > -25


def test_sparse_baselines():
    clean = replace(SPARSE, flips=0)
    assert scores(baselines.BIHT(5), clean, sparse_metrics, 16)["error"] < 0.03
    assert scores(baselines.BIHT(5, norm=2, step=30), clean, sparse_metrics, 16)["error"] < 0.06
    assert scores(baselines.AOP(5, 0.1), SPARSE, sparse_metrics, 16)["error"] < 0.06


def test_the_periodogram_finds_a_tone_and_its_amplitude():
    scene = scenes.RadarScene(targets=1, off_grid=0, snr=-5)
    result = scores(baselines.Periodogram(unfold.LFMCW(1024)), scene, image_metrics, 10)
    assert result["missed"] == 0
    assert result["amplitude_nmse_db"] < -15


@pytest.mark.parametrize(
    ("solver", "cost"),
    [
        (baselines.LpLocalisation(2), lambda r: r.square().sum()),
        (baselines.LpLocalisation(1.5), lambda r: (r.abs() ** 1.5).sum()),
        (baselines.LpLocalisation(1), lambda r: r.abs().sum()),
        (baselines.BalancedLocalisation(), lambda r: r.var()),
    ],
)
def test_localisation_baselines_reach_scipys_minimum(solver, cost):
    from scipy.optimize import minimize

    inputs = scenes.BistaticScene(noise="exponential", sigma=100).sample(1, 0).inputs

    def objective(z):
        out, back = (
            (torch.as_tensor(z) - inputs[name]).double().norm(dim=1)
            for name in ("transmitters", "receivers")
        )
        return float(cost(inputs["ranges"][0] - out[:, None] - back))

    best = minimize(objective, [300.0, 200.0], method="Nelder-Mead").fun
    assert objective(solver(**inputs).position[0]) == pytest.approx(best, rel=1e-3)


def test_unfolded_spice_stays_accurate_when_its_powers_grow_large():
    scene = scenes.RadarScene(samples=32, chirps=32, oversample=2, targets=3, off_grid=0, snr=10)
    # A steep exponent stands in for a frame too large for a quick test.
    solver = unfold.load("slim", exponent=[1.0] * 13 + [3.0, 1.0])
    assert scores(solver, scene, image_metrics, 2)["error_db"] < -15
