"""Streams, through real pipes: each frame is answered as it comes, and as a file's would be."""

import io
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import unfold
from unfold.io import pipes, range_streams
from unfold.options import LogOptions

SENSORS, SNAPSHOTS, ANGLES = 4, 64, [-40, -10, 20, 50, 5]
RAW = {"raw": "cu8", "channels": SENSORS, "snapshots": SNAPSHOTS, "quantize": True}
FLAGS = ["--raw", "cu8", "--channels", "4", "--snapshots", "64", "--quantize", "--no-refine"]
ANCHORS = np.array([[0, 0], [10, 0], [10, 8], [0, 8], [5, -3]])
PLACES = np.random.default_rng(0).uniform(1, 7, (40, 2))


def frame(angle):
    noise = (
        np.random.default_rng(angle + 90).normal(size=(SNAPSHOTS, 2 * SENSORS + 2)).view(complex)
    )
    steering = np.exp(1j * np.pi * np.arange(SENSORS) * np.sin(np.radians(angle)))
    samples = noise[:, :1] * steering + noise[:, 1:] / 4
    return (20 * samples.view(float) + 127.5).round().astype(np.uint8).tobytes()


def rows(number):
    ranges = np.linalg.norm(ANCHORS - PLACES[number], axis=1)
    cells = zip(ranges, ANCHORS, strict=True)
    return "".join(f"{number},{length:.2f},{x},{y}\n" for length, (x, y) in cells).encode()


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(reading, "rb", buffering=0) as source, open(writing, "wb", buffering=0) as sink:
        yield source, sink


def test_each_frame_is_answered_before_the_next_is_sent_and_as_in_a_file(pipe, tmp_path):
    source, sink = pipe
    answers, found = unfold.stream(unfold.doa, source, **RAW), []
    for angle in ANGLES[:2]:
        sink.write(frame(angle))
        found.append(next(answers))
    sink.write(b"".join(map(frame, ANGLES[2:])) + b"cut")
    sink.close()
    found += answers
    (path := tmp_path / "all.bin").write_bytes(b"".join(map(frame, ANGLES)))
    whole, one = unfold.doa(path, **RAW).result, unfold.doa(path, frame=4, **RAW)
    assert [answer.frames for answer in found] == [[n] for n in range(5)]
    angles = [float(answer.result.angles[0]) for answer in found]
    assert angles == pytest.approx(whole.angles[:, 0].tolist(), abs=0.01)
    assert angles == pytest.approx(ANGLES, abs=3)
    assert found[4].to_dict().keys() == one.to_dict().keys() | {"frame"}


def test_frames_that_have_piled_up_are_one_batch(monkeypatch):
    sizes, usual = [], unfold.RoS.forward
    monkeypatch.setattr(
        unfold.RoS, "forward", lambda s, y, *a, **k: sizes.append(len(y)) or usual(s, y, *a, **k)
    )
    source = io.BytesIO(b"".join(map(frame, ANGLES)))
    assert len(list(unfold.stream(unfold.doa, source, refine=False, **RAW))) == 5
    assert sizes == [5]


def test_bad_frames_are_left_out_on_request():
    data = bytes(len(frame(0))) + frame(20)
    (answer,) = unfold.stream(unfold.doa, io.BytesIO(data), skip_bad=True, refine=False, **RAW)
    assert answer.frames == [1]
    with pytest.raises(unfold.InputError, match="frame 0 has only zeros"):
        list(unfold.stream(unfold.doa, io.BytesIO(data), refine=False, **RAW))


def test_packed_bits():
    capture = unfold.simulate("recover", frames=2)
    bits, matrix = capture.samples > 0, capture.stored("matrix")
    keywords = {"matrix": matrix, "sparsity": int(capture.stored("sparsity")), "refine": False}
    source = io.BytesIO(np.packbits(bits).tobytes())
    found = unfold.stream(unfold.recover, source, packed=[bits.shape[1]], **keywords)
    expected = unfold.recover(bits, **keywords).result.x
    np.testing.assert_allclose([answer.result.x.numpy() for answer in found], expected, atol=1e-4)


def test_a_radars_frames():
    chirps = np.exp(2j * np.pi * np.outer([5, 11], np.tile(np.arange(16), 4)) / 16 + 0.3j)
    keywords = {"raw": "cf32", "samples": 16, "chirps": 4, "quantize": True, "variant": "slim-fast"}
    found = unfold.stream(unfold.image, io.BytesIO(chirps.astype("<c8").tobytes()), **keywords)
    assert [round(answer.report.rows[0]["range_bin"]) for answer in found] == [5, 11]


def test_a_fix_is_answered_when_the_next_begins(pipe):
    source, sink = pipe
    answers = unfold.stream(unfold.locate, source)
    sink.write(b"fix,range,x,y\r\n" + rows(0) + rows(1)[:20])
    found = [next(answers)]
    sink.write(rows(1)[20:] + b"".join(map(rows, range(2, 30))))
    found += islice(answers, 28)
    sink.write(b"".join(map(rows, range(30, 40))) + b"40,3.")
    sink.close()
    found += answers
    np.testing.assert_allclose([a.result.position.numpy() for a in found], PLACES, atol=0.03)
    assert [answer.to_dict()["fix"] for answer in found] == list(map(str, range(40)))
    assert any("ends within a line" in note for note in found[-1].notes)


