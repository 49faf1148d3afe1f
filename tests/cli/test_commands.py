import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import unfold
from unfold import scenes
from unfold.scenes.ranges import RECEIVERS, TRANSMITTERS

modes = pytest.mark.parametrize("mode", ["classical", "unfolded"])


def simulated(cli, kind, *flags):
    cli("simulate", kind, "a.npz", *flags)
    return np.load("a.npz")


@modes
@pytest.mark.parametrize("kind", ["doa", "magnitudes"])
def test_doa_finds_the_simulated_sources(cli, kind, mode, tmp_path):
    truth = simulated(cli, kind)
    result = cli.json("doa", "a.npz", "--mode", mode, "--plot", "a.png")
    assert result["angles"] == pytest.approx(truth["angles"], abs=0.6)
    assert len(result["angle_std"]) == result["count"] == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_doa_with_a_known_count(cli):
    batch = scenes.OneBitScene(sensors=20, angles=[-30, 5, 20], threshold="zero").sample(1, 0)
    np.save("a.npy", batch.inputs["y"][0])
    assert cli.json("doa", "a.npy", "--sources", 3)["angles"] == pytest.approx(
        [-30, 5, 20], abs=0.7
    )


def test_magnitude_ambiguities_are_named(cli):
    np.save("a.npy", scenes.MagnitudeScene(sources=1, snapshots=50).sample(1, 0).inputs["y"][0])
    dual = ("doa", "a.npy", "--dual", "20,20", "--tilt")
    assert cli.json(*dual, 20)["ambiguous"]
    assert "single source" in cli.notes
    assert "spatial order ambiguity" in cli.error(*dual, 20, "--spacing", 0.5)
    assert "mirror and shift" in cli.error(*dual, 0)


@modes
def test_recover(cli, mode):
    truth = simulated(cli, "recover")
    result = cli.json("recover", "a.npz", "--mode", mode, "--plot", "a.png")
    assert np.linalg.norm(result["x"] - truth["x"]) < 0.1
    assert sum(result["flips"]) == pytest.approx(100, abs=20)


@modes
def test_image(cli, mode):
    truth = simulated(cli, "image")
    targets = cli.json("image", "a.npz", "--mode", mode, "--plot", "a.png")["targets"]
    order = np.argsort(truth["range_bins"])
    targets.sort(key=lambda target: target["range_bin"])
    for name in ("range_bin", "doppler_bin", "amplitude"):
        values = truth[f"{name}s"][order]
        expected = abs(values) if name == "amplitude" else values
        assert [target[name] for target in targets] == pytest.approx(expected, abs=0.1)
    assert targets[0]["range_m"] == pytest.approx(0.39035 * targets[0]["range_bin"], rel=1e-3)


def test_image_of_a_coded_radar_without_a_threshold(cli):
    scene = scenes.RadarScene(
        waveform="pmcw", samples=31, chirps=8, targets=1, threshold="zero", snr=0
    )
    batch = scene.sample(1, 0)
    np.save("a.npy", batch.inputs["y"][0])
    result = cli.json("image", "a.npy", "--code", "mseq", "--variant", "iaa")
    assert result["relative"]
    assert "relative" in cli.notes
    assert result["targets"][0]["amplitude"] == pytest.approx(1)
    assert result["targets"][0]["range_bin"] == pytest.approx(
        batch.truth["range_bins"].item(), abs=0.15
    )


@modes
def test_locate_from_arrays(cli, mode):
    simulated(cli, "locate")
    result = cli.json("locate", "a.npz", "--mode", mode, "--plot", "a.png")
    assert result["position"] == pytest.approx([300, 200], abs=6)
    assert 6 <= np.sum(result["outliers"]) <= 10


def ranges_table(path, label="=1+1"):
    rows = [["Fix", "Range (m)", "X", "Y"]]
    for name, target, count in ((label, [30, 40], 8), ("b", [-100, 5], 8), ("c", [0, 0], 2)):
        distances = np.linalg.norm(TRANSMITTERS - target, axis=1) + 400 * (np.arange(8) == 3)
        rows += [
            [name, d, *place] for d, place in zip(distances[:count], TRANSMITTERS, strict=False)
        ]
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows(rows)


