"""The tasks in Python, and that each command prints exactly what its function returns."""

import inspect
import json
import tracemalloc
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import torch

import unfold
from unfold import options, scenes
from unfold.cli.messages import as_flags
from unfold.cli.parser import parser
from unfold.io.columns import METRES
from unfold.io.ti_config import BOARDS
from unfold.physics.quantizers import THRESHOLDS
from unfold.tasks import gathering

TASKS = {name: getattr(unfold, name) for name in ("doa", "recover", "image", "locate", "calibrate")}
ARRAY = scenes.OneBitScene(sensors=10, snapshots=48, angles=[-20, 31], snr=10)
BITS = ARRAY.sample(3, 0)
Y, THRESHOLD = BITS.inputs["y"].numpy(), BITS.inputs["threshold"].numpy()
ANCHORS = np.array([[0, 0], [10, -1], [20, 0], [20, 12], [10, 13], [0, 12]])
RANGES = np.linalg.norm(np.array([[7, 4], [12, 8]])[:, None] - ANCHORS, axis=2)
RANGES[:, 2] += 4


def batch_of(command):
    scene = {
        "doa": ARRAY,
        "recover": scenes.SparseScene(200, 30, sparsity=2, shared_matrix=True),
        "image": scenes.RadarScene(samples=16, chirps=8, targets=1, snr=10),
        "locate": scenes.BistaticScene(),
        "calibrate": replace(ARRAY, sensors=5, angles=[10]),
    }[command]
    batch = scene.sample(6 if command == "calibrate" else 2, 0)
    return {name: value.numpy() for name, value in batch.inputs.items()}


CALLS = {
    "doa": ("--spacing 1 --drop 2,3", {"spacing": 1.0, "drop": [2, 3]}),
    "recover": ("--sparsity 2 --quantize", {"sparsity": 2, "quantize": True}),
    "image": ("--targets 1 --oversample 2", {"targets": 1, "oversample": 2}),
    "locate": ("--no-refine --mode classical", {"refine": False, "mode": "classical"}),
    "calibrate": ("--reference 10", {"reference": 10.0}),
}


@pytest.mark.parametrize("command", CALLS)
def test_a_command_prints_and_saves_what_its_function_returns(cli, command):
    flags, keywords = CALLS[command]
    np.savez("a.npz", **batch_of(command))
    answer = TASKS[command]("a.npz", **keywords)
    assert isinstance(answer, unfold.Answer)
    assert cli.json(command, "a.npz", *flags.split()) == answer.to_dict()
    files = ("--output", "theirs.json", "--plot", "theirs.png")
    assert cli(command, "a.npz", *flags.split(), *files) == answer.table() + "\n"
    assert cli.notes == "".join(f"note: {as_flags(note)}\n" for note in answer.notes)
    answer.save("ours.json")
    answer.plot("ours.png")
    for suffix in ("json", "png"):
        assert Path(f"ours.{suffix}").read_bytes() == Path(f"theirs.{suffix}").read_bytes()


@pytest.mark.parametrize("command", CALLS)
def test_a_path_a_capture_and_an_array_give_one_answer(tmp_path, command):
    arrays, keywords = batch_of(command), CALLS[command][1]
    np.savez(tmp_path / "a.npz", **arrays)
    expected = TASKS[command](tmp_path / "a.npz", **keywords).to_dict()
    assert TASKS[command](unfold.read(tmp_path / "a.npz"), **keywords).to_dict() == expected
    first = torch.from_numpy(arrays.pop("ranges" if command == "locate" else "y"))
    assert TASKS[command](first, **arrays, **keywords).to_dict() == expected


@pytest.mark.parametrize("command", TASKS)
def test_every_flag_is_a_documented_keyword(command):
    flags = vars(parser().parse_args([command, "a.npz"])).keys()
    flags -= {"command", "file", "more", "output", "plot", "as_json"}
    assert [flag for flag in flags if f" {flag}: " not in TASKS[command].__doc__] == []
    if command != "calibrate":
        assert flags <= inspect.signature(TASKS[command]).parameters.keys()


def test_the_declared_choices_are_those_that_the_readers_know():
    assert {*get_args(options.Board)} == {*BOARDS, "unknown"}
    assert {*get_args(options.Length)} == METRES.keys()
    assert {*get_args(options.Dither)} == {*THRESHOLDS, "auto", "clutter"}


