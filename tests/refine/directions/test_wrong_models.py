"""Noise and responses that the plain model lacks, which further sources could stand in for."""

from dataclasses import replace

import numpy as np
import pytest

import unfold
from unfold.stress.doa import Snapshots, circle, line, steering


def solved(scene, frames=4, **options):
    """The answer, and each frame's true sines."""
    rng = np.random.default_rng(0)
    y, threshold, sines = map(np.stack, zip(*(scene.draw(rng) for _ in range(frames)), strict=True))
    options |= {"threshold": threshold} if threshold.any() else {}
    return unfold.doa(y, positions=scene.coordinates, **options), sines


def errors(answer, sines):
    """``(frames, sources)``, in sine, on a line."""
    return abs(answer.result.angles[:, : sines.shape[1]].deg2rad().sin().numpy() - sines)


ROOM = Snapshots((15,), circle(6, 0.35), 256, threshold="zero", diffuse=15)


def test_a_talker_in_a_room_is_one_source():
    answer, sines = solved(ROOM, 3)
    assert answer.result.count.tolist() == [1] * 3
    assert answer.result.angles[:, 0] == pytest.approx(np.angle(sines[:, 0], deg=True), abs=6)
    assert answer.result.diffuse.all()
    assert any("from all sides" in note for note in answer.notes)


def test_an_empty_room_has_no_source_and_no_doubt():
    answer, _ = solved(replace(ROOM, snrs=()), 3)
    assert not answer.result.count.any()
    assert not answer.result.ambiguous.any()


def test_several_sources_are_not_taken_for_a_room():
    answer, _ = solved(Snapshots((5, 5, 5), circle(7), 256, gap=1.1), 2)
    assert answer.result.count.tolist() == [3, 3]
    assert not answer.result.diffuse.any()


@pytest.mark.parametrize(
    "scene",
    [Snapshots((10,), line(16), distance=30), Snapshots((10, 5), line(24), 64, 8, distance=40)],
    ids=["alone", "beside a far one"],
)
def test_a_near_source_is_listed_once(scene):
    answer, sines = solved(scene, 2)
    assert answer.result.count.tolist() == [len(scene.snrs)] * 2
    assert errors(answer, sines).max() < scene.beam / 8
    assert answer.result.near_field.all()


def test_a_dead_sensor_makes_no_second_source():
    answer, sines = solved(Snapshots((10,), line(4), unplugged=[1]), 12)
    assert answer.result.count.tolist() == [1] * 12
    assert errors(answer, sines).max() < 0.05
    assert answer.result.misfit.all()


def test_the_image_of_a_skewed_q_is_flagged():
    answer, _ = solved(Snapshots((10,), line(16), threshold="zero", skew=1))
    assert (answer.result.count == 2).any()
    assert answer.result.split.tolist() == (answer.result.count == 2).tolist()
    assert answer.result.ambiguous[answer.result.split].all()


@pytest.mark.parametrize(("sensors", "gap"), [(8, 2.0), (16, 0.8)])
def test_true_coherent_paths_stay_and_raise_no_flag(sensors, gap):
    scene = Snapshots((10, 7), line(sensors), waveform="coherent", gap=gap)
    answer, sines = solved(scene)
    assert answer.result.count.tolist() == [2] * 4
    assert errors(answer, sines).max() < scene.beam / 4
    assert not (answer.result.split | answer.result.near_field | answer.result.misfit).any()


def test_a_threshold_that_is_not_the_signs_own_gives_no_unit():
    y, threshold, _ = Snapshots((10,), line(16)).draw(np.random.default_rng(0))
    answer = unfold.doa(y, threshold=np.random.default_rng(1).permuted(threshold, axis=1))
    assert answer.result.relative
    assert answer.result.magnitudes[0] == pytest.approx(1)
    assert any("follow the threshold" in note for note in answer.notes)


@pytest.mark.parametrize(("offset", "is_lost"), [(0, False), (30, True)])
def test_a_source_that_the_bits_lost_is_named(offset, is_lost):
    rng = np.random.default_rng(0)
    source, noise = (rng.normal(size=(n, 64, 2)) @ [1, 1j] for n in (1, 12))
    samples = steering(line(12), np.sin(np.radians([31]))) @ source + noise / 10 + offset
    answer = unfold.doa(samples, quantize=True, axes="sensors,snapshots")
    assert answer.result.count == (0 if is_lost else 1)
    notes = [note for note in answer.notes if "beamformer" in note]
    assert ["peak near 31°" in note for note in notes] == [True] * is_lost
