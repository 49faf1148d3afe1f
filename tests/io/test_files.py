"""Every way of storing the same capture gives the same result, and a bad file a clear error."""

import json
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

import unfold
from unfold import scenes
from unfold.io import text
from unfold.io.formats import open_file
from unfold.options import (
    FileOptions,
)

BATCH = scenes.OneBitScene(sensors=24, snapshots=31, angles=[-20.3, 31.7], threshold="zero").sample(
    3, 0
)
FRAMES = BATCH.inputs["y"].numpy()
Y = FRAMES[0]
PAIRS = np.stack([Y.real, Y.imag], -1)
QUICK = ("--no-refine",)


@pytest.fixture(scope="module")
def expected():
    result = unfold.load("ros", array=unfold.ULA(24))(FRAMES)
    assert result.count.tolist() == [2] * 3
    return result.angles[:, :2].numpy()


def write_mat73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        records = np.empty(array.T.shape, [("real", "f8"), ("imag", "f8")])
        records["real"], records["imag"] = array.T.real, array.T.imag
        file["bits"] = records
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_sigmf(path, samples, datatype="ci16_le"):
    stem = path.removesuffix(".sigmf-meta")
    np.stack([samples.real, samples.imag], -1).astype("<i2").tofile(f"{stem}.sigmf-data")
    channels = samples.shape[1] * (1 if datatype[0] == "c" else 2)
    about = {"core:datatype": datatype, "core:num_channels": channels, "core:version": "1.2.0"}
    with open(path, "w") as file:
        json.dump(
            {"global": about, "captures": [{"core:sample_start": 0}], "annotations": []}, file
        )


def write_text(path, cell="{:g}{:+g}i", mark=",", above="", encoding="utf-8", end="\n"):
    rows = (mark.join(cell.format(v.real, v.imag) for v in row) for row in Y)
    body = end.join(rows).replace(".", "," if mark == ";" else ".")
    with open(path, "w", encoding=encoding, newline="") as file:
        file.write(above + body + end)


HEADER = ",".join(f"Snapshot {n}" for n in range(31)) + "\n"
STORED = {
    "npy": ("a.npy", lambda p: np.save(p, Y), ""),
    "big-endian fortran": ("a.npy", lambda p: np.save(p, np.asfortranarray(Y, ">c16")), ""),
    "transposed": ("a.npy", lambda p: np.save(p, Y.T), "--axes snapshots,sensors"),
    "told the sensors": ("a.npy", lambda p: np.save(p, Y.T), "--sensors 24"),
    "zeros and ones": ("a.npy", lambda p: np.save(p, (Y + 1 + 1j) / 2), ""),
    "boolean pairs": ("a.npy", lambda p: np.save(p, PAIRS > 0), ""),
    "iq axis first": (
        "a.npy",
        lambda p: np.save(p, PAIRS.T.astype("i1")),
        "--axes iq,snapshots,sensors",
    ),
    "interleaved": (
        "a.npy",
        lambda p: np.save(p, (PAIRS > 0).reshape(24, -1).astype("u1")),
        "--interleaved",
    ),
    "opposite phase": ("a.npy", lambda p: np.save(p, Y.conj()), "--conjugate"),
    "I and Q": ("a.npz", lambda p: np.savez_compressed(p, I=Y.real > 0, Q=Y.imag > 0, fs=1e6), ""),
    "named parts": ("a.npz", lambda p: np.savez(p, u=Y.real, v=Y.imag, w=Y), "--variable u,v"),
    "mat v5": (
        "a.mat",
        lambda p: scipy.io.savemat(p, {"bits": Y, "note": "hi"}, do_compression=True),
        "",
    ),
    "mat struct": ("a.mat", lambda p: scipy.io.savemat(p, {"rig": {"bits": Y}}), ""),
    "mat v7.3": ("a.mat", lambda p: write_mat73(p, Y), ""),
    "sigmf": ("a.sigmf-meta", lambda p: write_sigmf(p, Y.T), ""),
    "sigmf real": ("a.sigmf-meta", lambda p: write_sigmf(p, Y.T, "ri16_le"), "--interleaved"),
    "packed": ("a.dat", lambda p: np.packbits(PAIRS > 0).tofile(p), "--packed 24,31"),
    "packed little": (
        "a.bin",
        lambda p: np.packbits(PAIRS > 0, bitorder="little").tofile(p),
        "--packed 24,31 --bit-order little",
    ),
    "matlab csv": ("a.csv", write_text, ""),
    "numpy text": ("a.txt", lambda p: np.savetxt(p, Y), ""),
    "marked and titled": (
        "a.CSV",
        lambda p: write_text(p, above="Run 7\n\n" + HEADER, encoding="utf-8-sig"),
        "",
    ),
    "utf-16 tsv": (
        "a.tsv",
        lambda p: write_text(p, mark="\t", encoding="utf-16", end="\r\n\r\n"),
        "",
    ),
    "decimal commas": ("a.csv", lambda p: write_text(p, "{:.1f}{:+.1f}I", ";"), ""),
    "columns of I and Q": ("a.csv", lambda p: write_text(p, "{:g},{:g}"), "--interleaved"),
}


