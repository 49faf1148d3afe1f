"""The file commands keep giving what c6f435a gave. Fields and columns may be added."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import recorded_commands as commands

import unfold

THEN = json.loads((commands.FOLDER / "outputs.json").read_text())


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands.write_inputs()
    shutil.copy(commands.FOLDER / "rig.json", tmp_path)


def assert_holds(now, then, where="", angle_step=0.0):
    """Everything in ``then`` is in ``now``, with numbers equal up to rounding or ``angle_step``."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{where}/{key}", angle_step)
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for ours, theirs in zip(now, then, strict=True):
            assert_holds(ours, theirs, where, angle_step)
    elif isinstance(then, float):
        slack = 1e-3 + (angle_step if "angle_deg" in where else 0)
        assert now == pytest.approx(then, rel=2e-3, abs=slack), where
    else:
        assert (now, type(now)) == (then, type(then)), where


def cell(text):
    try:
        return float(text)
    except ValueError:
        return text.strip()


def table_rows(table):
    header, _, *lines = ([cell(c) for c in line.split("|")[1:-1]] for line in table.splitlines())
    return [dict(zip(header, line, strict=True)) for line in lines]


def csv_rows(text):
    return [{k: cell(v) for k, v in row.items()} for row in csv.DictReader(text.splitlines())]


def assert_same_structure(now, then):
    assert now["json"].keys() >= then["json"].keys()
    assert now["json"]["format_version"] == 1
    ours, theirs = (list(table_rows(each["table"])[0]) for each in (now, then))
    assert [name for name in ours if name in theirs] == theirs


@pytest.mark.parametrize("command", commands.UNREFINED)
def test_unrefined_runs_print_and_save_the_same(command):
    # The release's `recover` had no refinement, and so no flag to leave it out.
    flags = " --no-refine" if command.startswith("recover") else ""
    # These names have been trained again since, so the command gets the release's own model.
    if command.startswith(("doa", "recover")) and "--mode classical" not in command:
        name = "rocs-doa" if "--sources" in command else "ros"
        flags += f" --model {'rocs' if command.startswith('recover') else name}@c6f435a"
    now, then = commands.thinned(commands.outputs(command + flags, files=True)), THEN[command]
    assert_same_structure(now, then)
    # The release took a target's angle from the images, which is wrong for a weak one. It now
    # comes from the bits, which may move a strong one's to the next point of the grid.
    step = 0.1 if command.startswith("image") else 0.0
    assert_holds(table_rows(now["table"]), table_rows(then["table"]), "table", step)
    assert_holds(csv_rows(now["csv"]), csv_rows(then["csv"]), "csv", step)
    for form in ("json", "npz", "mat"):
        assert_holds(now[form], then[form], form, step)


def test_a_refined_vector_is_listed_as_before():
    command = "recover signs.npz --drop 5"
    now, then = commands.outputs(command, files=False), THEN[command]
    assert_same_structure(now, then)
    assert now["json"]["support"] == then["json"]["support"]


@pytest.mark.parametrize("command", commands.REFINED)
def test_refined_runs_stay_within_their_error_bars(command):
    now, then = commands.outputs(command, files=False), THEN[command]
    assert_same_structure(now, then)
    errors = {"angle_deg": "std_deg"} if command.startswith("doa") else {}
    errors |= {"range_bin": "range_std", "doppler_bin": "doppler_std", "x": "std", "y": "std"}
    for ours, theirs in zip(table_rows(now["table"]), table_rows(then["table"]), strict=True):
        names = errors.keys() & theirs.keys()
        assert names
        for name in names:
            assert ours[name] == pytest.approx(theirs[name], abs=2 * theirs[errors[name]]), name


def test_calibrating_gives_the_same_gains_in_the_same_format():
    now = commands.outputs(f"{commands.CALIBRATE} --output new.json", files=False)
    then = THEN[commands.CALIBRATE]
    assert_same_structure(now, then)
    miss = np.subtract(now["json"]["phase_deg"], then["json"]["phase_deg"])
    assert (abs(miss) <= 2 * np.array(then["json"]["phase_std_deg"])).all()
    new, old = (json.loads(Path(name).read_text()) for name in ("new.json", "rig.json"))
    assert_holds(new, {key: old[key] for key in ("format", "positions", "reference")})


def test_a_stored_calibration_opens_whole():
    array, then = unfold.load_calibration("rig.json"), THEN[commands.CALIBRATE]["json"]
    assert array.positions == unfold.ULA(6).positions
    np.testing.assert_allclose(np.angle(array.gains, deg=True), then["phase_deg"])
    np.testing.assert_allclose(20 * np.log10(np.abs(array.gains)), then["gain_db"])
    np.testing.assert_allclose(np.real(array.offsets), then["offset_i"])
    np.testing.assert_allclose(np.imag(array.offsets), then["offset_q"])


@pytest.mark.parametrize("words", commands.SIMULATED)
def test_simulated_files_are_the_same(words):
    assert_holds(commands.simulated(words), THEN[words])
