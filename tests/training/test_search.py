"""The search before the gradients, on a solver whose best constants are known."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import learned

import unfold
from unfold import scenes
from unfold.evaluation.scores import Score
from unfold.training import outside, search
from unfold.training.depths import train_depths

pytestmark = pytest.mark.usefixtures("no_report")
SCENE = scenes.SparseScene(4, 4, 1)
RAMP, BEND = np.geomspace(8, 0.2, 5), np.array([1, 1.5, 2, 1.5, 1])


@dataclass
class Trace:
    x: torch.Tensor


@dataclass
class Estimate(unfold.Result):
    x: torch.Tensor


class Recorder(unfold.Solver):
    """Its answer is its constants in each layer, and passes no gradient."""

    constants = {  # noqa: RUF012
        "rate": unfold.Constant(1.0, start=1.0),
        "level": unfold.Constant(1.0, start=1.0, learn="shared"),
    }
    default_iterations = 5

    def forward(self, y):
        return self.solve(Trace(y), y.shape[:1])

    def init(self, problem):
        return Trace(torch.ones(len(problem.x), 6))

    def step(self, problem, state, layer):
        x = state.x.clone()
        with torch.no_grad():
            x[:, layer.index], x[:, 5] = layer.rate, layer.level
        return Trace(x)

    def postprocess(self, problem, state):
        return Estimate(state.x)


def errors(best, shift=0.01):
    def metrics(result, batch):
        misfit = (result.x.log() - torch.tensor([*best, 0.3]).log()).square()
        size = Score(misfit[:, 5] + 0.01, "db", tuned_on=True)
        return {"error": misfit[:, :5].mean(1) + shift, "size_db": size}

    return metrics


def options(best=RAMP, shift=0.01, generations=40):
    return {
        "loss": lambda result, batch: result.x.sum(1),
        "metrics": errors(best, shift),
        "tuning": {"steps": generations, "problems": 1},
        **dict.fromkeys(("epochs", "steps", "batch_size", "validation"), 1),
    }


def trained(folder, arguments=None, **more):
    network = Recorder(mode="unfolded", layers=5)
    return unfold.train(network, SCENE, output=folder, **(arguments or options()) | more)


@pytest.mark.parametrize("shift", [0.01, -0.5])
def test_the_rival_is_the_best_ramp_for_all_that_is_reported(tmp_path, shift):
    found = trained(tmp_path, options(shift=shift), search=False, tuned="fit")
    values = found.tuned.schedule.learned()
    assert values["rate"] == pytest.approx(RAMP, rel=0.25)
    assert values["level"] == pytest.approx([0.3], rel=0.1)
    assert learned(tmp_path / "tuned.json") == values
    assert found.model.schedule.learned()["rate"] == pytest.approx([1] * 5)


def test_training_starts_from_the_rival_and_bends_its_ramp(tmp_path):
    run = trained(tmp_path, options(RAMP * BEND))
    error = {row["model"]: row["error"] for row in run.rows}
    assert np.diff(np.log(run.tuned.schedule.learned()["rate"]), 2) == pytest.approx(0, abs=1e-5)
    # No ramp comes nearer than the variance of the bend.
    assert error["unfolded"] < 0.01 + np.log(BEND).var() / 2 < error["tuned"]


def test_an_interrupted_search_ends_where_an_unbroken_one_does(tmp_path, monkeypatch):
    usual, drawn = search.Search._problems, []

    def breaking(self):
        drawn.append(self._generation)
        if len(drawn) in (4, 9):
            raise KeyboardInterrupt
        return usual(self)

    short = options(generations=6)
    trained(tmp_path / "whole", short)
    monkeypatch.setattr(search.Search, "_problems", breaking)
    for resume in (None, tmp_path / "cut"):
        with pytest.raises(KeyboardInterrupt):
            trained(tmp_path / "cut", short, resume=resume)
    with pytest.raises(unfold.InputError, match=r"tuning\.steps cannot change"):
        trained(tmp_path / "cut", resume=tmp_path / "cut")
    trained(tmp_path / "cut", short, resume=tmp_path / "cut")
    assert drawn == [0, 1, 2, 3, 3, 4, 5, 6, 7, 7, 8]
    for name in ("tuned.json", "model.json"):
        assert learned(tmp_path / "cut" / name) == learned(tmp_path / "whole" / name)
    # A finished run brings its rival along.
    moved = trained(tmp_path / "moved", short, resume=tmp_path / "cut")
    assert moved.tuned.schedule.learned() == learned(tmp_path / "whole/tuned.json")
    assert len(drawn) == 11


def test_the_budget_follows_the_training():
    steps = [search.Budget.following(count, 8, {}).steps for count in (39, 40, 500)]
    assert steps == [0, 4, 50]
    with pytest.raises(unfold.InputError, match="not step"):
        search.Budget.following(500, 8, {"step": 3})


def test_each_depth_has_its_own_run_and_rival(tmp_path):
    network = Recorder(mode="unfolded", layers=5)
    outcome = train_depths(
        network, SCENE, depths=[5, 2], output=tmp_path, **options(generations=12)
    )
    error = {(row["value"], row["model"]): row["error"] for row in outcome.rows}
    assert error[2, "classical"] == error[5, "classical"] > error[2, "tuned"] > error[5, "tuned"]
    assert json.loads((tmp_path / "depth-2/tuned.json").read_text())["settings"]["layers"] == 2


def test_harder_scenes_lie_beyond_every_part_of_a_mixture():
    parts = [scenes.SparseScene(20, 30, (1, 3), 0.1), scenes.SparseScene(20, 30, 6, (0, 0.2))]
    harder = outside.scenes_beyond(scenes.Mixture(parts))
    assert list(harder) == ["sparsity=12", "flips=0.25"]
    assert harder["sparsity=12"].sample(1).setup == {"sparsity": 12}
    assert outside.scenes_beyond(scenes.SparseScene(20, 30, 20, 0.5)) == {}


def test_a_cautious_search_prefers_no_failure_to_many_small_gains():
    steady, bold = [1.0] * 10, [0.7] * 9 + [10.0]
    usual, cautious = (search._costs([steady, steady, bold], each) for each in (False, True))
    assert usual[2] < usual[0]
    assert cautious[2] > cautious[0]
