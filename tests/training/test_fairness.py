"""No loss, metric, search or rival may favour a wrong answer, or the network."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import assert_same
from weighted import Weighted

import unfold
from unfold import scenes
from unfold.cli.building import make
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.metrics import doa_metrics, sparse_metrics
from unfold.evaluation.models import RandomWeights, variant
from unfold.models import checkpoints
from unfold.training import losses

NAN = torch.full((4, 1), torch.nan)
LINE = scenes.OneBitScene(sensors=32, angles=[-40, -5, 30], magnitudes=[0.2, 1, 2], snr=5)
PLANE = scenes.PlanarScene(sensors=24, angles=[-100, 20, 130], elevations=[10, 40, 30], snr=5)


def listing(angles, elevations, magnitudes, view):
    """A result that lists these sources, with a spike for each in its spectrum."""
    grid = torch.linspace(*view, 721)
    spikes = ((grid - angles[..., None]).abs() < 0.2) * magnitudes[..., None].nan_to_num()
    fields = {"angles": angles, "elevations": elevations, "magnitudes": magnitudes}
    return SimpleNamespace(**fields, count=angles.isfinite().sum(1), spectrum=spikes.sum(1))


def directions(scene):
    batch = scene.sample(4)
    angles, sizes = batch.truth["angles"], batch.truth["magnitudes"]
    rises, view = batch.truth.get("elevations"), (-90, 90)
    view = getattr(batch.setup["array"], "field_of_view", view)
    more = [v if v is None else torch.cat([v, 0 * v[:, :1] + 60], 1) for v in (angles, rises)]
    without_one = torch.cat([NAN, angles[:, 1:]], 1)
    return batch, {
        "truth": listing(angles, rises, sizes, view),
        "empty": listing(angles * NAN, rises, sizes * NAN, view),
        "short": listing(without_one, rises, sizes + 0 * without_one, view),
        "padded": listing(*more, torch.cat([sizes, sizes[:, :1] / 1e4], 1), view),
        "perturbed": listing(angles + 0.4, rises, sizes, view),
    }


def vectors():
    batch = scenes.SparseScene(20, 30).sample(4)
    x = batch.truth["x"]
    answers = {"truth": x, "empty": 0 * x, "padded": x + 0.01 * (x == 0), "perturbed": x.roll(1, 1)}
    return batch, {kind: SimpleNamespace(x=value) for kind, value in answers.items()}


def images():
    batch = scenes.RadarScene(samples=64, targets=3, off_grid=0, separation=8).sample(4)
    places = (5 * batch.truth["range_bins"]).round().long()[:, None] % 320
    image = torch.zeros(4, 1, 320, dtype=torch.complex64)
    image = image.scatter(2, places, batch.truth["amplitudes"][:, None])
    answers = {"truth": image, "empty": 0 * image, "perturbed": 0.8 * image}
    answers |= {
        "padded": image + 0.1 * image.roll(20, 2),
        "short": image.scatter(2, places[..., :1], 0),
    }
    return batch, {kind: SimpleNamespace(image=value) for kind, value in answers.items()}


def positions():
    batch = scenes.BistaticScene().sample(4)
    at = batch.truth["position"]
    answers = {"truth": at, "empty": at * NAN, "perturbed": at + 1}
    return batch, {kind: SimpleNamespace(position=value) for kind, value in answers.items()}


ANSWERS = {
    losses.one_bit_doa_loss: [partial(directions, LINE), partial(directions, PLANE)],
    losses.magnitude_doa_loss: [partial(directions, scenes.MagnitudeScene(angles=[-30, -10, 40]))],
    losses.sparse_loss: [vectors],
    losses.image_loss: [images],
    losses.position_loss: [positions],
}


@pytest.mark.parametrize("name", [name for name in checkpoints.shipped() if "tuned" not in name])
def test_the_truth_has_the_lowest_loss(name):
    configured = make(checkpoints.read(name)["config"]["loss"])
    for batch, answers in (case() for case in ANSWERS[configured.func]):
        truth = answers.pop("truth")
        for loss in (configured, configured.func):
            for kind, answer in answers.items():
                assert (loss(truth, batch) < loss(answer, batch)).all(), kind


@pytest.mark.parametrize("scene", [LINE, PLANE])
def test_leaving_out_a_badly_placed_source_lowers_no_error(scene):
    batch, answers = directions(scene)
    poor = answers["truth"]
    poor.angles, poor.magnitudes = poor.angles + torch.tensor([1.0, 0, 0]), poor.magnitudes.clone()
    poor.magnitudes[:, 0] *= 1.5
    listed, dropped = (doa_metrics(r, batch, beams=0.5) for r in (poor, answers["short"]))
    for key in ("error_beams", "error_deg", "angle_rmse_deg", "angle_mse_db", "magnitude_mse_db"):
        assert listed[key].value() < dropped[key].value(), key
    assert listed["found_rmse_deg"].value() > dropped["found_rmse_deg"].value()
    poor_loss, short_loss = (losses.one_bit_doa_loss(r, batch) for r in (poor, answers["short"]))
    assert (poor_loss < short_loss).all()


def test_a_missed_target_counts_in_the_frequency_error():
    batch, answers = images()
    scores = image_metrics(answers["short"], batch)
    assert scores["range_mse_db"].value() == pytest.approx(10 * np.log10(0.5**2 / 3))
    assert scores["found_range_mse_db"].value() < -100


def test_degrees_are_degrees_on_a_small_array():
    batch = scenes.OneBitScene(sensors=4, angles=[0]).sample(4)
    found = listing(batch.truth["angles"] + 2, None, batch.truth["magnitudes"], (-90, 90))
    scores = doa_metrics(found, batch, beams=0.3)
    assert next(iter(scores)) == "error_beams"
    assert scores["error_deg"].value() == pytest.approx(2)
    assert scores["error_beams"].value() == pytest.approx(np.sin(np.radians(2)) / 0.5)


class Denoised(unfold.ROCS):
    def __init__(self, sparsity, width=3, **options):
        super().__init__(sparsity, **options)
        self.cnn = torch.nn.Conv1d(1, 1, width, padding="same")

    def step(self, problem, state, layer):
        state = super().step(problem, state, layer)
        return replace(state, values=self.cnn(state.values[:, None])[:, 0])


SPARSE = scenes.SparseScene(60, 40, 3)
SHORT = {"loss": losses.sparse_loss, "metrics": sparse_metrics, "epochs": 1, "steps": 1}


def test_no_rival_of_a_subclass_has_its_untrained_module(tmp_path, no_report):
    network, inputs = Denoised(3, 5, mode="unfolded", layers=2), SPARSE.sample(4).inputs
    assert_same(variant(network, "cut")(**inputs), unfold.ROCS(3, iterations=2)(**inputs), 0)
    search = {"tuned": "fit", "tuning": {"steps": 1, "rounds": 0}, "classical": {"iterations": 2}}
    run = unfold.train(network, SPARSE, **SHORT, **search, validation=4, output=tmp_path)
    assert (type(run.tuned), run.tuned.layers, run.tuned.weights()) == (unfold.ROCS, 2, {})


def test_a_solver_that_is_all_random_weights_has_no_rival(tmp_path, capsys):
    network = Weighted(mode="unfolded", layers=1)
    run = unfold.train(network, SPARSE, **SHORT, validation=4, output=tmp_path / "a")
    assert [row["model"] for row in run.rows] == ["unfolded"]
    assert "random weights" in capsys.readouterr().err
    with pytest.raises(RandomWeights):
        unfold.train(network, SPARSE, **SHORT, tuned="fit", output=tmp_path / "b")
    assert not (tmp_path / "b").exists()
