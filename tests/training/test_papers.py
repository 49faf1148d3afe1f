"""The papers' own iterations, learned."""

from dataclasses import replace

import pytest
from helpers import config, learned, scores

import unfold
from unfold import scenes
from unfold.cli.train import train
from unfold.evaluation.metrics import doa_metrics, position_metrics, sparse_metrics
from unfold.evaluation.models import variant
from unfold.evaluation.trials import by_layer
from unfold.training.demo import demo

ROS = scenes.OneBitScene(
    angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1, jitter=0.5, snr=(-6, 12)
)
# The options that choose a start, how often the outliers are updated, and what is computed.
MAY_DIFFER = {"start", "trust_start", "inner_steps", "candidates"}


@pytest.mark.parametrize("name", ["ros", "rocs", "rocs-doa", "slim", "toybar", "cfn-ao"])
def test_a_paper_model_and_its_twin_add_no_step(name):
    network, tuned = (unfold.load(f"{name}-paper{twin}") for twin in ("", "-tuned"))
    classical = variant(network, "classical")
    assert (tuned.form, tuned.layers, tuned.weights()) == (network.form, network.layers, {})
    assert {k for k, v in vars(network.form).items() if v != vars(classical.form)[k]} <= MAY_DIFFER
    # A constant that is zero in classical mode switches on a step of ours.
    off = [key for key, values in classical.schedule.learned().items() if not any(values)]
    for model in (network, tuned):
        assert {key for key in off if any(model.schedule.learned()[key])} <= {"row_softness"}


@pytest.mark.parametrize(
    "scene",
    [
        ROS,
        scenes.OneBitScene(sources=7, snr=0),
        scenes.OneBitScene(angles=(40.2, -30.5), magnitudes=(1, 0.316), snr=6),
    ],
    ids=["the paper's", "seven sources", "10 dB down"],
)
def test_learned_ros_counts_right(scene):
    assert scores(unfold.load("ros-paper"), scene, doa_metrics, 24)["count_right_pct"] >= 95


@pytest.mark.parametrize("target", [(300, 200), None])
def test_learned_cfn_ao_is_as_right_as_classical_mode_in_fewer_steps(target):
    network = unfold.load("cfn-ao-paper")
    scene = scenes.BistaticScene(target=target, noise="exponential", sigma=100)
    ours, classical = (
        scores(s, scene, position_metrics, 300) for s in (network, variant(network, "classical"))
    )
    assert ours["rmse"] < 1.05 * classical["rmse"]
    assert ours["steps"] < 0.7 * classical["steps"]


def test_learned_cfn_ao_converges_at_the_edge_of_the_stations():
    network = unfold.load("cfn-ao-paper")
    scene = scenes.BistaticScene(target=(800, 0), noise="exponential", sigma=100)
    ours, classical = (
        scores(s, scene, position_metrics, 300) for s in (network, variant(network, "classical"))
    )
    assert ours["rmse"] < 1.1 * classical["rmse"]


def test_the_long_steps_of_learned_cfn_ao_do_not_run_away_far_from_the_stations():
    scene = scenes.BistaticScene(target=None, extent=1800, noise="exponential", sigma=300)
    ours, earlier = (
        scores(unfold.load(name), scene, position_metrics, 300)["rmse"]
        for name in ("cfn-ao-paper", "cfn-ao-paper@6f3f318")
    )
    assert ours < earlier


def test_learned_rocs_improves_with_its_layers_and_beats_the_longer_one_of_6f3f318():
    batch = scenes.SparseScene(300, 500, shared_matrix=True).sample(96, 5)
    ours, earlier = (
        by_layer(unfold.load(name), [batch], sparse_metrics).errors
        for name in ("rocs-paper", "rocs-paper@6f3f318")
    )
    assert ours[1::2] == sorted(ours[1::2], reverse=True)
    assert ours[-1] < 0.85 * earlier[-1]


def test_the_general_rocs_beats_its_twin_in_noise_and_ties_on_the_papers_scene():
    def ratio(scene):
        ours, tuned = (
            scores(unfold.load(name), scene, sparse_metrics, 100)["error"]
            for name in ("rocs", "rocs-tuned")
        )
        return ours / tuned

    paper = scenes.SparseScene(shared_matrix=True)
    assert ratio(paper) == pytest.approx(1, abs=0.15)
    assert ratio(paper.changed(flips=0.0, snr=5, entries="heavy")) < 0.9


def test_classical_ros_learns_from_its_own_start(tmp_path, no_report):
    scene = ["scene=ros", "scene.sensors=32", "scene.snapshots=16", "scene.snr=12"]
    budget = ["training.epochs=1", "training.steps=15", "training.validation=24"]
    words = ["solver=ros", "start=classical", "solver.layers=3", *scene, *budget]
    values = learned(train(config("train", tmp_path, *words)) / "model.json")
    assert min(values["step"]) > 0.3
    assert values["zeta"][-1] > 6  # It starts at 5.5, which lets sidelobes through.


@pytest.mark.parametrize(("name", "second"), [("toybar", 4), ("ros", 14)])
def test_the_chart_by_layer_goes_on_through_a_second_stage(name, second):
    if name == "ros":
        network = unfold.RoS(unfold.ULA(60), mode="unfolded", preset="search", layers=2)
    else:
        network = unfold.load(name).cut(2)
    scene = replace(ROS, snr=10) if name == "ros" else scenes.MagnitudeScene(angles=[-30, -10, 50])
    batch = scene.sample(4)
    errors = by_layer(network, [batch], doa_metrics).errors
    assert len(errors) == 2 + second
    assert errors[-1] < errors[1]
    final = doa_metrics(network(**batch.inputs), batch)["error_deg"].value()
    assert errors[-1] == pytest.approx(final, rel=1e-4)


def test_the_demo_reports_what_it_measured(tmp_path):
    short = {"epochs": 1, "steps": 1, "validation": 2, "batch_size": 2, "tuning": {"steps": 1}}
    small = scenes.RadarScene(samples=16, oversample=2, targets=2)
    text = demo(tmp_path, small, 4, **short, classical={"iterations": 5})
    rows = [line.split("|")[1:-1] for line in text.splitlines() if line.startswith("|")]
    errors = {row[0].strip(): float(row[1].split()[0].rstrip("†")) for row in rows[2:]}
    assert list(errors) == ["classical", "tuned", "unfolded"]
    quoted = float(" ".join(text.split()).split(" dB over")[0].split()[-1])
    assert quoted == pytest.approx(errors["tuned"] - errors["unfolded"], abs=0.15)
    assert (tmp_path / "comparison.png").exists()


@pytest.mark.parametrize("name", ["rocs", "rocs-tuned", "rocs-paper", "rocs-paper-tuned"])
def test_every_shipped_rocs_marks_the_flipped_signs(name):
    batch = scenes.SparseScene(flips=0.1, shared_matrix=True).sample(20, 1)
    flipped = batch.inputs["y"] * (batch.truth["x"] @ batch.inputs["matrix"].T) < 0
    marked = unfold.load(name)(**batch.inputs).flips
    assert (marked & flipped).sum() > 0.8 * (marked | flipped).sum()
