"""The commands on public captures, against full-precision processing or surveyed truth."""

import numpy as np
import pytest

from unfold.io.formats import open_file
from unfold.options import (
    FileOptions,
)

modes = pytest.mark.parametrize("mode", ["classical", "unfolded"])
MOVERS = [(60, 7), (61, -6), (60, -10)]


@modes
@pytest.mark.parametrize("flags", [(), ("--no-refine",), ("--dither", "zero")])
def test_two_reflectors_and_no_ghost(cli, data, mode, flags):
    result = cli.json(
        "doa", data / "cascade-ula86/realData_demo.mat", "--quantize", "--mode", mode, *flags
    )
    assert result["angles"] == pytest.approx([-0.05, 7.03], abs=0.3)


def near(targets, place):
    return [
        t
        for t in targets
        if abs(t["range_bin"] - place[0]) <= 1 and abs(t["doppler_bin"] - place[1]) <= 1
    ]


@modes
@pytest.mark.slow
def test_moving_targets_and_no_ghosts(cli, data, mode):
    path = data / "openradar-ti77/doppler_example_1.npy"
    flags = ("image", path, "--channel", 0, "--quantize", "--mode", mode, "--oversample", 2)
    assert "--unsigned wrap" in cli.error(*flags)
    targets = cli.json(*flags, "--unsigned", "wrap", "--output", "out.npz")["targets"]
    assert all(near(targets, place) for place in MOVERS)
    saved = np.load("out.npz")

    def height(place):
        rows, columns = (
            abs(saved["doppler_bins"] - place[1]) <= 1,
            abs(saved["range_bins"] - place[0]) <= 1,
        )
        return abs(saved["image"][rows][:, columns]).max()

    assert max(map(height, [(88, -7), (48, -7)])) < 10 ** (-15 / 20) * max(map(height, MOVERS))


@pytest.mark.slow
def test_target_angles_from_eight_antennas(cli, data):
    path = data / "openradar-ti77/doppler_example_1.npy"
    result = cli.json(
        "image", path, "--quantize", "--unsigned", "wrap", "--transmitters", 2, "--oversample", 2
    )
    angles = [near(result["targets"], place)[0]["angle_deg"] for place in MOVERS]
    assert angles == pytest.approx([6.7, -15.9, -12.0], abs=3)

    # The weaker movers, against the beamformer on the full-precision samples.
    words = np.load(path)
    cube = words.real.astype("u2").astype("i2") + 1j * words.imag.astype("u2").astype("i2")
    grid, turns = np.arange(-90, 90, 0.1), np.arange(128) / 128
    steering = np.exp(-1j * np.pi * np.outer(np.sin(np.radians(grid)), range(8)))
    errors = []
    for target in [t for t in result["targets"] if abs(t["doppler_bin"]) > 1][3:]:
        slow, fast = (np.exp(-2j * np.pi * target[n] * turns) for n in ("doppler_bin", "range_bin"))
        echo = slow @ (cube @ fast) * np.repeat([1, slow[1] ** 0.5], 4)
        errors.append(abs(target["angle_deg"] - grid[abs(steering @ echo).argmax()]))
    assert len(errors) >= 4
    assert max(errors) < 1.5


@pytest.mark.parametrize(
    ("office", "fixes", "median", "rmse"),
    [(1, 545, 1.27, 4.9), (2, 1213, 1.36, 4.7), (3, 406, 2.0, 7.4)],
)
def test_wifi_offices(cli, data, office, fixes, median, rmse):
    columns = "time=1,true_x=2,true_y=3,range=5,x=6,y=7,z=8"
    path = data / f"intel-wifi-ftm/Office{office}_80MHz.csv"
    result = cli.json(
        "locate", path, "--columns", columns, "--window", 1, "--min-anchors", 4, "--height", 1.4
    )
    assert result["frames"] == fixes
    assert result["median_error"] < median
    assert result["rmse"] < rmse


def test_uwb_far_outside_its_anchors(cli, data):
    folder = data / "hanyang-uwb"
    result = cli.json("locate", folder / "rounds_with_truth.csv", "--height", 1, "--min-anchors", 4)
    assert result["median_error"] <= 0.45
    assert result["rmse"] <= 1
    raw = cli.json("locate", *sorted(folder.glob("A*.csv")), "--height", 1)
    assert raw["position"][0][:2] == pytest.approx([-2.58, -4.25], abs=0.4)
    assert raw["not_fine"] < raw["frames"] / 4


def test_uwb_indoors(cli, data):
    folder = data / "cuhksz-uwb"
    assert (
        cli.json("locate", folder / "tag0_with_truth.csv", "--height", 0.97)["median_error"] <= 0.18
    )
    flags = (
        "--anchors",
        folder / "anchors.csv",
        "--tags",
        3,
        "--tag",
        0,
        "--window",
        0.1,
        "--height",
        0.97,
    )
    raw = cli.json("locate", folder / "UWB_dynamic_exp_fast.csv", *flags)
    assert raw["position"][0][:2] == pytest.approx([0.27, 1.82], abs=0.3)


def test_wifi_channel_state_with_missing_subcarriers(cli, data):
    path, axes = data / "ubilocate-csi/csi_data.mat", "snapshots,snapshots,sensors,frames"
    flags = ("doa", path, "--quantize", "--axes", axes, "--frame", 0)
    assert "--skip-bad" in cli.error(*flags)
    assert min(abs(angle - 14.6) for angle in cli.json(*flags, "--skip-bad")["angles"]) < 1


def test_dca1000_sample(cli, data):
    path = data / "dca1000-frame/adc_payload.bin"
    samples = open_file(path, options=FileOptions(chirps=2)).variables["samples"].whole().ravel()
    assert samples[[415, 1255, 3293, 4065]].tolist() == [
        -88 + 193j,
        366 - 21j,
        -90 - 615j,
        223 + 120j,
    ]
    assert "--chirps" in cli.error("image", path, "--quantize")
    targets = cli.json("image", path, "--quantize", "--chirps", 2, "--channel", 0)["targets"]
    assert any(abs(target["range_m"] - 2.571) < 0.05 for target in targets[:3])


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_complex_values_written_by_matlab(data, version):
    values = open_file(data / f"mat-formats/complex_v{version}.mat").variables["imaginary"].whole()
    assert values.tolist() == [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]


def test_matlab_axis_order(data):
    variables = open_file(data / "mat-formats/array_v7.3.mat").variables
    assert sorted(variables) == ["a1x2", "a2x1", "a2x2", "a2x2x2"]
    assert variables["a2x2x2"].whole().transpose(2, 0, 1).tolist() == [
        [[1, 3], [4, 2]],
        [[1, 2], [3, 4]],
    ]


def test_sigmf_channels(data):
    samples = open_file(data / "sigmf-logo/sigmf_logo.sigmf-meta").variables["samples"].whole()
    assert samples[:2].tolist() == [[-1, 0], [2, 0]]
    assert samples.std(0, float) == pytest.approx([5384.43, 5241.31], abs=0.01)


@pytest.mark.parametrize("flags", [(), ("--quantize",)])
def test_a_talker_behind_a_square_of_microphones(cli, data, flags):
    rig = ("--circle", "32.3,45", "--position-unit", "mm", "--wave-speed", 343)
    path = data / "respeaker/50cm_a180e19_3_1b6ede00.wav"
    result = cli.json("doa", path, *rig, "--band", "2500,200", *flags)
    assert np.mod(result["angles"], 360) == pytest.approx([180], abs=6)
    assert result["elevations"] == pytest.approx([19], abs=6)
