"""Few sensors and imperfect ones, with the command line's default solver."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from helpers import bound, scores
from hypothesis import example, given
from hypothesis import strategies as st

import unfold
from unfold import baselines, scenes
from unfold.evaluation import bound_scores
from unfold.evaluation.metrics import doa_metrics
from unfold.physics.line_grid import AngleGrid
from unfold.refine.directions import likelihood
from unfold.refine.directions.likelihood import Likelihood
from unfold.refine.directions.parameters import Layout
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.starts import Bits
from unfold.refine.gauss_newton import minimise

TWO = scenes.OneBitScene(sources=2, separation=35, sector=(-50, 50), snapshots=256, snr=10)
ROWS = {
    "2 sensors": replace(TWO, sensors=2, sources=1, sector=(-30, 30), snapshots=1024),
    "3 sensors": replace(TWO, sensors=3, sources=1),
    "4 sensors": replace(TWO, sensors=4),
    "small errors": replace(TWO, sensors=16, snapshots=1024, phase_error=5, gain_error=0.5),
    "large errors": replace(TWO, sensors=32, snapshots=128, phase_error=15, gain_error=1.5),
    "coloured noise": replace(TWO, sensors=16, snr=3, noise_correlation=0.5),
    "a stuck channel": replace(TWO, sensors=32, snapshots=64, stuck=1),
}


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.slow
def test_frames_are_right_and_intervals_cover(row):
    result = scores(
        unfold.load("ros", refine=True), ROWS[row], partial(doa_metrics, tolerance=3), 20
    )
    assert result["all_within_pct"] >= 90
    assert result["coverage_pct"] >= 88


@pytest.mark.parametrize("phase_error", [0, 12])
def test_a_poor_model_is_reported_with_its_size(phase_error):
    batch = replace(TWO, sensors=24, phase_error=phase_error).sample(8, 0)
    result = unfold.load("ros", array=batch.setup["array"], refine=True)(**batch.inputs)
    assert result.misfit.tolist() == [phase_error > 0] * 8
    assert 0.8 * phase_error <= result.model_error.mean().rad2deg() <= 1.4 * phase_error


def test_a_stuck_channel_is_named_and_a_steady_signal_is_not():
    y = replace(TWO, sensors=8, threshold="zero").sample(1, 0).inputs["y"][0]
    solver = unfold.load("ros", array=unfold.ULA(8))
    assert not solver(y[:, :1].expand(8, 99)).stuck.any()
    y.real[5] = 1
    assert solver(y).stuck.nonzero().tolist() == [[5]]


def snapshots(array, angles, seed=0, count=256, noise=0.3):
    rng = np.random.default_rng(seed)
    signals, noises = (
        scenes.base.complex_normal((n, count), rng) for n in (len(angles), array.sensors)
    )
    return unfold.quantize(
        array.steering(np.array(angles, float)).numpy() @ signals + noise * noises
    )


def test_endfire_on_a_dense_array():
    array = unfold.ULA(16, 0.4)
    result = unfold.load("ros", array=array, refine=True)(snapshots(array, [88]))
    assert result.count == 1
    assert abs(result.angles[0] - 88) < 2.1


@pytest.mark.parametrize(("sector", "angle"), [(None, -12), ((30, 80), 58.9)])
def test_a_wide_array_lists_a_source_once(sector, angle):
    array = unfold.ULA(4, 0.94)
    result = unfold.load("ros", array=array, refine=True, sector=sector)(snapshots(array, [-12]))
    assert result.angles[: result.count].tolist() == pytest.approx([angle], abs=1)


def test_a_told_count_is_returned_with_the_weak_ones_marked():
    array = unfold.ULA(12)
    result = unfold.load("rocs-doa", array=array, sources=3, refine=True)(snapshots(array, [20]))
    assert result.count == 3
    assert result.angles[~result.weak].tolist() == pytest.approx([20], abs=0.3)


GAINS = np.exp(np.random.default_rng(1).normal(0, [0.17, 1.5], (16, 2)) @ [1, 1j])


@pytest.mark.parametrize(
    "build",
    [
        lambda a: unfold.load("ros", array=a, refine=True),
        lambda a: unfold.load("rocs-doa", array=a, sources=2),
        partial(baselines.Beamformer, sources=2),
        partial(baselines.MUSIC, sources=2),
        partial(baselines.ComplexBIHT, sources=2),
        partial(baselines.L21Likelihood, sources=2, iterations=30),
    ],
)
def test_every_direction_finder_honours_the_gains(build):
    array = unfold.ULA(16, gains=GAINS)
    result = build(array)(snapshots(array, [-20, 31], count=64))
    assert result.angles[: result.count].tolist() == pytest.approx([-20, 31], abs=1)


@given(
    st.sampled_from([2, 3, 5, 16, 128]),
    st.sampled_from([1, 7, 200]),
    st.floats(-15, 40),
    st.sampled_from(["zero", "gaussian"]),
    st.integers(0, 99),
)
@example(2, 16384, 40, "gaussian", 0)
def test_the_refinement_is_a_descent(sensors, count, snr, threshold, seed):
    scene = scenes.OneBitScene(
        sensors=sensors, snapshots=count, snr=snr, threshold=threshold, sources=min(2, sensors - 1)
    )
    batch = scene.sample(1, seed).double()
    array, inputs = batch.setup["array"], batch.inputs
    bits = Bits.of(ArrayProblem(inputs["y"], inputs.get("threshold", 0 * inputs["y"])))
    sines = batch.truth["angles"].deg2rad().sin() + array.beamwidth / 5
    costs = []

    class Watched(Likelihood):
        def equations(self, fit):
            costs.append(self.cost(fit))
            return super().equations(fit)

    model = Watched(AngleGrid(array, 0.1), Layout(array, sines.shape[1], False), 0.1)
    start = model.first(bits, model.start(bits, sines))
    fit, settled = minimise(model, start, likelihood.TOLERANCE, likelihood.MOST_STEPS)
    assert (torch.cat([*costs, model.cost(fit)]).diff() <= 0).all()
    assert settled or len(costs) == likelihood.MOST_STEPS


def test_a_fit_that_runs_out_of_steps_says_so(monkeypatch):
    solver, y = (
        unfold.load("ros", array=unfold.ULA(5), refine=True),
        snapshots(unfold.ULA(5), [0, 25]),
    )
    assert solver(y).settled
    monkeypatch.setattr(likelihood, "MOST_STEPS", 1)
    monkeypatch.setattr(likelihood, "TOLERANCE", 1e-9)
    assert not solver(y).settled


def rig(sensors, degrees=20, seed=0):
    parts = np.random.default_rng(seed).normal(0, [1.5 / 8.686, np.radians(degrees)], (sensors, 2))
    return np.exp(parts @ [1, 1j])


FRAMES = scenes.OneBitScene(sources=[1, 3], beams_apart=1.5, snr=10, coherent=0.3)


@pytest.mark.parametrize(
    ("sensors", "degrees", "threshold"), [(8, 20, "gaussian"), (12, 200, "zero")]
)
@pytest.mark.slow
def test_calibration_learns_the_gains_up_to_a_ramp(sensors, degrees, threshold):
    gains, line = rig(sensors, degrees), np.arange(sensors)
    batch = replace(FRAMES, sensors=sensors, gains=gains, threshold=threshold).sample(50, 0)
    errors = np.array(unfold.calibrate(unfold.ULA(sensors), **batch.inputs).gains) / gains
    phases = np.unwrap(np.angle(errors[1:] / errors[:-1])).cumsum()
    assert np.degrees(np.std(phases - np.polyval(np.polyfit(line[1:], phases, 1), line[1:]))) < 1
    assert np.std(20 * np.log10(abs(errors))) < 0.5


@pytest.mark.slow
def test_with_a_reference_angles_are_near_the_calibrated_bound():
    gains, offsets = rig(12), 0.15 * rig(12, 200, 1)
    frames = replace(FRAMES, sensors=12, gains=gains, angles=[10], sources=1, snr=5).sample(50, 0)
    h = frames.inputs["threshold"]
    y = unfold.quantize(frames.truth["analog"], h + torch.from_numpy(offsets)[:, None])
    array = unfold.calibrate(unfold.ULA(12), y, h, reference=10)
    np.testing.assert_allclose(array.offsets, offsets, atol=0.07)
    scene = replace(FRAMES, sensors=12, gains=gains, angles=[-20, 31], sources=2, snr=0, coherent=0)
    batch = scene.sample(100, 1)
    result = unfold.load("ros", array=array.calibrated(array.gains), refine=True)(**batch.inputs)
    error = doa_metrics(result, batch)["angle_mse_db"].value()
    assert error < bound(bound_scores.one_bit_doa, scene, 30, "angle_mse_db") + 1.5


@pytest.mark.parametrize(
    ("changes", "frames", "message"),
    [
        ({"sources": 0}, 5, "no source"),
        ({"sources": 1, "snapshots": 16}, 2, "record about"),
        ({"sources": 1, "angles": [10]}, 20, "same wavefront"),
        ({"sensors": 2}, 5, "reference"),
    ],
)
def test_frames_that_cannot_fix_the_gains_are_refused(changes, frames, message):
    batch = replace(FRAMES, **{"sensors": 8} | changes).sample(frames, 0)
    with pytest.raises(unfold.InputError, match=message):
        unfold.calibrate(batch.setup["array"], **batch.inputs)


@pytest.mark.parametrize("snr", [10, 40])
def test_a_source_that_explains_every_sign_of_one_snapshot_is_kept(snr):
    batch = replace(TWO, sensors=32, sources=1, snapshots=1, threshold="zero", snr=snr).sample(8, 0)
    result = unfold.load("ros", array=batch.setup["array"], refine=True)(**batch.inputs)
    assert result.count.tolist() == [1] * 8
    np.testing.assert_allclose(result.angles[:, :1], batch.truth["angles"], atol=0.7)


@pytest.mark.parametrize("sensors", [4, 16])
def test_few_sensors_do_not_read_magnitudes_low(sensors):
    batch = replace(TWO, sensors=sensors).sample(12, 0)
    result = unfold.load("ros", array=batch.setup["array"], refine=True)(**batch.inputs)
    assert abs(result.magnitudes.nansum() / batch.truth["magnitudes"].sum() - 1) < 0.05


def test_a_weak_coherent_source_is_not_taken_for_gain_errors():
    scene = unfold.scenes.OneBitScene(
        sensors=16, snapshots=128, angles=[-20, 15], magnitudes=[1, 0.15], coherent=1, snr=10
    )
    batch = scene.sample(4, seed=5)
    solver = unfold.load("ros@6f3f318", array=batch.setup["array"], refine=True)
    assert solver(**batch.inputs).count.tolist() == [2] * 4