def test_simulate_writes_what_its_function_returns(cli):
    cli("simulate", "doa", "a.npz", "--frames", 2, "--snr", 5, "--seed", 1)
    capture, written = unfold.simulate("doa", frames=2, snr=5, seed=1), unfold.read("a.npz")
    np.testing.assert_array_equal(capture.samples, written.samples)
    np.testing.assert_array_equal(capture.threshold, written.threshold)
    np.testing.assert_array_equal(capture.stored("angles"), written.stored("angles"))
    assert capture.array.positions == written.array.positions == unfold.ULA(60).positions


def test_the_result_is_the_solvers_own_with_the_captures_frames():
    direct = unfold.load("ros", array=unfold.ULA(10), refine=True)(Y, THRESHOLD)
    result = unfold.doa(Y, threshold=THRESHOLD).result
    assert type(result) is type(direct)
    torch.testing.assert_close(result.angles, direct.angles, equal_nan=True)
    for one in (
        unfold.doa(Y[1], threshold=THRESHOLD[1]),
        unfold.doa(Y, threshold=THRESHOLD, frame=1),
    ):
        torch.testing.assert_close(one.result.angles, direct.angles[1], equal_nan=True)
        assert one.result.count.shape == ()


def test_an_alias_is_in_the_result_the_table_and_the_notes():
    inputs = replace(ARRAY, positions=list(range(10)), angles=[40]).sample(1, 0).inputs
    answer = unfold.doa(inputs["y"][0], threshold=inputs["threshold"][0], spacing=1.0)
    both = sorted([answer.result.angles[0], answer.result.aliases[0, 0]])
    assert both == pytest.approx([-20.9, 40], abs=1)
    assert "aliases_deg" in answer.table()
    assert "`sector=`" in answer.notes[-1]


def test_what_is_left_out_keeps_its_number():
    y = Y.copy()
    y[0], y[2, :, :5], y[:, 7] = (
        np.nan,
        np.nan,
        np.where(np.arange(3) == 0, np.nan, 1 + 1j)[:, None],
    )
    answer = unfold.doa(y, threshold=THRESHOLD, skip_bad=True, drop=[1], refine=False)
    assert answer.frames == answer.to_dict()["frame"] == [1, 2]
    assert answer.result.stuck.nonzero().tolist() == [[0, 7], [1, 7]]
    assert answer.result.signals.shape[::2] == (2, 48)


def test_a_captures_own_array_and_a_solver_as_the_model_are_used():
    gains = np.exp(1j * np.pi * np.arange(10) * 0.2)
    array = unfold.ULA(10, gains=gains)
    model = unfold.load("ros-tuned")
    direct = unfold.load("ros-tuned", array=array)(Y[0], THRESHOLD[0]).angles
    for answer in (
        unfold.doa(unfold.Capture(Y[0], THRESHOLD[0], array=array), model=model, refine=False),
        unfold.doa(Y[0], threshold=THRESHOLD[0], calibration=array, model=model, refine=False),
    ):
        torch.testing.assert_close(answer.result.angles, direct, equal_nan=True)
    shifted = np.degrees(np.arcsin(np.sin(np.radians([-20, 31])) - 0.2))
    assert direct[:2].tolist() == pytest.approx(shifted, abs=1.5)


def test_a_radar_gives_targets_in_metres_and_its_antennas_give_angles():
    chirp, sample = np.ix_(range(8), range(16))
    echo = np.exp(2j * np.pi * (5.3 * sample / 16 + 1.2 * chirp / 8))
    noise = np.random.default_rng(0).normal(0, 0.2, (4, 8, 16, 2)) @ [1, 1j]
    cube = unfold.ULA(4).steering([20.0]).numpy()[..., None] * echo + noise
    radar = unfold.LFMCW(16, 8, 2, slope=30e12, sample_rate=5e6)
    capture = unfold.Capture(cube, axes="channels,chirps,samples", radar=radar)
    result = unfold.image(capture, quantize=True).result
    assert (result.count, result.image.shape) == (1, (4, 16, 32))
    assert result.ranges[0] == pytest.approx(5.3 * radar.metres_per_bin, rel=0.02)
    assert result.angles[0] == pytest.approx(20, abs=2)
    assert result.angles[1:].isnan().all()
    told = unfold.image(cube, quantize=True, radar=radar, array=unfold.ULA(4)).result
    assert told.angles[0] == result.angles[0]
    with pytest.raises(unfold.InputError, match="8 chirps of 16 samples"):
        unfold.image(capture, quantize=True, axes="channels,samples,chirps")


