"""What ``locate`` learns from a log as a whole, and logs on a round Earth."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest
import torch

import unfold
from unfold import Status, baselines
from unfold.io.labelled import RangeLog
from unfold.refine.positions.ellipse import in_ellipse
from unfold.stress.locate import Hall, Log
from unfold.tasks.locate.batches import batches


def draw(log):
    return log.draw(np.random.default_rng(0))


def median_error(result, truth):
    return np.median(np.linalg.norm(result.position.numpy(force=True) - truth, axis=1))


def test_loud_noise_is_measured_and_fitted_by_least_squares():
    ranges, anchors, truth = draw(Log(6, fixes=150, room=(5, 6), noise=0.8))
    answer = unfold.locate(ranges, anchors=anchors)
    plain = baselines.LpLocalisation(closed_form=True)(ranges, anchors)
    assert answer.to_dict()["noise_std"] == pytest.approx(0.8, rel=0.1)
    assert median_error(answer.result, truth) < 1.03 * median_error(plain, truth)
    assert not (answer.result.status == Status.FITS_NO_POSITION).any()


@pytest.mark.parametrize(
    "log",
    [
        Log(6, blocked=0.35),
        Hall(8, long=3),
        Hall(6, long=2, fixes=12),
        Hall(8, long=3, throughout=True),
        Hall(10, room=(20, 20, 8), long=3),
        Hall(8, noise=0.5, long=3),
    ],
)
def test_blocked_paths_are_not_taken_for_noise(log):
    ranges, anchors, truth = draw(log)
    answer = unfold.locate(ranges, anchors=anchors)
    assert "noise_std" not in answer.to_dict()
    assert median_error(answer.result, truth) < 3 * log.noise


@pytest.mark.parametrize(("noise", "status"), [(0.02, Status.FITS_NO_POSITION), (0.5, Status.FINE)])
def test_a_fix_is_judged_against_the_noise(noise, status):
    ranges, anchors, _ = draw(Log(3, fixes=1, noise=0, offset=0.6))
    solver = unfold.load("cfn-ao-indoor", refine=True)
    assert solver(ranges, anchors, noise_std=noise).status == status


@pytest.mark.parametrize(("unit", "words"), [(0.3048, "ranges are in ft"), (0.5, "round trips")])
def test_no_fix_is_ok_in_a_wrong_unit(unit, words):
    ranges, anchors, _ = draw(Log(fixes=5, unit=unit))
    answer = unfold.locate(ranges, anchors=anchors)
    assert (answer.result.status == Status.FITS_NO_POSITION).all()
    assert words in answer.notes[0]


@pytest.mark.parametrize(
    ("log", "differs"),
    [
        (Log(6, clock=2, blocked=0.05), True),
        (Log(4, offset=300, clock=100), True),
        (Log(6, offset=2), False),
        (Log(3, noise=0.01, bias=0.1, repeats=10), False),
    ],
)
def test_no_fix_is_ok_if_each_has_an_offset_of_its_own(log, differs):
    ranges, anchors, _ = draw(log)
    answer = unfold.locate(ranges, anchors=anchors)
    assert any("offset of its own" in note for note in answer.notes) == differs
    assert (answer.result.status != Status.FINE).all() == differs


def test_repeats_do_not_average_an_anchor_s_bias():
    ranges, anchors, truth = draw(Log(fixes=200, noise=0.02, bias=0.1, repeats=10))
    result = unfold.load("cfn-ao-indoor", refine=True)(ranges, anchors)
    held = in_ellipse(result.position - torch.from_numpy(truth), result.covariance)
    assert 0.88 < held.double().mean() < 0.99


@pytest.mark.parametrize("altitude", [3000.0, None])
def test_a_height_among_degrees_is_an_altitude(tmp_path, altitude):
    stations = np.array([[52, 5, 20], [52.9, 5.2, 60], [52.4, 6.4, 35], [53, 6.5, 0]])
    stations[:, 2] *= altitude is not None
    target = [52.86, 6.2, altitude or 0]
    points = np.stack(pymap3d.geodetic2ecef(*np.vstack([stations, target]).T), 1)
    ranges = np.linalg.norm(points[:-1] - points[-1], axis=1)
    rows = np.c_[ranges, np.tile(target[:2], (4, 1)), stations[:, : 3 if altitude else 2]]
    header = "range,true_lat,true_lon,lat,lon" + ",alt" * bool(altitude)
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header=header, comments="")
    found = unfold.locate(tmp_path / "a.csv", height=altitude).to_dict()
    assert (found["lat"], found["lon"]) == pytest.approx(target[:2], abs=1e-6)
    assert found.get("alt") == pytest.approx(altitude)
    assert found["error"] < 0.05
    if altitude:
        rows = np.c_[np.arange(5).repeat(4), np.tile(rows[:, [0, 3, 4, 5]], (5, 1))]
        np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="fix,range,lat,lon,alt")
        heights = RangeLog(str(tmp_path / "a.csv"), height=altitude).tensors["height"]
        np.testing.assert_allclose(heights, found["position"][2], atol=5)


def test_a_huge_fix_is_solved_apart_and_keeps_its_place():
    ranges, anchors, _ = draw(Log(fixes=3))
    capture = unfold.read(ranges, anchors=anchors)
    ranges, anchors, truth = draw(Log(300, fixes=1, origin=100))
    capture.fixes[1] = replace(capture.fixes[1], ranges=ranges.T, transmitters=anchors)
    assert list(batches(capture.fixes)) == [[0, 2], [1]]
    answer = unfold.locate(capture)
    np.testing.assert_allclose(answer.result.position[1], truth[0], atol=0.05)
    np.testing.assert_array_equal(answer.result.position, answer.to_dict()["position"])


@pytest.mark.parametrize("bistatic", [False, True])
def test_a_site_has_a_scale_that_is_saved(tmp_path, bistatic):
    paths, anchors, truth = draw(Log(6, fixes=60, noise=0.01))
    ranges, groups = 1.05 * paths + 0.3 + 0.02 * (np.arange(6) == 2), [anchors]
    if bistatic:
        ranges, groups = ranges[:, :3, None] + ranges[:, None, 3:], np.split(anchors, 2)
    solver = unfold.load("cfn-ao", anchors=anchors, refine=True)
    solver.fit_site(truth[:30], ranges[:30], *groups)
    unfold.save(solver, tmp_path / "site.json")
    loaded = unfold.load(tmp_path / "site.json")
    assert loaded.site.scale.item() == pytest.approx(1.05, abs=0.003)
    assert median_error(loaded(ranges[30:], *groups), truth[30:]) < 0.02
    if not bistatic:
        answer = unfold.locate(ranges, anchors=anchors, model=loaded)
        assert answer.to_dict()["noise_std"] < 0.02


def test_a_site_without_a_scale_loads():
    solver = unfold.CFNAO(mode="unfolded", anchors=np.eye(3))
    solver.load_state_dict({k: v for k, v in solver.state_dict().items() if k != "site.scale"})
    assert solver.site.scale == 1
