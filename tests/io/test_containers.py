"""What software radios, MATLAB, pandas and R write."""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.wavfile
import scipy.sparse
import sigmf

import unfold
from unfold import scenes
from unfold.io import text
from unfold.io.description import Description
from unfold.io.formats import open_file
from unfold.options import (
    FileOptions,
)

SCENE = scenes.OneBitScene(sensors=6, snapshots=90, angles=[-20, 25], snr=15, threshold="zero")
BATCH = SCENE.sample(3, 0)
BITS = BATCH.inputs["y"].numpy()
WORDS = (20 * BATCH.truth["analog"][0].numpy().T.astype(complex).copy()).view(float).round()
SAMPLES = WORDS.view(complex)


def samples(path, **options):
    return open_file(path, options=FileOptions(**options)).variables["samples"].whole()


@pytest.mark.parametrize(
    ("kind", "dtype", "middle"),
    [
        ("cf32", "<f4", 0),
        ("ci16", "<i2", 0),
        ("ci16_be", ">i2", 0),
        ("ci8", "i1", 0),
        ("cu8", "u1", 128),
    ],
)
def test_bare_samples_in_one_file_or_one_for_each_channel(cli, kind, dtype, middle):
    (WORDS + middle).astype(dtype).tofile("all.iq")
    names = [f"{channel}.iq" for channel in range(6)]
    for name, part in zip(names, np.split(WORDS + middle, 6, 1), strict=True):
        part.astype(dtype).tofile(name)
    np.testing.assert_allclose(samples("all.iq", raw=kind, channels=6), SAMPLES, atol=0.75)
    together = cli.json("doa", "all.iq", "--raw", kind, "--channels", 6, "--quantize")
    assert together["angles"] == pytest.approx([-20, 25], abs=2)
    assert cli.json("doa", *names, "--raw", kind, "--quantize") == together


def test_mistakes_with_bare_samples(cli):
    WORDS.astype("<i2").tofile("a.iq")
    assert "--raw" in cli.error("doa", "a.iq")
    assert "--channels" in cli.error("doa", "a.iq", "--raw", "ci16")
    assert "ci16" in cli.error("doa", "a.iq", "--raw", "cf32", "--channels", 6)


def test_a_wav_file(cli):
    scipy.io.wavfile.write("a.wav", 48000, WORDS.astype("<i2"))
    angles = cli.json("doa", "a.wav", "--interleaved", "--quantize")["angles"]
    assert angles == pytest.approx([-20, 25], abs=2)


def recording(data, captures, **about):
    Path("a.sigmf-data").write_bytes(data)
    about = {"datatype": "ci16_le", "num_channels": 6, "version": "1.2.0"} | about
    core = [{f"core:{key}": value for key, value in part.items()} for part in (about, *captures)]
    marks = [{"core:sample_start": about.get("offset", 0), "core:sample_count": 90}]
    Path("a.sigmf-meta").write_text(
        json.dumps({"global": core[0], "captures": core[1:], "annotations": marks})
    )


def test_sigmf_headers_trailers_offsets_and_archives(cli):
    data = WORDS.astype("<i2").tobytes()
    captures = [
        {"sample_start": 5000, "header_bytes": 7, "frequency": 2.4e9},
        {"sample_start": 5040, "header_bytes": 24, "frequency": 2.4e9},
    ]
    recording(
        b"x" * 7 + data[:960] + b"y" * 24 + data[960:] + b"z" * 48,
        captures,
        offset=5000,
        trailing_bytes=48,
    )
    with tarfile.open("a.sigmf", "w") as archive:
        for suffix in ("meta", "data"):
            archive.add(f"a.sigmf-{suffix}", f"a/a.sigmf-{suffix}")
    for name in ("a.sigmf-meta", "a.sigmf"):
        np.testing.assert_array_equal(samples(name), SAMPLES)
        assert (open_file(name).header, open_file(name).notes) == (Description(carrier=2.4e9), [])


def test_sigmf_agrees_with_its_own_library_and_notes_a_cut(cli):
    recording(WORDS.astype(">i2").tobytes(), [{"sample_start": 0}], datatype="ci16_be")
    np.testing.assert_array_equal(
        samples("a.sigmf-meta"), sigmf.fromfile("a.sigmf-meta", autoscale=False)[:]
    )
    recording(WORDS.astype("<i2").tobytes()[:-30], [{"sample_start": 0}])
    assert "cut short" in open_file("a.sigmf-meta").notes[0]


@pytest.mark.parametrize("middle", [2048, 2**15])
def test_offset_binary_is_not_taken_for_twos_complement(cli, middle):
    np.save("a.npy", (WORDS + middle).view(complex).T)
    assert "--unsigned offset" in cli.error("doa", "a.npy", "--quantize", "--unsigned", "wrap")


FRAME = (
    scenes.RadarScene(samples=15, chirps=4, oversample=2, targets=1)
    .sample(1, 0)
    .inputs["y"][0]
    .numpy()
)
CUBE = {"bits": np.stack([FRAME, FRAME * 1j, -FRAME, FRAME * -1j], 1)}
MAGNITUDES = {
    "y": scenes.MagnitudeScene(sensors=10, angles=[-30, 20], snr=30)
    .sample(1, 0)
    .inputs["y"][0]
    .numpy()
}
SPARSE = {k: v[0].numpy() for k, v in scenes.SparseScene(60, 20, 2).sample(1, 0).inputs.items()}
IMAGE = "image --axes chirps,channels,samples --variant slim-fast"