def test_a_table_with_a_range_column_is_read_as_a_log(tmp_path):
    rows = [[k, RANGES[k, m], *ANCHORS[m]] for k, m in np.ndindex(2, 6)]
    np.savetxt(tmp_path / "a.csv", rows, "%.9g", ",", header="fix,range,x,y")
    capture = unfold.read(tmp_path / "a.csv")
    np.testing.assert_allclose(capture.samples, RANGES)
    result = unfold.locate(capture).result
    np.testing.assert_allclose(result.position, [[7, 4], [12, 8]], atol=0.01)
    assert result.outliers.nonzero().tolist() == [[0, 2], [1, 2]]
    assert unfold.locate(RANGES[0], anchors=ANCHORS).result.position.shape == (2,)
    with pytest.raises(unfold.InputError, match="holds ranges"):
        unfold.doa(capture)
    with pytest.raises(unfold.InputError, match="`window=` says how to read a file"):
        unfold.locate(capture, window=1)


def test_calibrate_with_the_array_first_gives_the_array(tmp_path):
    inputs = batch_of("calibrate")
    np.savez(tmp_path / "a.npz", **inputs)
    gains = unfold.calibrate(tmp_path / "a.npz", reference=10).result.array.gains
    for array in (
        unfold.calibrate(unfold.ULA(5), inputs["y"], inputs["threshold"], 10),
        unfold.calibrate(array=unfold.ULA(5), **inputs, reference=10),
        unfold.calibrate(unfold.ULA(5), tmp_path / "a.npz", reference=10),
    ):
        np.testing.assert_allclose(array.gains, gains, atol=1e-4)


@pytest.mark.slow
def test_a_long_file_is_never_whole_in_memory(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((4096, 4))
    np.save(tmp_path / "a.npy", np.tile(np.sign(matrix[:, 1]), (256, 1)))
    monkeypatch.setattr("unfold.tasks.stream.BATCH_SAMPLES", 16 * 4096)
    monkeypatch.setattr(gathering, "MOST_BULKY_VALUES", 40 * 4096)
    unfold.recover(tmp_path / "a.npy", matrix, 1, frame=0)  # so that imports are not counted
    tracemalloc.start()
    answer = unfold.recover(tmp_path / "a.npy", matrix, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "a.npy").stat().st_size / 2
    assert answer.to_dict()["support"] == [[1]] * 256
    assert (answer.result.flips, len(answer.result.poor_fit)) == (None, 256)


def test_an_answer_does_not_overwrite_its_input(tmp_path):
    np.savez(tmp_path / "a.npz", ranges=RANGES, anchors=ANCHORS)
    answer = unfold.locate(unfold.read(tmp_path / "a.npz"))
    with pytest.raises(unfold.InputError, match="overwrite the input"):
        answer.save(tmp_path / "a.npz")
    answer.save(tmp_path / "b.json")
    assert json.loads((tmp_path / "b.json").read_text()) == answer.to_dict()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frame": -1}, "`frame=` must be a whole number"),
        ({"drop": 3}, "`drop=` must be a list"),
        ({"drop": [-1]}, "`drop=` must be a list of whole numbers"),
        ({"dither": "pink"}, "`dither=` must be one of"),
        ({"mode": "fast"}, "`mode=` must be one of"),
        ({"snapshots": 0}, "`snapshots=` must be"),
        ({"raw": "cf32"}, "`raw=` says how to read a file"),
        ({"chirps": 2}, "`chirps=` says how to read a file"),
        ({"axes": "sensors"}, "`axes=` needs one name for each axis"),
        ({"array": unfold.ULA(9)}, "10 sensors, and the array 9"),
        ({"array": unfold.ULA(10), "spacing": 1}, "not both"),
        ({"threshold": np.ones(5)}, "does not broadcast"),
    ],
)
def test_bad_keywords_are_named_as_keywords(keywords, message):
    with pytest.raises(unfold.InputError, match=message):
        unfold.doa(Y, **keywords)


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="quantise"):
        unfold.doa(Y, quantise=True)
