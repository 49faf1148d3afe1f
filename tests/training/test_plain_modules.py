"""Any module is a model, several seeds are one row, and a training set may be small."""

import json
import subprocess
import sys
from collections import namedtuple
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from helpers import environment
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import unfold
from unfold.scenes import Batch, Scene
from unfold.scenes.base import TRAINING, VALIDATION

pytestmark = pytest.mark.usefixtures("cli")
QUICK = {"epochs": 2, "steps": 3, "batch_size": 4, "validation": 4, "scheduler": None}


class Doubling(Scene):
    def __init__(self):
        self.asked = []

    def sample(self, size, seed=0):
        self.asked.append((seed, size))
        return super().sample(size, seed)

    def draw(self, size, rng):
        b = rng.standard_normal((size, 3))
        return Batch({"b": b, "unused": b}, {"x": 2 * b})


class Net(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, width), nn.Dropout(0.1), nn.Linear(width, 3))

    def forward(self, b):
        return {"x": self.net(b)}


def error(result, batch):
    return (result["x"] - batch.truth["x"]).square().mean(1)


def train(network, scene=None, **options):
    return unfold.train(network, scene or Doubling(), loss=error, metrics=error, **QUICK | options)


def assert_equal(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_a_module_trains_and_comes_back_as_itself():
    run = train(Net, steps=40, learning_rate=0.1, learning_rates={"net.0": 0.05}, output="run")
    loaded, b = unfold.load("run"), torch.eye(3)
    assert type(loaded) is type(run.model) is Net
    assert_equal(loaded, run.model)
    torch.testing.assert_close(loaded(b)["x"], 2 * b, atol=0.4, rtol=0)
    assert "2 scores/error" in EventAccumulator("run/unfolded").Reload().Tags()["scalars"]
    models = {"new": Net(), "trained": loaded}
    new, trained = unfold.compare(models, Doubling(), metrics=error, cost=True).rows
    assert (new["standing"], new["training_s"], new["parameters"]) == ("worse", None, 24)
    assert trained["training_s"] == run.model.training_seconds > 0


class Halving(nn.Module):
    """Each layer halves what is left of the way to the answer."""

    def forward(self, b, history=False):
        results = [{"x": 2 * b * (1 - 0.5**depth)} for depth in (1, 2, 3)]
        return results[-1] | ({"history": results} if history else {})


def test_a_module_that_takes_history_has_a_curve_by_layer():
    outcome = unfold.compare({"mine": Halving(), "flat": Net()}, Doubling(), metrics=error)
    (curve,) = outcome.plot().axes[-1].lines
    errors = curve.get_ydata()
    assert np.divide(errors, errors[0]) == pytest.approx([1, 1 / 4, 1 / 16])
    with pytest.raises(unfold.InputError, match="Net has no history"):
        unfold.train(Net, Doubling(), loss=lambda r, b, history: 0, metrics=error, **QUICK)


def test_seeds_share_their_validation_and_resume_one_by_one(no_report):
    scene = Doubling()
    whole = train(Net, scene, seeds=3, seed=5, output="whole")
    assert {seed[1] for seed, _ in scene.asked if seed[0] == VALIDATION} == {5}
    assert {seed[1] for seed, _ in scene.asked if seed[0] == TRAINING} == {5, 6, 7}
    batch = scene.sample(4, (VALIDATION, 5, 0))
    each = [error(model(batch.inputs["b"]), batch).mean().item() for model in whole.models]
    assert (whole.rows[0]["error"], whole.rows[0]["seeds"]) == (pytest.approx(np.mean(each)), 3)
    assert len(set(each)) == 3

    train(Net, seeds=2, seed=5, output="cut", trainer={"max_steps": 4})
    for ours, theirs in zip(
        train(Net, seeds=3, seed=5, resume="cut").models, whole.models, strict=True
    ):
        assert_equal(ours, theirs)
    with pytest.raises(unfold.InputError, match="resume the folder above"):
        train(Net, seed=5, resume="cut/seed-1")
    with pytest.raises(unfold.InputError, match=r"net\.0\.weight cannot change"):
        train(Net(4), seed=5, resume="cut")


def test_training_and_its_search_see_only_so_many_problems(no_report):
    scene = Doubling()
    network = Weighted(mode="unfolded", layers=2)
    unfold.train(
        network, scene, loss=misfit, metrics=misfit, **QUICK, problems=6, tuning={"steps": 2}
    )
    assert sorted(size for seed, size in set(scene.asked) if seed[0] == TRAINING) == [2, 4]


class Awkward(nn.Module):
    """Holds what a file of weights alone would lose."""

    def __init__(self):
        super().__init__()
        self.tied, self.memory = nn.ModuleList([nn.Linear(3, 3)] * 2), nn.GRU(3, 3)
        self.bend, self.kind, self.where = nn.functional.relu, torch.float32, torch.device("cpu")
        self.gain, self.offsets = torch.tensor(0.5), np.arange(3.0)

    def forward(self, b):
        x = self.tied[1](self.bend(self.tied[0](b.to(self.where, self.kind))))
        return {"x": self.memory(x)[0] * self.gain.exp() + torch.from_numpy(self.offsets)}


def test_a_module_is_saved_whole_and_its_file_can_name_no_other_function():
    model, b = Awkward(), torch.eye(3)
    unfold.save(model, "model.json")
    loaded = unfold.load("model.json")
    assert torch.equal(loaded(b)["x"], model(b)["x"])
    assert loaded.tied[0].weight is loaded.tied[1].weight
    with pytest.raises(unfold.InputError, match="leave out layers"):
        unfold.load("model.json", layers=3)
    Path("other.json").write_text(Path("model.json").read_text().replace("functional.relu", "save"))
    with pytest.raises(unfold.InputError, match="damaged"):
        unfold.load("other.json")
    model.bend = lambda x: x
    with pytest.raises(unfold.InputError, match=r"cannot save module\.bend"):
        unfold.save(model, "lambda.json")


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda b: 2 * b, "return a dictionary"),
        (lambda y: {"x": y}, "takes 'y', which the scene does not give"),
        (lambda **inputs: {"x": 2 * inputs["b"]}, None),
        (lambda b, scale=2: namedtuple("Answer", "x")(scale * b), None),
    ],
)
def test_what_a_forward_may_take_and_give(forward, message):
    model = nn.Module()
    model.forward = forward
    if message:
        with pytest.raises(unfold.InputError, match=message):
            unfold.compare({"mine": model}, Doubling(), metrics=error)
    else:
        assert unfold.compare({"mine": model}, Doubling(), metrics=error).rows[0]["error"] == 0


