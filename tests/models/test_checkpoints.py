import json

import numpy as np
import pytest
from helpers import ROOT

import unfold
from unfold import scenes


def test_a_version_1_model_still_opens_and_solves():
    solver = unfold.load(ROOT / "tests/released/model-v1.json")
    assert solver.schedule.learned()["slope"] == pytest.approx([2, 5])
    batch = scenes.SparseScene(400, 50, sparsity=2, flips=0).sample(1, 0)
    assert (solver(**batch.inputs).x - batch.truth["x"]).norm() < 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "cut short"),
        (lambda text: "PK\x03\x04", "not an unfold model"),
        (lambda text: json.dumps({"weights": []}), "not an unfold model"),
        (lambda text: json.dumps(json.loads(text) | {"version": 5}), "upgrade"),
        (lambda text: text.replace('"base64": "', '"base64": "AAAA'), "weights are damaged"),
        (lambda text: text.replace('"learned"', '"other"'), "damaged"),
        (lambda text: text.replace('"ROCS"', '"os.system"'), "import its class"),
        (lambda text: text.replace('"ROCS"', '"load"'), "not a solver"),
        (lambda text: text.replace('"step": [', '"step": [NaN, ', 1), "step takes"),
    ],
)
def test_bad_checkpoints(tmp_path, change, message):
    (tmp_path / "a.json").write_text(change((ROOT / "checkpoints/rocs.json").read_text()))
    with pytest.raises(unfold.InputError, match=message):
        unfold.load(tmp_path / "a.json")


def test_keywords_override_what_was_saved():
    assert unfold.load("ros").array == unfold.ULA(60)
    assert unfold.load("ros", array=unfold.ULA(32), zeta=4).schedule.learned()["zeta"][
        0
    ] == pytest.approx(4)
    assert unfold.load("ros", mode="classical").schedule(0).zeta == 5.5
    with pytest.raises(unfold.InputError, match="layers cannot change"):
        unfold.load("ros", layers=3)


def test_learned_caps_survive_a_start_given_as_zeta(tmp_path):
    solver = unfold.CFNAO(mode="unfolded", layers=1, zeta=2)
    solver.schedule.raw["zeta_long"].data += np.log(2)
    unfold.save(solver, tmp_path / "a.json")
    assert unfold.load(tmp_path / "a.json").schedule.learned()["zeta_long"] == pytest.approx([4])
