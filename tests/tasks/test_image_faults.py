"""Frames that the plain model does not describe, and converters of more bits."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import ndtr

import unfold
from unfold.scenes.base import complex_normal
from unfold.stress.frames import Rig, Target

ONE = (0.0,)


def imaged(rig, targets, seed=0):
    y, threshold = rig.record(targets, np.random.default_rng(seed))
    known = {"threshold": threshold[0]} if threshold.any() else {}
    return unfold.image(y[0], **known, **({"code": rig.radar.code} if rig.per_chip else {}))


def assert_lists(answer, targets, within=0.2):
    found = [(row["range_bin"], row["doppler_bin"]) for row in answer.to_dict()["targets"]]
    np.testing.assert_allclose(found, [target[:2] for target in targets], atol=within)


def test_another_code_gives_no_targets():
    rig, targets = Rig(127, 16, ONE, per_chip=1, other_code=10), [Target(40, 2.3, 0, -3)]
    assert_lists(imaged(rig, targets), targets)


def test_lost_chirps_are_left_out():
    targets = [Target(10.9, -3.2, 0, 15)]
    answer = imaged(Rig(positions=ONE, threshold="zero", lost=0.1), targets)
    assert_lists(answer, targets)
    assert "lost packets" in answer.notes[0]


def test_a_target_that_accelerates_stays_one():
    targets = [Target(10.9, -3.2, 0, 10, sweep=5)]
    answer = imaged(Rig(positions=ONE), targets)
    assert_lists(answer, targets)
    assert answer.result.sweeps[0].item() == pytest.approx(5, abs=0.3)
    assert "accelerates" in answer.table()


def test_a_weak_target_is_told_from_its_mirror_images_or_flagged():
    rig = Rig(positions=ONE, threshold="zero")
    scenes = [[Target(9.17, 6.31, 0, snr), Target(13.47, -4.98, 0, snr / 2)] for snr in (12, 26)]
    results = [imaged(rig, scene, seed).result for scene in scenes for seed in range(2)]
    is_right = np.array([abs(result.range_bins[1].item() - 13.47) < 0.2 for result in results])
    is_flagged = np.array([result.mirrored[1].item() for result in results])
    assert (is_right | is_flagged).all()
    assert (is_right & ~is_flagged)[:2].all()
    assert is_flagged[2:].all()


def test_a_mover_that_the_bits_lose_is_named_and_can_be_kept():
    rig, targets = Rig(32, 16, ONE), [Target(17.4, 5.3, 0)]
    noise = complex_normal((16, 32), np.random.default_rng(0))
    frame = 50 * rig.echo(Target(5.5, 0, 0))[0] + rig.echo(targets[0])[0] + noise
    answer = unfold.image(frame, quantize=True)
    assert answer.result.count == 1
    assert "range bin 17.5 and Doppler bin 5.2" in answer.notes[0]
    assert_lists(unfold.image(frame, quantize=True, dither="clutter"), targets)
    assert not unfold.image(frame - 49 * rig.echo(Target(5.5, 0, 0))[0], quantize=True).notes


def test_leakage_that_is_no_point_hides_no_reflectors():
    time = np.arange(64) / 64
    leakage = 1100 * time + 900 * np.exp(-9 * time) * np.cos(5 * time)
    echoes = 30 * np.cos(2 * np.pi * 11.3 * time) + 22 * np.cos(2 * np.pi * 16.6 * time)
    noise = np.random.default_rng(0).standard_normal((3, 64, 64))
    frames = leakage - leakage.mean() + echoes + noise
    ranges = unfold.image(frames, quantize=True).result.range_bins
    assert all(((ranges - place).abs() < 0.5).any(1).all() for place in (11.3, 16.6))


@pytest.mark.parametrize("name", ["classical", "slim", "slim-fast", "iaa"])
def test_levels_reach_the_maximum_of_their_likelihood(name):
    radar, edges = unfold.LFMCW(128), np.array([-2.0, 0, 2])

    def tone(place, amplitude, phase):
        return amplitude * np.exp(1j * (2 * np.pi * place * np.arange(128) / 128 + phase))

    analog = tone(40.3, 3, 1) + complex_normal((128,), np.random.default_rng(0))
    codes, ends = np.digitize(analog.view(float), edges), np.r_[-np.inf, edges, np.inf]

    def cost(p):
        gaps = ends[[codes, codes + 1]] - tone(*p[:3]).view(float)
        return -np.log(np.diff(ndtr(gaps * 2**0.5 / p[3]), axis=0)).sum()

    best = minimize(cost, [40.3, 3, 1, 1], method="Nelder-Mead").x
    if name == "classical":
        solver = unfold.OneBitSpice(radar, "slim", refine=True)
    else:
        solver = unfold.load(name, radar=radar, refine=True)
    with torch.no_grad():
        result = solver(unfold.quantize(analog, edges=edges), edges=edges)
    assert result.range_bins.isfinite().sum() == 1
    size = result.amplitudes[0]
    found = result.range_bins[0], size.abs(), size.angle(), result.noise_std
    np.testing.assert_allclose(found, best, atol=0.02)
    assert result.image.sum().abs() == pytest.approx(3, rel=0.25)


@pytest.mark.parametrize("variant", ["slim", "spice"])
def test_the_classical_iteration_descends_on_intervals(variant):
    batch = unfold.scenes.RadarScene(samples=64, targets=2, bits=2).sample(2, 0).double()
    solvers = (unfold.OneBitSpice(batch.setup["radar"], variant, iterations=n) for n in range(1, 9))
    costs = torch.stack([solver(**batch.inputs).objective for solver in solvers])
    assert (costs.diff(dim=0) < 0).all()


def gps_code(first, second):
    """A C/A code at 4 MHz, from the two taps that name its satellite."""
    one, two, chips = [1] * 10, [1] * 10, []
    for _ in range(1023):
        chips.append(one[9] ^ two[first - 1] ^ two[second - 1])
        one = [one[2] ^ one[9], *one[:9]]
        two = [two[1] ^ two[2] ^ two[5] ^ two[7] ^ two[8] ^ two[9], *two[:9]]
    return 1 - 2 * np.array(chips)[np.arange(4000) * 1023 // 4000]


@pytest.mark.parametrize(
    ("taps", "delays"),
    [((3, 8), {1159}), ((6, 8), {3599}), ((1, 6), set())],
    ids=["PRN 31", "PRN 26", "PRN 29, which turns within a period"],
)
def test_measured_gps_satellites_have_their_delay_or_none(data, taps, delays):
    layout = {"raw": "ci8", "conjugate": True, "samples": 4000, "chirps": 10, "frame": 1}
    path = data / "pocketsdr-l1/L1_4MHz_IQ_20ms.bin"
    answer = unfold.image(path, code=gps_code(*taps), oversample=2, **layout)
    assert {round(row["range_bin"]) for row in answer.to_dict()["targets"]} == delays
