"""Recordings that are packed, cut or stored in words that their type does not explain."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile

import unfold
from unfold.io import axes
from unfold.io.description import Description

WORDS = np.random.default_rng(0).integers(-100, 100, (600, 4))
SAMPLES = WORDS[:, 0::2] + 1j * WORDS[:, 1::2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recording(name, words, kind):
    about = {"global": {"core:datatype": kind, "core:num_channels": 2}}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(about))
    words.tofile(f"{name}.sigmf-data")
    return f"{name}.sigmf-meta"


@pytest.mark.parametrize("shift", [2048, 0], ids=["twelve bits", "two's complement"])
def test_unsigned_words_that_are_not_around_their_middle_are_asked_about(shift):
    words = (WORDS + shift).astype("<u2")
    path = recording("a", words, "cu16_le")
    np.testing.assert_array_equal(unfold.read(path).samples.real, words[:, 0::2])
    with pytest.raises(unfold.InputError, match="unsigned="):
        unfold.doa(path, quantize=True)


@pytest.mark.parametrize("zeros", [0, 50, 10000])
def test_leading_zeros_are_silence(zeros):
    np.vstack([np.zeros((zeros, 4)), WORDS + 128]).astype("u1").tofile("a.iq")
    samples = unfold.read("a.iq", raw="cu8", channels=2).samples
    assert not samples[:zeros].any()
    np.testing.assert_array_equal(samples[zeros:], SAMPLES + 0.5 + 0.5j)


def test_bits_in_bytes_stay_bits():
    (WORDS > 0).astype("u1").tofile("a.iq")
    assert set(unfold.read("a.iq", raw="cu8", channels=2).samples.real.flat) == {0, 1}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("a.sigmf", "w"),
        ("a.sigmf", "w:gz"),
        ("a.sigmf.gz", "w:gz"),
        ("a.sigmf.xz", "w:xz"),
        ("a.sigmf.zip", None),
    ],
)
def test_compressed_archives_and_those_from_a_mac(name, mode):
    Path("a").mkdir()
    recording("a/a", WORDS.astype("<i2"), "ci16_le")
    for twin in ("._a.sigmf-meta", "._a.sigmf-data"):
        Path("a", twin).write_bytes(b"\0\5\26\7")
    if mode is None:
        shutil.make_archive("a.sigmf", "zip", ".", "a")
    else:
        with tarfile.open(name, mode) as archive:
            archive.add("a")
    np.testing.assert_array_equal(unfold.read(name).samples, SAMPLES)


@pytest.mark.parametrize("lost", [1, 2, 7, 8])
def test_a_wav_file_cut_within_a_sample(lost):
    scipy.io.wavfile.write("a.wav", 8000, WORDS.astype("<i2"))
    Path("a.wav").write_bytes(Path("a.wav").read_bytes()[:-lost])
    capture = unfold.read("a.wav")
    np.testing.assert_array_equal(capture.samples, WORDS[:-1])
    assert "599 whole samples" in capture.notes[0]


@pytest.mark.parametrize("header", ["", '"y"\n'])
def test_quoted_signs_in_one_column(header):
    Path("a.csv").write_text(header + '"1"\n"-1"\n"-1"\n"+1"\n')
    assert unfold.read("a.csv").samples.ravel().tolist() == [1, -1, -1, 1]


def test_leading_zeros_are_no_source():
    rng = np.random.default_rng(0)
    wave = np.exp(2j * np.pi * rng.random((300, 1)) + 1j * np.pi * np.sin(0.5) * np.arange(6))
    words = 127.5 + 40 * wave.view(float) + rng.normal(0, 20, (300, 12))
    np.vstack([0 * words, words]).round().astype("u1").tofile("a.iq")
    answer = unfold.doa("a.iq", raw="cu8", channels=6, quantize=True, dither="zero")
    assert answer.to_dict()["angles"] == pytest.approx([np.degrees(0.5)], abs=1)


def test_a_stereo_file_of_i_and_q_is_not_taken_for_two_antennas():
    def frames(lag, **options):
        tones = 1000 * np.cos(np.arange(600)[:, None] - [0, lag])
        scipy.io.wavfile.write("a.wav", 8000, (tones + WORDS[:, :2]).astype("<i2"))
        return axes.chirp_frames(
            unfold.read("a.wav", **options), Description(), notes.append, 60, 10
        ).y.shape

    notes = []
    with pytest.raises(unfold.InputError, match="interleaved=True"):
        frames(np.pi / 2)
    assert frames(np.pi / 2, interleaved=True) == (1, 10, 60)
    assert frames(np.pi / 2, axes="time,channels") == (2, 10, 60)
    assert not notes
    assert frames(0.5) == (2, 10, 60)
    assert "as antennas" in notes[0]