@pytest.mark.parametrize(
    ("command", "arrays", "variables"),
    [
        ("doa", {"y": BITS[0]}, {"spacing": 0.4}),
        ("doa", {"y": BITS[0]}, {"positions": [-1, -0.6, -0.2, 0.2, 0.6, 1]}),
        ("doa", {"y": BITS[0]}, {"threshold": 0.3}),
        ("doa", {"bits": BITS[0].T}, {"sensors": 6}),
        ("doa", MAGNITUDES, {"dual": [10, 10], "tilt": 20, "spacing": 0.2}),
        ("recover", SPARSE, {"sparsity": 2}),
        (IMAGE, CUBE, {"transmitters": 2, "spacing": 0.4}),
        (IMAGE, CUBE, {"slope": 3e13, "sample_rate": 5e6, "carrier": 7e10, "chirp_time": 1e-4}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else value[:5],
)
def test_a_matlab_variable_does_what_its_flag_does(cli, command, arrays, variables):
    scipy.io.savemat("bare.mat", arrays)
    scipy.io.savemat("full.mat", arrays | {k: np.array(v, float) for k, v in variables.items()})
    flags = [
        f"--{k.replace('_', '-')}={','.join(map(str, np.ravel(v)))}" for k, v in variables.items()
    ]
    name, *rest = command.split()
    assert cli.json(name, "full.mat", *rest) == cli.json(name, "bare.mat", *rest, *flags)


def test_a_code_in_the_file_makes_the_radar_phase_coded(cli):
    scipy.io.savemat("a.mat", {"y": FRAME, "code": np.array(unfold.m_sequence(15), float)})
    scipy.io.savemat("b.mat", {"y": FRAME})
    assert (
        cli.json("image", "a.mat")
        == cli.json("image", "b.mat", "--code", "mseq")
        != cli.json("image", "b.mat")
    )


def test_sparse_matrices(cli):
    matrix = scipy.sparse.random(9, 5, 0.4, "csc", rng=0)
    scipy.io.savemat("old.mat", {"A": matrix})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = 9
        group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("old.mat", "new.mat"):
        (variable,) = open_file(name).variables.values()
        np.testing.assert_array_equal(variable.whole(), matrix.toarray())


@pytest.mark.parametrize("columns", [1, 2, 5])
@pytest.mark.parametrize("style", ["pandas", "pandas, no index", "R", "R, no corner", "index only"])
def test_index_columns_and_numbered_headers(tmp_path, style, columns):
    values, first = np.sign(WORDS[:7, :columns] + 0.5).astype(int), int(style[0] == "R")
    names = [f'"V{n + 1}"' if first else str(n) for n in range(columns)]
    header = {"pandas": ["", *names], "R": ['""', *names], "index only": []}.get(style, names)
    rows = [[n + first] * (style != "pandas, no index") + [*row] for n, row in enumerate(values)]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in [header, *rows]))
    np.testing.assert_array_equal(text.read(tmp_path / "a.csv").matrix(), values)


@pytest.mark.parametrize("empty", ["", "," * 89])
def test_an_empty_row_is_a_missing_sensor(cli, empty):
    rows = [",".join(f"{v.real:g}{v.imag:+g}i" for v in row) for row in BITS[0]]
    Path("a.csv").write_text("\n".join([*rows[:2], empty, *rows[3:]]))
    assert "--drop 2" in cli.error("doa", "a.csv")
    assert cli.json("doa", "a.csv", "--drop", 2)["angles"] == pytest.approx([-20, 25], abs=2)


def test_bits_beside_other_numbers_are_never_quantised(cli):
    np.save("a.npy", np.vstack([np.arange(90), BITS[0]]))
    for flags in ((), ("--quantize",)):
        message = cli.error("doa", "a.npy", *flags)
        assert "row or column numbers" in message
        assert "--quantize" not in message


def test_bad_frames_and_snapshots_are_named_and_can_be_skipped(cli):
    y = BITS.copy()
    y[0, 2, [4, 9]] = y[1] = np.nan
    np.savez("a.npz", y=y)
    assert "frame 0 has NaN or infinite values in snapshots 4,9" in cli.error("doa", "a.npz")
    result = cli.json("doa", "a.npz", "--skip-bad")
    assert result["frame"] == [0, 2]
    np.testing.assert_allclose(result["angles"], [[-20, 25]] * 2, atol=2)
    assert "frame 1" in cli.notes
    assert "2 snapshots" in cli.notes


def test_recover_with_unequal_columns_and_with_the_wrong_matrix(cli):
    rng = np.random.default_rng(0)
    scales, x = 10 ** rng.uniform(-1.5, 1.5, 40), np.zeros(40)
    x[[3, 17, 30]] = [0.8, -0.5, 0.35] / scales[[3, 17, 30]]
    matrix = rng.standard_normal((300, 40)) * scales
    np.savez("a.npz", y=np.sign(matrix @ x), A=matrix, sparsity=3)
    result = cli.json("recover", "a.npz")
    np.testing.assert_allclose(result["x"], x / np.linalg.norm(x), atol=0.05)
    assert (result["support"], result["poor_fit"]) == ([3, 17, 30], False)
    np.savez("a.npz", y=np.sign(matrix @ x), A=matrix[::-1], sparsity=3)
    assert cli.json("recover", "a.npz")["poor_fit"]
    assert "explains only" in cli.notes


def test_a_signal_that_starts_at_zero_keeps_its_first_sample(tmp_path):
    (tmp_path / "a.csv").write_text("0\n0.5\n0.87\n1\n")
    assert text.read(tmp_path / "a.csv").matrix().ravel().tolist() == [0, 0.5, 0.87, 1]
