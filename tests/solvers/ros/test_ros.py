from dataclasses import replace

import pytest
from helpers import bound, scores

import unfold
from unfold import baselines, scenes
from unfold.evaluation import bound_scores
from unfold.evaluation.metrics import doa_metrics

ROS = scenes.OneBitScene(
    angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1, jitter=0.5
)
ULA, DUAL = unfold.ULA(60), unfold.DualULA(20, 20)


def test_unfolded_ros_beats_the_beamformer():
    scene = replace(ROS, snr=6)
    ours, beam = (
        scores(s, scene, doa_metrics, 40)
        for s in (unfold.load("ros"), baselines.Beamformer(ULA, 3))
    )
    assert ours["count_right_pct"] >= 95
    assert ours["angle_mse_db"] < beam["angle_mse_db"] - 3


@pytest.mark.parametrize("snr", [0, 15])
@pytest.mark.slow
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
    refined = unfold.load("ros", refine=True, false_alarm=0.001)
    assert scores(refined, scenes.OneBitScene(sources=0), doa_metrics, 50)["false"] == 0
    pair = scenes.OneBitScene(angles=(5.1, 7.1), coherent=1, snr=-6)
    assert scores(refined, pair, doa_metrics, 30)["all_within_pct"] >= 85


def right_share(solver, metric, **scene):
    batch = unfold.scenes.OneBitScene(jitter=0.5, **scene).sample(16, 3)
    return doa_metrics(solver(**batch.inputs), batch)[metric].value()


QUICK = {"step": 1.0, "iterations": 10}  # The same as the 1,000 short steps.


def test_classical_mode_parts_a_pair_that_the_printed_text_parts():
    pair = {"angles": (5.1, 7.7), "magnitudes": (1, 1), "coherent": 1, "snr": -6}
    ours = right_share(unfold.RoS(unfold.ULA(60), **QUICK), "all_within_pct", **pair)
    printed = unfold.RoS(unfold.ULA(60), literal=True, iterations=1)
    assert ours >= max(right_share(printed, "all_within_pct", **pair), 85)


@pytest.mark.parametrize("snr", [-6, 0, 6])
def test_classical_mode_counts_the_papers_sources(snr):
    scene = {"angles": (40.2, -30.5, 5.1), "magnitudes": (1, 1.4, 1.8), "coherent": 1, "snr": snr}
    assert right_share(unfold.RoS(unfold.ULA(60), **QUICK), "count_right_pct", **scene) >= 90


def test_the_read_outs_test_keeps_a_weak_source():
    scene = {"angles": (-20, 15), "magnitudes": (1, 0.25), "snr": 10}
    assert right_share(unfold.RoS(unfold.ULA(60), **QUICK), "missed", **scene) == 0


@pytest.mark.parametrize(("sensors", "snr"), [(32, 5), (60, 10)])
def test_the_read_out_drops_a_lone_sources_harmonics(sensors, snr):
    scene = {"sensors": sensors, "sources": 1, "snr": snr, "threshold": "zero"}
    solver = unfold.load("ros-paper", array=unfold.ULA(sensors))
    assert right_share(solver, "count_right_pct", **scene) >= 90
