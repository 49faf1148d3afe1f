"""No command or function replaces what it read, a model, a calibration or a user's capture."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import unfold
from unfold.evaluation.metrics import position_metrics
from unfold.io.labelled import RangeLog

ANCHORS = np.array([[0, 0], [9, 0], [9, 7], [0, 7]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, arrays):
    (np.savez(name, **arrays) if name.endswith(".npz") else scipy.io.savemat(name, arrays))


def read(name):
    stored = np.load(name) if name.endswith(".npz") else scipy.io.loadmat(name)
    return {key: stored[key] for key in stored if not key.startswith("__")}


def write_log(name):
    walk = np.linspace([2, 2], [7, 5], 10)
    rows = [[k, np.hypot(*(at - a)), *a, *at] for k, at in enumerate(walk) for a in ANCHORS]
    np.savetxt(name, rows, "%g", ",", header="fix,range,x,y,true_x,true_y", comments="")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize("kind", ["doa", "magnitudes", "stream", "locate"])
def test_simulate_replaces_its_own_files(cli, name, kind):
    cli("simulate", kind, name)
    cli("simulate", "circle", name, "--seed", 1)
    assert "elevations" in read(name)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize("content", ["capture", "edited", "added", "result", "text"])
def test_simulate_needs_force_for_any_other(cli, name, content):
    cli("simulate", "locate", name)
    example = read(name)
    match content:
        case "capture":
            write(name, {"ranges": np.arange(4.0), "anchors": ANCHORS})
        case "edited":
            write(name, example | {"ranges": example["ranges"] + 1})
        case "added":
            write(name, example | {"mine": np.arange(3)})
        case "result":
            Path(name).unlink()
            unfold.locate(np.full(4, 5.7), anchors=ANCHORS).save(name)
        case "text":
            Path(name).write_text("notes")
    before = Path(name).read_bytes()
    assert "--force" in cli.error("simulate", "locate", name)
    assert Path(name).read_bytes() == before
    cli("simulate", "locate", name, "--force")
    assert np.array_equal(read(name)["ranges"], example["ranges"])


def test_simulate_replaces_an_empty_file_and_the_same_example_of_an_earlier_release():
    Path("a.npz").touch()
    unfold.simulate("doa", "a.npz")
    write("a.npz", {key: value for key, value in read("a.npz").items() if key != "checksum"})
    unfold.simulate("doa", "a.npz")
    assert "checksum" in read("a.npz")


@pytest.mark.parametrize("name", ["other.npz", "other.mat", "other.csv"])
def test_an_answer_replaces_an_earlier_result_and_no_capture(cli, name):
    write_log("log.csv")
    write_log(name) if name.endswith(".csv") else unfold.simulate("locate", name)
    before = Path(name).read_bytes()
    assert "no earlier result" in cli.error("locate", "log.csv", "--output", name)
    answer = unfold.locate("log.csv")
    with pytest.raises(unfold.InputError, match="no earlier result"):
        answer.save(name)
    assert Path(name).read_bytes() == before
    Path(name).write_bytes(b"")
    answer.save(name)
    answer.save(name)


def test_a_runs_model_is_not_replaced_by_its_answer(cli):
    write_log("log.csv")
    unfold.save(unfold.load("cfn-ao-indoor"), "run/model.json")
    message = cli.error("locate", "log.csv", "--model", "run", "--output", "run/model.json")
    assert "overwrite the model" in message
    assert isinstance(unfold.load("run"), unfold.CFNAO)


@pytest.mark.parametrize("name", ["kept.json", "kept.csv", "kept.npz", "kept.png"])
@pytest.mark.parametrize("kind", ["model", "calibration"])
def test_nothing_else_replaces_a_model_or_a_calibration(name, kind):
    savers = {
        "model": lambda: unfold.save(unfold.CFNAO(), name),
        "calibration": lambda: unfold.save_calibration(unfold.ULA(4), name),
    }
    answer = unfold.locate(np.full(4, 5.7), anchors=ANCHORS, mode="classical", refine=False)
    own = savers.pop(kind)
    own()
    # As another tool might write it again, with the format no longer first.
    document = json.loads(Path(name).read_text())
    Path(name).write_text(before := json.dumps(dict(reversed(document.items())), indent=3))
    for attempt in (
        lambda: (answer.plot if "png" in name else answer.save)(name),
        *savers.values(),
    ):
        with pytest.raises(unfold.InputError, match=f"overwrite the {kind}"):
            attempt()
    assert Path(name).read_text() == before
    own()
    assert Path(name).read_text() != before


def test_calibrating_again_keeps_the_earlier_calibration(cli):
    scene = unfold.scenes.OneBitScene(sensors=4, snapshots=64, angles=[10], snr=5)
    np.savez("a.npz", **scene.sample(4).inputs)
    words = ("calibrate", "a.npz", "--reference", 10, "--output", "rig.json")
    unfold.save_calibration(unfold.ULA(7), "rig.json")
    cli(*words)
    assert "kept as rig-old1.json" in cli.notes
    assert [unfold.load_calibration(f"rig{n}.json").sensors for n in ("", "-old1")] == [4, 7]
    cli(*words)
    assert not Path("rig-old2.json").exists()


def test_an_input_is_known_from_another_folder_and_by_another_name(monkeypatch, tmp_path):
    write_log("log.csv")
    Path("elsewhere").mkdir()
    Path("elsewhere/link.csv").symlink_to(tmp_path / "log.csv")
    answer = unfold.locate("log.csv")
    monkeypatch.chdir("elsewhere")
    for name in ("../log.csv", "link.csv"):
        with pytest.raises(unfold.InputError, match="overwrite the input"):
            answer.save(name)


def test_the_samples_that_a_recording_names_are_an_input(cli):
    np.random.default_rng(0).choice([-1, 1], 512).astype(np.int8).tofile("samples.mat")
    about = {"core:datatype": "ci8", "core:num_channels": 4, "core:dataset": "samples.mat"}
    Path("a.sigmf-meta").write_text(json.dumps({"global": about}))
    assert "overwrite" in cli.error("doa", "a.sigmf-meta", "--output", "samples.mat")
    with pytest.raises(unfold.InputError, match="overwrite the input"):
        unfold.doa("a.sigmf-meta", refine=False).save("samples.mat")


def test_a_comparison_does_not_replace_its_log(cli):
    write_log("log.csv")
    scene = unfold.scenes.Mixture([RangeLog("log.csv")])
    found = unfold.compare({"one": unfold.CFNAO()}, scene, metrics=position_metrics, trials=2)
    with pytest.raises(unfold.InputError, match="overwrite the input"):
        found.save("log.csv")
    words = "compare solver=cfn-ao-indoor scene=log scene.path=log.csv output=. save=[log.csv]"
    assert "overwrite the input" in cli.error(*words.split())


def test_a_model_or_calibration_replaces_no_capture(tmp_path):
    capture = tmp_path / "capture.npz"
    capture.write_bytes(b"samples")
    with pytest.raises(unfold.InputError, match="no model"):
        unfold.save(unfold.ROCS(2), capture)
    with pytest.raises(unfold.InputError, match="no calibration"):
        unfold.save_calibration(unfold.ULA(4), capture)
    assert capture.read_bytes() == b"samples"
