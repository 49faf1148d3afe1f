"""What is listed where there is nothing, and what is said where the model does not hold."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from unfold import baselines, scenes
from unfold.scenes.base import complex_normal

NOISE = scenes.OneBitScene(sources=0, threshold="zero", sensors=4, snapshots=32)
ONE = scenes.OneBitScene(sources=1, threshold="zero", sensors=8, snapshots=128, snr=10)


def solved(scene, trials, **settings):
    batch = scene.sample(trials, 0)
    solver = unfold.load("ros", array=batch.setup["array"], refine=True, **settings)
    return solver(**batch.inputs), batch


def of_field(field, noise=0.3):
    """The default's result for signs of ``field`` ``(sensors, snapshots)`` plus noise."""
    y = unfold.quantize(field + noise * complex_normal(field.shape, np.random.default_rng(1)))
    return unfold.load("ros", array=unfold.ULA(len(field)), refine=True)(y)


def wave(sensors, angles, snapshots=512):
    """One source, whose angle may change from snapshot to snapshot."""
    steering = unfold.ULA(sensors).steering(np.atleast_1d(angles).astype(float)).numpy()
    return steering * complex_normal((1, snapshots), np.random.default_rng(0))


@pytest.mark.parametrize(("rate", "least", "most"), [(0.005, 0, 6), (0.1, 30, 80)])
def test_noise_gives_sources_at_the_chosen_rate(rate, least, most):
    assert least <= (solved(NOISE, 600, false_alarm=rate)[0].count > 0).sum() <= most


def test_a_long_record_of_noise_gives_none():
    assert not solved(replace(NOISE, sensors=2, snapshots=16384), 6)[0].count.any()


def test_filtered_noise_gives_none_and_counts_its_independent_snapshots():
    result = solved(replace(NOISE, snapshots=1024, noise_band=0.05), 12)[0]
    assert not result.count.any()
    assert ((result.independent > 20) & (result.independent < 120)).all()


def test_error_bars_widen_in_filtered_noise():
    scene = replace(ONE, snapshots=512, snr=0, angles=[10], waveform="constant")
    white, narrow = (
        solved(replace(scene, noise_band=band), 4, gain_tolerance=1e-3)[0].angle_std[:, 0].mean()
        for band in (1.0, 0.1)
    )
    assert narrow / white == pytest.approx(10**0.5, rel=0.35)


@pytest.mark.parametrize("waveform", ["carrier", "constant"])
def test_a_carrier_has_no_ghosts(waveform):
    result, batch = solved(replace(ONE, waveform=waveform, sector=(10, 55)), 10)
    assert result.count.tolist() == [1] * 10
    np.testing.assert_allclose(result.angles[:, :1], batch.truth["angles"], atol=1.5)


@pytest.mark.parametrize("waveform", ["carrier", "qpsk"])
def test_a_weaker_source_of_constant_modulus_is_kept(waveform):
    scene = replace(ONE, waveform=waveform, sources=2, separation=35, magnitudes=[1, 0.45], snr=12)
    assert (solved(scene, 10)[0].count >= 2).sum() >= 9


def test_a_weak_carrier_is_right_or_flagged_beside_one_that_saturates():
    scene = replace(ONE, waveform="carrier", sources=2, angles=[-30, 12.5], magnitudes=[1, 0.4])
    result, batch = solved(replace(scene, snr=15, snapshots=256), 6)
    is_right = ((result.angles[:, :2] - batch.truth["angles"]).abs() < 3).all(1)
    assert (is_right | result.ambiguous).all()


def test_symbols_in_step_with_their_carrier_have_no_ghosts():
    scene = replace(ONE, waveform="qpsk", sources=2, separation=35, snapshots=256)
    assert (solved(scene, 16)[0].count == 2).sum() >= 15


def test_two_sources_on_four_sensors():
    scene = replace(ONE, sensors=4, snapshots=64, sources=2, separation=35, sector=(-50, 50))
    result, batch = solved(scene, 24)
    within = ((result.angles[:, :2] - batch.truth["angles"]).abs() < 3).all(1)
    assert (within & (result.count == 2)).sum() >= 18


def test_a_weak_source_in_a_long_record_is_as_accurate_as_the_beamformer():
    result, batch = solved(replace(ONE, snapshots=2048, snr=-10, sector=(-40, 40)), 8)
    beam = baselines.Beamformer(batch.setup["array"], 1)(**batch.inputs)
    ours, theirs = (
        (r.angles[:, :1] - batch.truth["angles"]).square().mean() for r in (result, beam)
    )
    assert result.count.tolist() == [1] * 8
    assert ours < 1.2 * theirs


def test_a_steady_source_raises_no_flag():
    result = of_field(wave(8, 25))
    assert result.angles[: result.count].tolist() == pytest.approx([25], abs=0.5)
    assert not torch.stack([result.misfit, result.moving, result.ambiguous, result.dc_offset]).any()
    assert not result.pulsed


def test_swapped_cables_are_a_poor_fit():
    assert of_field(wave(8, 25)[[0, 1, 3, 2, 4, 5, 6, 7]]).misfit


def test_a_pulsed_source_is_flagged():
    field = 5 * wave(8, 25, 1024) * (np.arange(1024) % 100 < 25)
    noise = complex_normal(field.shape, np.random.default_rng(1))
    answer = unfold.doa(unfold.quantize(field + noise))
    assert answer.result.pulsed.all()
    assert "pulsed" in str(answer)


def test_a_moving_source_is_flagged():
    assert of_field(wave(8, np.linspace(10, 30, 512))).moving


@pytest.mark.parametrize("sensors", [3, 4])
def test_as_many_sources_as_sensors_are_ambiguous(sensors):
    scene = replace(ONE, sensors=sensors, sources=sensors, snapshots=256, separation=20)
    result = solved(scene, 8)[0]
    # Sources that happen to fill every beam alike are white noise to any method.
    assert result.ambiguous[result.count > 0].all()
    assert result.ambiguous.sum() >= 4


@pytest.mark.parametrize("offsets", [0.5, 0.4 * complex_normal((8, 1), np.random.default_rng(2))])
def test_a_receivers_offset_is_named_and_is_no_source(offsets):
    result = of_field(wave(8, 25) + offsets)
    assert result.dc_offset
    assert result.angles[: result.count].tolist() == pytest.approx([25], abs=0.5)


@pytest.mark.slow
def test_one_snapshot_of_noise_gives_none():
    assert (solved(replace(NOISE, sensors=16, snapshots=1), 100)[0].count > 0).sum() <= 2


def test_a_source_that_crosses_beams_is_flagged():
    rng = np.random.default_rng(3)
    steering = unfold.ULA(16).steering(np.linspace(10, 20, 256)).numpy()
    field = 2 * steering * complex_normal((4, 1, 256), rng) + complex_normal((4, 16, 256), rng)
    assert unfold.doa(unfold.quantize(field)).result.moving.all()


def test_a_source_outside_the_sector_makes_none_inside():
    result = solved(replace(ONE, sources=2, angles=[-10, 36], snr=5), 6, sector=(-30, 30))[0]
    assert result.count.tolist() == [1] * 6
    np.testing.assert_allclose(result.angles[:, 0], -10, atol=1.5)