def test_locate_from_a_table(cli):
    ranges_table("a.csv")
    result = cli.json("locate", "a.csv")
    assert result["fix"] == ["=1+1", "b", "c"]
    np.testing.assert_allclose(result["position"][:2], [[30, 40], [-100, 5]], atol=0.05)
    assert result["position"][2] == [None, None]
    assert result["rejected_lines"] == [[5], [13], []]
    assert "too few ranges" in cli.notes


def test_locate_bistatic_rows_in_time_windows(cli):
    rows = [
        [time + m / 100, *t, *r, np.linalg.norm(target - t) + np.linalg.norm(target - r)]
        for time, target in ((7.0, np.array([10, 20])), (8.5, np.array([50, 60])))
        for m, t in enumerate(TRANSMITTERS[:3])
        for r in RECEIVERS[:3]
    ]
    np.savetxt("a.tsv", rows, delimiter="\t")
    flags = ("locate", "a.tsv", "--columns", "time=1,tx_x=2,tx_y=3,rx_x=4,rx_y=5,range=6")
    assert cli.json(*flags)["frames"] == 2
    assert "--window" in cli.notes
    result = cli.json(*flags, "--window", 1)
    np.testing.assert_allclose(result["position"], [[10, 20], [50, 60]], atol=0.05)


def test_locate_with_a_list_of_anchors(cli, tmp_path):
    (tmp_path / "anchors.csv").write_text(
        "id,x,y\n" + "".join(f"A{n},{x},{y}\n" for n, (x, y) in enumerate(RECEIVERS))
    )
    distances = np.linalg.norm(RECEIVERS - [7, 9], axis=1)
    (tmp_path / "a.csv").write_text(
        "anchor,range\n" + "".join(f"A{n},{d}\n" for n, d in enumerate(distances))
    )
    assert cli.json("locate", "a.csv", "--anchors", "anchors.csv")["position"] == pytest.approx(
        [7, 9], abs=0.05
    )


def test_text_from_a_file_stays_text_in_a_csv(cli, tmp_path):
    ranges_table("a.csv")
    cli("locate", "a.csv", "--output", "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (rows[0]["fix"], float(rows[1]["x"])) == ("'=1+1", pytest.approx(-100, abs=0.05))


@pytest.mark.parametrize("frames", [(), ("--frames", 2)])
@pytest.mark.parametrize(
    ("command", "key"),
    [("doa", "angles"), ("recover", "values"), ("locate", "position"), ("image", "noise_std")],
)
def test_every_format_holds_the_same_versioned_result(cli, tmp_path, command, key, frames):
    simulated(cli, command, *frames)
    for suffix in (".json", ".npz", ".mat"):
        cli(command, "a.npz", "--output", f"out{suffix}")
    reference = json.loads((tmp_path / "out.json").read_text())
    for saved in (np.load("out.npz"), scipy.io.loadmat("out.mat", squeeze_me=True)):
        assert saved["format_version"] == reference["format_version"] == 1
        np.testing.assert_allclose(saved[key], reference[key], rtol=1e-6)
        assert command != "image" or saved["targets_range_bin"].shape[-1] >= 4


def test_a_failed_write_keeps_the_old_file(cli, tmp_path, monkeypatch):
    simulated(cli, "locate")
    (tmp_path / "out.npz").write_text("old")

    def full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(SystemExit):
        cli("locate", "a.npz", "--output", "out.npz")
    assert (tmp_path / "out.npz").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "out.npz"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output a.npz", "overwrite"),
        ("--output a.xls", ".json, .csv"),
        ("--plot a.bmp", ".png"),
        ("--model rocs", "needs a RoS"),
        ("--model nothing", "shipped model"),
        ("--device abacus", "not available here: Expected one of"),
        ("--frame 1", "counted from 0"),
        ("--variable z", "no variable 'z'"),
        ("--axes sensors", "one name for each axis"),
        ("--positions 0,1", "60 sensors"),
        ("--sources 2", "zero threshold"),
        ("--spacing -1", "above zero"),
        ("--colour", "unrecognized"),
    ],
)
def test_bad_flags(cli, flags, message):
    simulated(cli, "doa")
    assert message in cli.error("doa", "a.npz", *flags.split())


def test_help_loads_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "unfold", "--help"],
        capture_output=True,
        text=True,
    )
    assert "locate" in run.stdout
    assert "torch" not in run.stderr
    assert "numpy" not in run.stderr


def test_version(cli):
    with pytest.raises(SystemExit):
        cli("--version")
    assert cli.capsys.readouterr().out.split() == ["unfold", unfold.__version__]