@pytest.mark.parametrize("form", STORED)
def test_stored_forms(cli, expected, form):
    name, write, flags = STORED[form]
    write(name)
    np.testing.assert_allclose(
        cli.json("doa", name, *flags.split(), *QUICK)["angles"], expected[0], atol=1e-3
    )


MANY = {
    "frames first": ("a.npz", lambda p: np.savez(p, y=FRAMES), ""),
    "frames last": (
        "a.mat",
        lambda p: write_mat73(p, FRAMES.transpose(1, 2, 0)),
        "--axes sensors,snapshots,frames",
    ),
    "recording": (
        "a.sigmf-meta",
        lambda p: write_sigmf(p, np.hstack([*FRAMES, Y[:, :5]]).T),
        "--snapshots 31",
    ),
    "packed": ("a.bin", lambda p: np.packbits(FRAMES.view("f4") > 0).tofile(p), "--packed 24,31"),
}


@pytest.mark.parametrize("form", MANY)
def test_many_frames_are_read_in_batches(cli, expected, form, monkeypatch):
    monkeypatch.setattr("unfold.tasks.stream.BATCH_SAMPLES", 2 * Y.size)
    name, write, flags = MANY[form]
    write(name)
    np.testing.assert_allclose(
        cli.json("doa", name, *flags.split(), *QUICK)["angles"], expected, atol=1e-3
    )
    assert "3/3" in cli.notes
    assert ("ends within a frame" in cli.notes) == (form == "recording")
    np.testing.assert_allclose(
        cli.json("doa", name, *flags.split(), *QUICK, "--frame", 2)["angles"],
        expected[2],
        atol=1e-3,
    )


def test_packed_frames_need_not_end_on_a_byte(tmp_path):
    bits = np.random.default_rng(0).integers(2, size=(5, 11))
    np.packbits(bits).tofile(tmp_path / "a.bin")
    variable = open_file(tmp_path / "a.bin", options=FileOptions(packed=(11,)), iq=False).variables[
        "y"
    ]
    np.testing.assert_array_equal(variable.read((slice(1, 4), slice(None))), bits[1:4])


def test_thresholds_follow_the_axes_of_the_data(cli):
    batch = scenes.OneBitScene(sensors=24, snapshots=24, angles=[10]).sample(1, 0)
    y, threshold = batch.inputs["y"][0].numpy(), batch.inputs["threshold"][0].numpy()
    np.savez("clean.npz", y=y, threshold=threshold)
    np.savez(
        "pairs.npz",
        bits=y.T.conj()[..., None].copy().view("f4"),
        level=threshold.T.conj()[..., None].copy().view("f4"),
    )
    np.save("y.npy", y), np.save("level.npy", threshold)
    clean = cli.json("doa", "clean.npz")
    assert clean["magnitudes"] == pytest.approx([1], abs=0.2)
    assert (
        cli.json(
            "doa",
            "pairs.npz",
            "--threshold",
            "level",
            "--axes",
            "snapshots,sensors,iq",
            "--conjugate",
        )
        == clean
    )
    assert (
        cli.json("doa", "y.npy", "--threshold", "level.npy", "--axes", "sensors,snapshots") == clean
    )


