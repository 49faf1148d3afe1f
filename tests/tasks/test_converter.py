"""Stored levels, simulated converters, blank stretches and thresholds that are out of step."""

import numpy as np
import pytest

import unfold
from unfold.scenes.base import complex_normal
from unfold.tasks.blanks import blank
from unfold.tasks.converter import Converter
from unfold.tasks.screening import Chunk


def codes(values, bits, step):
    """What a uniform converter stores, from 0 up."""
    return np.clip(np.floor(values / step) + 2 ** (bits - 1), 0, 2**bits - 1)


def converted(y, threshold=None, **settings):
    notes = []
    return Converter(**settings).signs(Chunk(0, y, threshold), notes.append), " ".join(notes)


NOISE = np.random.default_rng(0).standard_normal((1, 4, 2000))


@pytest.mark.parametrize(("bits", "step"), [(2, 0.7), (3, 0.6), (4, 0.25)])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (2, -3), (1, -2), (0.01, 0.3)])
def test_evenly_spaced_values_are_levels_with_an_estimated_step(bits, step, scale, shift):
    stored = codes(NOISE, bits, step)
    chunk, notes = converted(scale * stored + shift)
    np.testing.assert_array_equal(chunk.y, 2 * stored + 1 - 2**bits)
    assert np.diff(chunk.edges) == pytest.approx(step, rel=0.03)
    assert chunk.relative
    assert f"{bits}-bit converter" in notes


def test_a_threshold_gives_the_step_its_unit():
    threshold = np.random.default_rng(1).uniform(-40, 40, NOISE.shape)
    chunk, _ = converted(codes(30 * NOISE - threshold, 2, 50), threshold)
    assert np.diff(chunk.edges) == pytest.approx(50, rel=0.05)
    assert not chunk.relative


def test_later_frames_need_not_hold_every_level():
    converter, stored = Converter(), codes(NOISE, 2, 1)
    converter.signs(Chunk(0, stored, None), print)
    later = converter.signs(Chunk(1, stored.clip(1, 3), None), print)
    assert np.unique(later.y).tolist() == [-1, 1, 3]


def test_channels_may_differ_in_their_bits():
    bits = [1, 2, 3, 2]
    simulated, _ = converted(NOISE, quantize=True, bits=bits, step=0.5)
    stored = np.stack([codes(NOISE[:, n], each, 0.5) for n, each in enumerate(bits)], 1)
    read, _ = converted(stored, bits=bits, step=0.5)
    np.testing.assert_array_equal(read.y, simulated.y)
    np.testing.assert_array_equal(read.edges, simulated.edges)
    np.testing.assert_array_equal(simulated.analog, NOISE)
    assert read.y.max((0, 2)).tolist() == [1, 3, 7, 3]


@pytest.mark.parametrize(
    ("values", "shown"), [(2 * codes(NOISE, 3, 1) - 7, "-7, -5, -3, -1, 1"), (NOISE, "8000 diff")]
)
def test_values_that_are_not_the_stated_levels_are_shown(values, shown):
    with pytest.raises(unfold.InputError, match=shown):
        converted(values, bits=2)


CODINGS = {"offset": [0, 1, 2, 3], "twos": [2, 3, 0, 1], "sign-magnitude": [3, 2, 0, 1]}


@pytest.mark.parametrize("coding", CODINGS)
def test_codes_are_read_in_their_coding_and_a_wrong_one_is_noted(coding):
    places = codes(NOISE, 2, 1).astype(int)
    stored = np.array(CODINGS[coding])[places]
    chunk, notes = converted(stored, bits=2, coding=coding)
    np.testing.assert_array_equal(chunk.y, 2 * places - 3)
    assert "coding" not in notes
    assert ("`coding=`" in converted(stored)[1]) == (coding != "offset")


def test_each_task_takes_the_coding_of_an_array():
    rng = np.random.default_rng(0)

    def twos(values):
        return (codes(values, 2, 0.7) + 2) % 4

    y, matrix = snapshots(rng), rng.standard_normal((200, 20))
    answer = unfold.doa(twos(y.real) + 1j * twos(y.imag), bits=2, coding="twos")
    assert answer.to_dict()["angles"] == pytest.approx([15], abs=0.3)
    answer = unfold.recover(twos(matrix[:, 3]), matrix, sparsity=1, bits=2, coding="twos")
    assert answer.result.x[3] == pytest.approx(1)
    with pytest.raises(unfold.InputError, match="codes 0 to 3"):
        unfold.doa(y, bits=2, coding="twos")


def test_a_converter_that_rounds_is_noted_unless_its_edges_are_given():
    rounded = np.round(NOISE / 0.5).clip(-4, 3)
    assert "rounds" in converted(rounded, bits=3, step=0.5)[1]
    assert "rounds" not in converted(rounded, edges=np.arange(-3.5, 3) * 0.5)[1]
    assert "rounds" not in converted(codes(NOISE, 3, 0.5), bits=3, step=0.5)[1]


def test_a_channel_of_signs_among_finer_ones_is_noted():
    stored = 2 * codes(NOISE, 4, 0.3) - 15
    assert "two levels" not in converted(stored)[1]
    stored[:, 0] = np.sign(stored[:, 0])
    assert "two levels" in converted(stored)[1]


def snapshots(rng, angle=15.0, count=128):
    wave = unfold.ULA(16).steering([angle]).numpy() * np.exp(2j * np.pi * rng.random(count))
    return wave + 0.3 * complex_normal(wave.shape, rng)


@pytest.mark.parametrize(("is_signs", "fill"), [(False, 0), (True, 0), (True, -1 - 1j)])
def test_blank_snapshots_are_left_out_wherever_they_are(is_signs, fill):
    y = snapshots(np.random.default_rng(0))
    y = unfold.quantize(y).numpy() if is_signs else y
    y[:, 30:38] = y[:, -6:] = fill
    before = y.copy()
    answer = unfold.doa(y, quantize=not is_signs)
    assert answer.to_dict()["angles"] == pytest.approx([15], abs=0.3)
    assert any("14 snapshots of frame 0" in note for note in answer.notes)
    np.testing.assert_array_equal(y, before)


@pytest.mark.parametrize("cycles", [0.1, 0.7, 3, 40])
@pytest.mark.parametrize("offset", [0, 0.8 + 0.8j])
def test_a_slow_wave_from_broadside_is_not_blank(cycles, offset):
    wave = offset + np.exp(2j * np.pi * cycles * np.arange(256) / 256)
    y = unfold.quantize(wave + 0.05 * complex_normal((20, 4, 256), np.random.default_rng(0)))
    assert not blank(y.numpy()).any()


@pytest.mark.parametrize("lag", [0, 1, -2])
def test_a_threshold_that_is_out_of_step_is_moved(lag):
    rng = np.random.default_rng(0)
    threshold = 0.6 * complex_normal((16, 128), rng)
    y = unfold.quantize(snapshots(rng), threshold)
    answer = unfold.doa(y, threshold=np.roll(threshold, lag, 1))
    in_step = unfold.doa(y, threshold=threshold).to_dict()["magnitudes"]
    assert answer.to_dict()["magnitudes"] == pytest.approx(in_step, rel=0.02)
    assert any("is moved" in note for note in answer.notes) == bool(lag)
