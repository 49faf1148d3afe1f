"""What a file says beside its samples: its antennas, its gaps, its header and its coding."""

import json
import struct
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import sigmf

import unfold
from unfold.io import axes
from unfold.io.description import Description
from unfold.options import DoaOptions
from unfold.tasks import stream
from unfold.tasks.doa.plan import resolve
from unfold.tasks.snapshots import open_snapshots

CARRIER, WAVELENGTH = 433e6, 299792458 / 433e6
PLACES = 0.3 * np.arange(4)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(200, 10)).view(complex)
SAMPLES = NOISE[:, 4:] * np.exp(2j * np.pi * PLACES * np.sin(np.radians(40))) + NOISE[:, :4] / 3
POINTS = [{"point": [0, WAVELENGTH * place, 0]} for place in PLACES]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(name, samples, captures, **about):
    samples.astype("<c8").tofile(f"{name}.sigmf-data")
    about |= {"core:datatype": "cf32_le", "core:num_channels": samples.shape[1]}
    meta = {"global": about | {"core:version": "1.2.0"}, "captures": captures, "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return f"{name}.sigmf-meta"


def test_the_antennas_of_a_recording(cli):
    capture = {"core:sample_start": 0, "spatial:element_geometry": POINTS}
    name = record("a", SAMPLES, [capture | {"core:frequency": CARRIER}])
    assert unfold.read(name).array.positions == pytest.approx(PLACES)
    assert cli.json("doa", name, "--quantize")["angles"] == pytest.approx([40], abs=2)
    assert cli.json("doa", name, "--quantize", "--spacing", 0.5)["angles"][0] < 25
    record("a", SAMPLES, [capture])
    assert "--carrier" in cli.error("doa", name, "--quantize")
    found = cli.json("doa", name, "--quantize", "--carrier", CARRIER)
    assert found["angles"] == pytest.approx([40], abs=2)


def test_antennas_off_a_plane_need_positions(cli):
    corners = [{"point": list(point)} for point in np.eye(4, 3)]
    name = record("a", SAMPLES, [{"core:frequency": CARRIER, "spatial:element_geometry": corners}])
    assert "--positions" in cli.error("doa", name, "--quantize")


@pytest.mark.parametrize("name", ["all.sigmf-collection", "all.sigmf"])
def test_a_collection_is_one_array(name):
    members = [
        record(
            f"channel{n}",
            SAMPLES[:, [n]] * np.exp(1j * np.radians(50 * n)),
            [{"core:sample_start": 0, "core:frequency": CARRIER, "spatial:phase_offset": 50 * n}],
            **{"spatial:channel_index": n, "spatial:num_elements": 4},
        )
        for n in (2, 0, 3, 1)
    ]
    collection = sigmf.SigMFCollection(members)
    collection.set_collection_field("spatial:element_geometry", POINTS)
    collection.tofile("all")
    files = list(Path().iterdir())
    with tarfile.open("all.sigmf", "w") as archive:
        for file in files:
            archive.add(file)
    capture = unfold.read(name)
    np.testing.assert_allclose(capture.samples, SAMPLES, atol=1e-5)
    assert capture.array.positions == pytest.approx(PLACES)
    assert "collection" in unfold.read(members[0]).notes[0]


def test_a_radars_frames_keep_their_timing_across_a_gap():
    kept = np.r_[0:25, 38:70]
    captures = [
        {"core:sample_start": 0, "core:global_index": 1003},
        {"core:sample_start": 25.0, "core:global_index": 1041},
    ]
    capture = unfold.read(record("a", kept[:, None] + 0j, captures))
    assert "lacks 13 samples" in capture.notes[0]
    frames = axes.chirp_frames(capture, Description(), print, 5, 2).y
    assert frames.read(0, frames.count)[:, 0, 0, 0].tolist() == [0, 10, 40, 50, 60]
    assert frames.read(2, 3).ravel().tolist() == list(range(40, 50))


@pytest.mark.parametrize("names", ["I{} Q{}", "ch{}_re ch{}_im"])
def test_a_header_says_which_columns_are_i_and_q(names):
    header = ",".join(name.format(n) for name in names.split() for n in range(1, 5))
    parts = np.hstack([SAMPLES.real, SAMPLES.imag])
    np.savetxt("a.csv", parts, delimiter=",", header=header, comments="")
    np.testing.assert_allclose(unfold.read("a.csv", interleaved=True).samples, SAMPLES)
    assert "interleaved" in unfold.read("a.csv").notes[0]


@pytest.mark.parametrize(("numbers", "is_noted"), [((8, 9, 10, 11), False), ((1, 10, 2, 3), True)])
def test_channels_that_are_numbered_out_of_order_get_a_note(numbers, is_noted):
    header = ",".join(f"I{n},Q{n}" for n in numbers)
    np.savetxt("a.csv", SAMPLES.view(float), delimiter=",", header=header, comments="")
    assert ("their numbers" in str(unfold.read("a.csv", interleaved=True).notes)) == is_noted


@pytest.mark.parametrize("header", ["pos_y,pos_x", "Y position,X position", "north,east"])
def test_a_header_says_which_column_is_x(header):
    places = np.array([[0, 0], [0.4, 0], [0.1, 0.3], [0.5, 0.6]])
    np.savetxt("a.csv", places[:, ::-1], delimiter=",", header=header, comments="")
    answer = unfold.doa(SAMPLES.T, positions="a.csv", quantize=True, refine=False)
    np.testing.assert_allclose(answer.solver.array.positions, places)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_line_of_spaces_is_no_row(delimiter):
    Path("a.csv").write_text("1,-1\n-1,1\n   \n1,1\n-1,-1\n".replace(",", delimiter))
    assert unfold.read("a.csv").samples.tolist() == [[1, -1], [-1, 1], [1, 1], [-1, -1]]


def wav(words, size=None, kind=b"RIFF"):
    """Two channels of 24 bits, with an extensible header, and a chunk after the data."""
    data = b"".join(int(word).to_bytes(3, "little", signed=True) for word in words.ravel())
    guid = struct.pack("<I", 1) + bytes.fromhex("00001000800000aa00389b71")
    chunks = b"fmt " + struct.pack("<IHHIIHHHHI", 40, 0xFFFE, 2, 8000, 48000, 6, 24, 22, 24, 3)
    chunks += guid + b"data" + struct.pack("<I", len(data) if size is None else size) + data
    if kind == b"RF64":
        chunks = b"ds64" + struct.pack("<IQQQI", 28, 0, len(data), len(words), 0) + chunks
    chunks += b"" if size == 0 else b"LIST\4\0\0\0INFO"
    return kind + struct.pack("<I", len(chunks) + 4) + b"WAVE" + chunks


@pytest.mark.parametrize(("size", "kind"), [(None, b"RIFF"), (0, b"RIFF"), (2**32 - 1, b"RF64")])
def test_wav_files_of_24_bits(size, kind):
    words = RNG.integers(-(2**23), 2**23, (50, 2))
    Path("plain.wav").write_bytes(wav(words))
    Path("a.wav").write_bytes(wav(words, size, kind))
    expected = scipy.io.wavfile.read("plain.wav")[1]
    np.testing.assert_array_equal(unfold.read("a.wav").samples, expected)


def test_a_huge_wav_file_stays_on_disk():
    with open("a.wav", "wb") as file:
        file.write(wav(np.array([[1, -2]]), size=0))
        file.truncate(file.tell() + 6 * (2 * 10**8 - 1))
    capture = unfold.read("a.wav")
    assert capture.shape == (2 * 10**8, 2)
    assert capture.variable.read((slice(1), slice(None))).tolist() == [[256, -512]]


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({"bits": 2, "coding": "offset"}, [-3, -1, 1, 3]),
        ({"bits": 2, "coding": "twos"}, [1, 3, -3, -1]),
        ({"bits": 2, "coding": "sign-magnitude"}, [1, 3, -1, -3]),
        ({"bits": 2, "coding": "offset", "bit_order": "little"}, [3, 1, -1, -3]),
        ({"bits": 4, "coding": "offset"}, [-13, 7]),
        ({"bits": 4, "coding": "twos"}, [3, -9]),
        ({"bits": 4, "coding": "sign-magnitude", "bit_order": "little"}, [-7, 3]),
    ],
)
def test_packed_samples_of_several_bits(options, levels):
    Path("a.bin").write_bytes(bytes([0b00_01_10_11] * 3))
    capture = unfold.read("a.bin", packed=[len(levels) // 2], **options)
    assert capture.samples.astype(complex).view(float).tolist() == [levels] * 3


def test_packed_samples_of_several_bits_need_their_coding(cli):
    Path("a.bin").write_bytes(bytes(64))
    assert "--coding" in cli.error("doa", "a.bin", "--packed", "4,32", "--bits", 2)


def test_a_file_gives_its_converters_step():
    parts = 2 * np.floor(NOISE.view(float).T / 0.8).clip(-2, 1) + 1
    np.savez("a.npz", y=parts[0::2] + 1j * parts[1::2], bits=2.0, step=0.8)
    for step, expected in [(None, 0.8), (0.5, 0.5)]:
        plan = resolve(*open_snapshots("a.npz", DoaOptions(step=step)))
        assert next(stream.signs(plan)).edges[0, 0, 0] == pytest.approx([-expected, 0, expected])


def test_an_example_of_two_bits_gives_true_magnitudes():
    capture = unfold.simulate("doa", "two.npz", bits=2)
    assert set(capture.samples.real.ravel()) == {-3, -1, 1, 3}
    found = unfold.doa("two.npz").result.magnitudes[:3]
    np.testing.assert_allclose(found, capture.stored("magnitudes")[:3], rtol=0.1)


def test_bits_for_another_number_of_channels_are_refused():
    with pytest.raises(unfold.InputError, match="each of the 4 channels"):
        unfold.doa(SAMPLES.T, quantize=True, bits=[1, 2, 2, 2, 1])


def test_work_that_is_too_large_is_refused(cli):
    np.save("a.npy", SAMPLES.T)
    flags = ("--quantize", "--positions", "0,1e7,2.3456789e7,3.14159265e7")
    assert "--position-unit" in cli.error("doa", "a.npy", *flags)
    assert "--frames" in cli.error("simulate", "doa", "b.npz", "--frames", 10**9)
