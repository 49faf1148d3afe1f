"""A setting either takes effect or is refused."""

import json
from typing import ClassVar

import pytest
import torch
from helpers import assert_same
from problems import prepare

import unfold
from unfold.core.constants import Layer

ULA = unfold.ULA(16)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: unfold.RoS(ULA, literal=True, drift=1), "drift"),
        (lambda: unfold.RoS(ULA, literal=True, search_rounds=2), "search_rounds"),
        (lambda: unfold.RoS(ULA, tested=False, add_level=3), "add_level"),
        (lambda: unfold.RoS(ULA, pooling=3), "pooling"),
        (lambda: unfold.ROCS(3, sharpness=2), "sharpness"),
        (lambda: unfold.ROCSDoA(ULA, 2, thresholding=torch.nn.CosineSimilarity()), "thresholding"),
        (lambda: unfold.load("slim-fast", exact_cells=0, exact_from=1), "exact_from"),
        (lambda: unfold.load("ros", mode="classical", literal=True, drift=1), "drift"),
    ],
)
def test_a_setting_that_does_nothing_is_refused(build, name):
    with pytest.raises(unfold.InputError, match=f"{name} has no effect"):
        build()


@pytest.mark.parametrize(
    "setting", [{"epsilon": 0.3}, {"softness": 0.5}, {"row_softness": 0.1}, {"inner_steps": 2}]
)
def test_a_setting_that_a_release_ignored_warns(setting):
    (name,) = setting
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        solver, batch = prepare("ros", **setting)
    assert solver(**batch.inputs).signals.equal(prepare("ros")[0](**batch.inputs).signals)
    assert name not in solver.schedule.learned()


@pytest.mark.parametrize(
    ("build", "remedy"),
    [
        (lambda: unfold.CFNAO(memory=0.5), "with scale='free'"),
        (
            lambda: unfold.RoS(ULA, tested=False, add_level=3),
            "with search_rounds above zero or with tested=True",
        ),
        (lambda: unfold.RoS(ULA, pooling=3), "with a drift above zero"),
        (lambda: unfold.ROCS(3, floor=1, thresholding=Hard(1)), "without a thresholding module"),
    ],
)
def test_a_refusal_says_what_would_give_the_setting_an_effect(build, remedy):
    with pytest.raises(unfold.InputError, match=f"{remedy}; omit it"):
        build()


@pytest.mark.parametrize("name", ["ros", "rocs", "rocs-doa", "slim", "toybar", "cfn-ao"])
def test_a_form_lists_just_the_constants_that_its_iteration_reads(name, monkeypatch):
    read = set()
    monkeypatch.setattr(
        Layer, "__getattribute__", lambda *key: read.add(key[1]) or object.__getattribute__(*key)
    )
    kind = type(unfold.load(name))
    monkeypatch.setattr(kind, "objective", lambda *_: None)
    monkeypatch.setattr(kind, "terminate", lambda *_: None)
    # RoS asks the schedule whether its second stage has to move, and else takes a shorter way.
    monkeypatch.setattr("unfold.solvers.ros.searching.is_needed", lambda *_: True)
    for preset in kind.presets:
        rounds = {"inner_steps": 1} if name.startswith("ro") else {}
        solver, batch = prepare(name, "classical", 1, preset=preset, iterations=2, **rounds)
        read.clear()
        solver(**batch.inputs)
        # A start takes its constant from the schedule, and not from a layer.
        listed = solver.schedule.learned().keys() - {"first_power", "nearness"}
        assert read & kind.constants.keys() == listed, preset


def test_a_subclass_may_add_a_constant():
    class Extended(unfold.ROCS):
        constants: ClassVar = unfold.ROCS.constants | {"mine": unfold.Constant(1.0, start=1.0)}

    assert "mine" in Extended(3, mode="unfolded", mine=2.0).schedule.raw


def test_a_file_with_such_a_setting_still_opens(tmp_path):
    unfold.save(unfold.RoS(ULA, literal=True, zeta=4), tmp_path / "old.json")
    document = json.loads((tmp_path / "old.json").read_text())
    document["settings"]["drift"] = 1
    (tmp_path / "old.json").write_text(json.dumps(document))
    values = unfold.load(tmp_path / "old.json").schedule.stored()
    assert (values["zeta"], values["drift"]) == ([4], [0])


class Hard(torch.nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, values, level):
        return values * (values.abs() >= self.factor * level)


@pytest.mark.parametrize("name", ["ros", "rocs"])
def test_a_module_takes_the_place_of_the_threshold(name):
    usual, batch = prepare(name, "classical")
    same, strict = (prepare(name, "classical", thresholding=Hard(f))[0] for f in (1, 1e3))
    assert_same(same(**batch.inputs), usual(**batch.inputs), 1e-5)
    result = strict(**batch.inputs)
    assert not (result.count if name == "ros" else result.x).any()