@dataclass
class Vector:
    x: torch.Tensor


@dataclass
class Estimate(unfold.Result):
    x: torch.Tensor


class Weighted(unfold.Solver):
    constants: ClassVar = {"gain": unfold.Constant(classical=1.0, start=1.0)}

    def __init__(self, **options):
        super().__init__(**options)
        self.scales = nn.Parameter(torch.ones(self.layers, 3))

    def forward(self, b, history=False):
        return self.solve(Vector(b), b.shape[:1], history)

    def init(self, problem):
        return problem

    def step(self, problem, state, layer):
        return Vector(layer.gain * self.scales[layer.index] * state.x)

    def postprocess(self, problem, state):
        return Estimate(state.x)


def misfit(result, batch):
    return error(vars(result), batch)


def test_a_solver_may_have_a_weight_for_each_layer(no_report, capsys):
    network, options = Weighted(mode="unfolded", layers=3), {"loss": misfit, "metrics": misfit}
    rows = unfold.train(network, Doubling(), **options, **QUICK).rows
    assert [row["model"] for row in rows] == ["classical-cut", "unfolded"]
    assert rows[1]["error"] < rows[0]["error"]
    assert "give that rival layers=100" in capsys.readouterr().err
    rows = unfold.train(network, Doubling(), **options, **QUICK, classical={"layers": 100}).rows
    assert rows[0]["steps"] == 100
    with pytest.raises(unfold.InputError, match="another name"):
        network.weights = nn.ParameterList()


def test_a_module_through_the_commands(cli, no_report):
    small = ["scene.measurements=30", "scene.unknowns=10"]
    words = [
        "solver=lista",
        "scheduler=none",
        *small,
        "training.epochs=2",
        "training.steps=2",
        "training.validation=4",
    ]
    cli("train", *words, "seeds=2", "output=run", "+trainer.max_steps=3")
    assert "mean of 2 seeds" in cli("train", "resume=run", "+trainer.max_steps=-1")
    row = f"+models.again={{train: {json.dumps(words)}}}"
    cli("compare", "solver=lista", *small, "checkpoint=run", row, "seeds=2", "output=out")
    assert "LISTA is a plain module" in cli.notes
    header, resumed, unbroken = (
        line.split(",") for line in Path("out/results.csv").read_text().split()
    )
    assert resumed[1] == unbroken[1]
    assert resumed[header.index("seeds")] == "2"
    assert "no row is trained here" in cli.error("compare", "seeds=2")
    assert "no constants" in cli.error("train", *words, "tuned=fit")


@pytest.mark.slow
def test_a_learned_rival_loads_in_a_new_process():
    unfold.save(unfold.baselines.LoRDNet(torch.eye(3)), "model.json")
    code = "import unfold; assert unfold.load('model.json').layers == 8"
    subprocess.run([sys.executable, "-c", code], env=environment(), check=True)
