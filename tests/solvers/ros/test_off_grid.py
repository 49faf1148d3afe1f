"""The general network, whose layers move, add and drop sources."""

from functools import partial

import numpy as np
import pytest
import torch
from helpers import scores

import unfold
from unfold import scenes
from unfold.evaluation.metrics import doa_metrics
from unfold.refine.directions.problem import array_problem
from unfold.solvers.ros import off_grid

QUARTER_BEAM = partial(doa_metrics, beams=0.25)


def test_the_step_is_the_gradient_of_the_papers_misfit():
    batch = scenes.OneBitScene(sensors=9, snapshots=5, sources=2).sample(1).double()
    solver = unfold.RoS(batch.setup["array"], preset="off-grid")
    problem, _ = array_problem(solver.array, *batch.inputs.values(), solver.device)
    state = solver.init(problem)
    field, gain = (value.clone().requires_grad_() for value in (state.field, state.gain))
    fit = torch.view_as_real(0.7 * (field - gain * problem.threshold)).tanh()
    (torch.view_as_real(problem.y) - fit).square().sum().backward()
    downhill, weight, gain_change = off_grid.newton(problem, state, slope=0.7, damping=0.1)
    torch.testing.assert_close(-2 * 0.7**2 * downhill * weight, field.grad)
    stiffness = (problem.threshold.abs() * weight).square().sum()
    torch.testing.assert_close(-2 * 0.7**2 * stiffness * gain_change, gain.grad)


def test_the_layers_list_a_close_pair_and_a_weak_third():
    network, scene = unfold.load("ros"), scenes.ClosePairScene()
    one, every = (scores(s, scene, QUARTER_BEAM, 200) for s in (network.cut(1), network))
    assert every["frames_right_pct"] >= 70
    assert every["frames_right_pct"] > one["frames_right_pct"] + 10


def test_the_close_pair_is_where_its_scene_says():
    truth = scenes.ClosePairScene().sample(200).truth
    gaps = np.sort(np.diff(np.sin(np.radians(truth["angles"].numpy())))) * 16
    assert (gaps[:, 0].min(), gaps[:, 0].max()) == pytest.approx((0.8, 1.6), abs=0.03)
    assert gaps[:, 1].min() >= 2 - 1e-4
    assert truth["magnitudes"].min() == pytest.approx(10 ** (-18 / 20), rel=0.05)


@pytest.mark.parametrize(
    "scene",
    [
        scenes.OneBitScene(angles=[-30, 5, 40], snapshots=1, snr=15),
        scenes.OneBitScene(angles=[-30, 5, 40], sensors=40, snr=-5),
        scenes.PlanarScene(sensors=5, sources=[1, 2], snapshots=128, snr=10),
        scenes.PlanarScene(sensors=16, layout="rectangle", sources=[1, 3], snr=5),
    ],
    ids=["one snapshot", "-5 dB", "circle", "rectangle"],
)
def test_frames_are_right_without_refinement(scene):
    assert scores(unfold.load("ros"), scene, QUARTER_BEAM, 20)["frames_right_pct"] >= 85


@pytest.mark.parametrize("name", ["ros", "ros-tuned"])
@pytest.mark.parametrize(("sensors", "snr"), [(32, 5), (60, 10), (100, 8), (60, 30)])
def test_a_lone_source_without_a_threshold_has_no_harmonic(name, sensors, snr):
    scene = scenes.OneBitScene(sensors=sensors, sources=1, snr=snr, threshold="zero")
    result = unfold.load(name, array=unfold.ULA(sensors))(scene.sample(10, 2).inputs["y"])
    assert (result.count == 1).sum() >= 9


def test_a_true_source_where_the_harmonic_lies_is_kept():
    angles = np.degrees(np.arcsin([0.2, -0.6])).tolist()
    scene = scenes.OneBitScene(angles=angles, magnitudes=(1, 0.3), snr=0, threshold="zero")
    result = unfold.load("ros")(scene.sample(10, 2).inputs["y"])
    assert (result.count == 2).sum() >= 9