def test_a_nan_channel_is_named_and_can_be_dropped(cli):
    np.save("a.npy", np.where(np.isin(np.arange(24), [3, 7])[:, None], np.nan, Y))
    assert "--drop 3,7" in cli.error("doa", "a.npy")
    assert cli.json("doa", "a.npy", "--drop", "3,7")["angles"] == pytest.approx(
        [-20.3, 31.7], abs=0.5
    )


@pytest.mark.parametrize(
    ("kind", "store"), [("wrap", lambda v: v % 65536), ("offset", lambda v: v + 2048)]
)
def test_unsigned_words(cli, kind, store):
    words = (200 * BATCH.truth["analog"][0].numpy().astype(complex)).view(float).round()
    np.save("a.npy", store(words).view(complex))
    assert ("likely here" in cli.error("doa", "a.npy", "--quantize")) == (kind == "wrap")
    result = cli.json("doa", "a.npy", "--quantize", "--unsigned", kind)
    assert result["angles"] == pytest.approx([-20.3, 31.7], abs=0.5)
    assert result["magnitudes"] == pytest.approx([200, 200], rel=0.25)


def oversized(path):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
        )


def oversized_member(path):
    oversized("y.npy")
    with zipfile.ZipFile(path, "w") as archive:
        archive.write("y.npy")


def unwritten(path):
    write_mat73(path, Y)
    with h5py.File(path, "a") as file:
        file.create_dataset("y", (10**5, 10**5), "f8", chunks=True)


def truncated(write):
    def cut(path):
        write(path)
        with open(path, "r+b") as file:
            file.truncate(400)

    return cut


def plain(content):
    def write(path):
        with open(path, "wb") as file:
            file.write(content)

    return write


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda p: None, "does not exist"),
        ("a.npy", plain(b""), "is empty"),
        ("a.xyz", plain(b"1"), "unknown file type"),
        ("a.npy", plain(b"not an array"), "damaged"),
        ("a.npy", oversized, "header claims"),
        ("a.npz", oversized_member, "header claims"),
        ("a.mat", unwritten, "claims more"),
        ("a.npz", truncated(lambda p: np.savez(p, y=Y)), "cut short"),
        ("a.mat", truncated(lambda p: scipy.io.savemat(p, {"y": Y})), "cut short"),
        ("a.npy", lambda p: np.save(p, np.array([Bomb()])), "pickled"),
        ("a.npz", lambda p: np.savez(p, y=np.array([Bomb()])), "pickled"),
        ("a.npz", lambda p: np.savez(p, one=Y, two=Y), "--variable"),
        ("a.npy", lambda p: np.save(p, Y.T), "--axes snapshots,sensors"),
        ("a.npy", lambda p: np.save(p, FRAMES), "--axes frames,"),
        ("a.npy", lambda p: np.save(p, 0.3 * Y), "--quantize"),
        ("a.npy", lambda p: np.save(p, Y.real), "needs I and Q"),
        (
            "a.npy",
            lambda p: np.save(p, np.random.default_rng(0).random((8, 9))),
            "mirror and shift",
        ),
        ("a.bin", plain(b"1234"), "--cfg"),
        ("a.sigmf-data", plain(b"1234"), "a.sigmf-meta"),
        ("a.csv", plain(b"1,1,1\n1,x,1\n1,1,1\n"), "line 2, column 2"),
        ("a.csv", plain(b"1,1,1\n1,1,1,1\n1,1,1\n"), "line 2: 4 cells"),
        ("a.csv", plain(b"1,1,1\n#DIV/0!,1,1\n1,1,1\n"), "line 2, column 1"),
        ("a.csv", plain(b"1.5;2\n1,234;2\n"), "thousands"),
        ("a.csv", plain(b"Me\xdfung\n1,1\n"), "--encoding"),
    ],
)
def test_refusals(cli, name, write, message):
    write(name)
    assert message in cli.error("doa", name)