def located(lines, size):
    """The positions from a stream whose bytes come ``size`` at a time, and its notes."""
    data = b"fix,tag,range,x,y\n" + b"".join(lines)
    blocks = [data[at : at + size] for at in range(0, len(data), size)]
    pipe, notes = SimpleNamespace(blocks=lambda *_: blocks), []
    captures = range_streams.captures(pipe, LogOptions(), notes.append)
    fixes = sorted((fix for each in captures for fix in each.fixes), key=lambda fix: fix.lines[0])
    return [(fix.label, fix.tag, fix.ranges.ravel().tolist()) for fix in fixes], " ".join(notes)


@pytest.mark.parametrize("size", [15, 10**4])
def test_a_counter_may_wrap_and_each_tag_may_have_its_own(size, tmp_path):
    turns = [(n, tag, (n + shift) % 3) for n in range(6) for tag, shift in (("a", 0), ("b", 1))]
    lines = [
        f"{label},{tag},{n + 5},{x},{x * x}\n".encode()
        for turn in range(6)
        for x in range(3)
        for n, tag, label in turns[2 * turn : 2 * turn + 2]
    ]
    assert located(lines, size)[0] == [(str(label), tag, [n + 5] * 3) for n, tag, label in turns]
    (path := tmp_path / "log.csv").write_bytes(b"fix,tag,range,x,y\n" + b"".join(lines))
    assert "counter wraps" in " ".join(unfold.locate(path, refine=False).notes)


@pytest.mark.parametrize("size", [15, 10**4])
@pytest.mark.parametrize("noise", [b"ERR rx timeout\n", b"3,a,5,\xff?,1\n"])
def test_a_line_of_noise_is_left_out(size, noise):
    lines = [f"{n},a,{n + 5},{x},{x * x}\n".encode() for n in range(6) for x in range(3)]
    found, notes = located([*lines[:10], noise, *lines[10:]], size)
    assert found == located(lines, size)[0]
    assert "line 12 " in notes


def test_any_line_ending_serves_even_if_it_comes_apart():
    pipe = SimpleNamespace(blocks=lambda *_: [b"a\r", b"\nb\rc", b"\n\nd\r\n"])
    assert list(pipes.lines(pipe)) == [[b"a"], [b"b"], [b"c", b"", b"d"]]


def test_windows_are_those_of_the_whole_log(pipe, tmp_path):
    source, sink = pipe
    lines = [line for n in range(30) for line in rows(n).decode().splitlines()]
    lines = [f"{3.37 + n / 10:.2f},{line.partition(',')[2]}\n" for n, line in enumerate(lines)]
    (path := tmp_path / "log.csv").write_text("".join(["time,range,x,y\n", *lines]))
    answers = unfold.stream(unfold.locate, source, window=0.5, refine=False)
    sink.write(path.read_bytes()[:1500])
    found = [next(answers)]
    sink.write(path.read_bytes()[1500:])
    sink.close()
    whole = unfold.locate(path, window=0.5, refine=False).to_dict()
    assert [answer.to_dict()["fix"] for answer in [*found, *answers]] == whole["fix"]


def test_a_sender_that_is_too_fast_has_to_wait():
    class Endless:
        def read(self, size):
            return bytes(size)

    notes = []
    tracemalloc.start()
    blocks = pipes.Pipe(Endless(), notes.append).blocks(1024, 256)
    for _ in range(30):
        next(blocks)
        time.sleep(0.01)
    assert sum(map(len, islice(blocks, 1024))) > 2**25
    blocks.close()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "faster than it is solved" in notes[0]
    assert peak < 4 * pipes.BACKLOG


@pytest.mark.parametrize(
    ("words", "data", "expected"),
    [
        (["doa"], b"", "--raw or --packed"),
        (["doa", "--raw", "cu8"], b"", "--snapshots"),
        (["doa", *FLAGS], b"short", "after 5 bytes; a frame has 512"),
        (["doa", *FLAGS, "--band", "0,1"], b"", "--band is for a file"),
        (["doa", *FLAGS, "--output", "a.csv"], b"", "--json > FILE"),
        (["doa", "--packed", "3,3"], b"", "whole number of bytes"),
        (["calibrate"], b"", "save it as a file"),
        (["locate"], b"", "no rows of numbers"),
        (["locate"], b"range,x,y\n1,0,0\n2,1,0\n", "needs a fix column"),
    ],
)
def test_refusals(cli, monkeypatch, words, data, expected):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert expected in cli.error(words[0], "-", *words[1:])


def test_the_table_has_one_heading_and_each_note_comes_once(cli, monkeypatch):
    data = b"".join(map(frame, ANGLES)) + b"cut"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    heading, _, *lines = cli("doa", "-", *FLAGS, "--dither", "zero").splitlines()
    assert heading.split()[1:4:2] == ["frame", "angle_deg"]
    assert {line.split()[1] for line in lines} == set("01234")
    assert cli.notes.count("magnitudes are relative") == 1
    assert "3 bytes are left out" in cli.notes


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize(("ending", "status"), [("interrupt", 130), ("reader leaves", 141)])
def test_a_command_ends_cleanly(ending, status):
    command = [sys.executable, "-m", "unfold", "doa", "-", *FLAGS, "--json"]
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    root = Path(unfold.__file__).parents[1]
    with subprocess.Popen(command, cwd=root, preexec_fn=heed_interrupts, **ends) as process:
        process.stdin.write(frame(20))
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["angles"] == pytest.approx([20], abs=3)
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            process.stdin.write(frame(20))
            process.stdin.flush()
        assert process.wait(30) == status
        assert b"Traceback" not in process.stderr.read()


def heed_interrupts():
    """A background job's children would ignore them."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