@pytest.mark.parametrize(("form", "module"), [("mat v7.3", "h5py")])
def test_a_missing_reader_names_its_install_command(cli, monkeypatch, form, module):
    name, write, _ = STORED[form]
    write(name)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install {module}" in cli.error("doa", name)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1+1i", 1 + 1j),
        ("-1 - 1j", -1 - 1j),
        ("(1e0+-2e0j)", 1 - 2j),
        ("TRUE", 1),
        ("−2,5", -2.5),
        ("1_0", None),
        ("i", None),
    ],
)
def test_cells(cell, value):
    assert text.number(cell) == value


CFG = """% a comment
channelCfg 3 5 0
adcCfg 2 1
adcbufCfg -1 0 0 1 1
profileCfg 0 77 43 7 57 0 0 60 1 32 2500 0 0 30
frameCfg 0 1 16 0 100 1 0
"""


def test_a_dca1000_capture_gives_range_speed_and_angle(cli, tmp_path):
    chirp, antenna, sample = np.ix_(np.arange(16), np.arange(4), np.arange(32))
    turns = (
        9.3 * sample / 32
        + 3.2 * (chirp + antenna // 2 / 2) / 16
        + np.array([0, 0.5, 2, 2.5])[antenna] * np.sin(np.radians(20))
    )
    noise = np.random.default_rng(0).standard_normal((16, 4, 64)).view(complex)
    pairs = (500 * np.exp(2j * np.pi * turns) + 200 * noise).reshape(-1, 2)
    np.hstack([pairs.real, pairs.imag]).astype("<i2").tofile("a.bin")
    (tmp_path / "a.cfg").write_text(CFG)
    (target,) = cli.json("image", "a.bin", "--quantize")["targets"]
    assert target["range_m"] == pytest.approx(9.3 * 3e8 * 2.5e6 / (2 * 60e12 * 32), rel=0.01)
    assert target["speed_m_s"] == pytest.approx(3.2 * 3e8 / (2 * 77e9 * 200e-6 * 16), rel=0.03)
    assert target["angle_deg"] == pytest.approx(20, abs=1.5)
    assert target["amplitude"] == pytest.approx(500, rel=0.25)
    swapped = cli.json("image", "a.bin", "--quantize", "--iq-order", "qi", "--channel", 1)[
        "targets"
    ][0]
    assert swapped["range_bin"] == pytest.approx(32 - 9.3, abs=0.1)
    assert "--chirps" in cli.error("image", "a.bin", "--quantize", "--chirps", 5)

    capture = unfold.read("a.bin")
    assert (capture.shape, capture.axes[2]) == ((1, 16, 4, 32), "channels")
    assert (capture.array.positions, capture.radar.slope) == ((0, 0.5, 2, 2.5), 60e12)
    assert unfold.image(capture, quantize=True).to_dict()["targets"] == [target]
    assert unfold.doa(capture, quantize=True).to_dict() == cli.json("doa", "a.bin", "--quantize")


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n,,3\n4,5,6\nTotal,5,9\n",
        "Run 7,,\na,b,c\nm,m,s\nNaN,#N/A,3\n# a pause of 2 s\n4,5,6\n",
        "# a b c\nnan nan 3\n4 5 6\n",
    ],
)
def test_no_row_of_data_is_taken_for_a_title_or_a_comment(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    table = text.read(tmp_path / "a.csv")
    assert table.header == ["a", "b", "c"]
    np.testing.assert_array_equal(table.matrix(), [[np.nan, np.nan, 3], [4, 5, 6]])
