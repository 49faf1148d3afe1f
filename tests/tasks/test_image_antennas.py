"""``image`` on several antennas, on movers, and on codes with several samples a chip."""

import numpy as np
import pytest
import torch
from scipy.stats import gamma

import unfold
from unfold.refine.targets import target_fit
from unfold.refine.targets.evidence import evidence
from unfold.stress.frames import Rig, Target

FOUR = (0, 0.5, 1, 1.5)
SINE = np.sin(np.radians(20))


def imaged(rig, *targets, **options):
    y, threshold = rig.record(targets, np.random.default_rng(0))
    described = {"radar": rig.radar, "transmitters": rig.transmitters, "variant": "slim-fast"}
    return unfold.image(
        y, threshold=threshold, axes="channels,chirps,samples", **described | options
    )


def places(answer):
    names = ("range_bin", "doppler_bin", "angle_deg")
    return np.array([[row[name] for name in names] for row in answer.report.rows])


def test_a_target_too_faint_for_any_one_antenna():
    target = Target(20.3, 4.2, SINE, snr=-18)
    assert imaged(Rig(), target, channel=0).result.count == 0
    assert (abs(places(imaged(Rig(), target)) - [[20.3, 4.2, 20]]) < [0.2, 0.2, 3]).all()


@pytest.mark.parametrize("fault", ["unplugged", "stuck"])
def test_the_first_antenna_may_be_dead(fault):
    answer = imaged(Rig(**{fault: [0]}), Target(20.3, 4.2, SINE))
    np.testing.assert_allclose(places(answer), [[20.3, 4.2, 20]], atol=0.5)
    assert answer.report.rows[0]["flags"] == ""
    assert answer.to_dict()["stuck"] == ([0] if fault == "stuck" else [])


def with_a_fault(antennas, faulty, echo=1, noise=1, stuck_q=False):
    """Four frames of a target of amplitude 1 at 20°, with these factors on one antenna."""
    rng, (antenna, chirp, sample) = np.random.default_rng(0), np.ix_(*map(range, (antennas, 8, 16)))
    wave = np.exp(2j * np.pi * (5.3 * sample / 16 + 2.2 * chirp / 8 + antenna * SINE / 2))
    hiss, threshold = rng.normal(size=(2, 4, *wave.shape, 2)) @ [0.7, 0.7j]
    wave[faulty] *= echo
    hiss[:, faulty] *= noise
    y = unfold.quantize(wave + hiss - threshold).numpy()
    if stuck_q:
        y.imag[:, faulty] = 1
    axes = "frames,channels,chirps,samples"
    return unfold.image(y, threshold=threshold, axes=axes, variant="slim-fast").result


@pytest.mark.parametrize(("antennas", "noise"), [(2, 0), (4, 0), (4, 0.05), (3, 1)])
def test_a_dead_antenna_leaves_the_amplitude(antennas, noise):
    result = with_a_fault(antennas, 1, echo=0, noise=noise)
    assert result.amplitudes[:, 0].abs().mean() == pytest.approx(1, abs=0.15)
    assert result.noise_std.mean() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("antennas", "echo", "aliased"), [(3, 0, True), (3, 1, False), (8, 0, False)]
)
def test_a_dead_antenna_that_leaves_an_alias_is_flagged(antennas, echo, aliased):
    assert with_a_fault(antennas, 1, echo).ambiguous[:, 0].tolist() == [aliased] * 4


def test_a_target_that_an_inverted_antenna_splits_is_flagged():
    result = with_a_fault(4, 0, echo=-1)
    assert result.misfit[result.angles.isfinite()].all()


def test_a_stuck_q_bit_adds_no_target():
    result = with_a_fault(4, 1, stuck_q=True)
    assert result.count.tolist() == [1] * 4
    assert result.stuck.tolist() == [[False, True, False, False]] * 4


def test_bits_that_never_change_are_said_to_be_stuck():
    answer = unfold.image(np.full((2, 4, 8), 1 + 1j), axes="channels,chirps,samples")
    assert (answer.result.count, answer.to_dict()["stuck"]) == (0, [0, 1])
    assert answer.result.noise_std.isfinite()


def test_two_targets_in_one_cell_are_told_apart_by_angle():
    answer = imaged(Rig(), Target(20.3, 4.2, SINE), Target(20.3, 4.2, -0.5, snr=-6))
    np.testing.assert_allclose(places(answer), [[20.3, 4.2, 20], [20.3, 4.2, -30]], atol=1)
    np.testing.assert_allclose(answer.result.amplitudes[:2].abs(), [1, 0.5], rtol=0.1)


def test_bad_gains_are_flagged_and_split_no_target():
    answer = imaged(Rig(gain_error=0.7), Target(20.3, 4.2, SINE, snr=10))
    assert [row["flags"] for row in answer.report.rows] == ["poor fit"]
    assert abs(answer.result.angles[0] - 20) < 3 * answer.result.angle_std[0]


@pytest.mark.parametrize("refine", [True, False])
def test_a_weak_target_keeps_its_own_angle(refine):
    strong, weak = Target(13.3, 0, SINE, snr=12), Target(33.6, 0, -0.5, snr=-6 if refine else -1)
    answer = imaged(Rig(256, 8, FOUR), strong, weak, refine=refine, variant="slim")
    np.testing.assert_allclose(places(answer)[:2, 2], [20, -30], atol=2)


def test_a_speed_that_folds_between_transmitters_is_unfolded():
    answer = imaged(Rig(transmitters=2), Target(20.3, 11.2, SINE), Target(7.1, -3, 0, snr=-3))
    np.testing.assert_allclose(places(answer), [[20.3, 11.2, 20], [7.1, -3, 0]], atol=0.5)
    assert [row["flags"] for row in answer.report.rows] == ["folded", ""]


def test_one_receiver_for_each_transmitter_cannot_unfold_a_speed():
    answer = imaged(Rig(positions=FOUR, transmitters=4), Target(20.3, 4.2, SINE))
    assert [row["flags"] for row in answer.report.rows] == ["ambiguous"]


@pytest.mark.parametrize("rig", [Rig(64, 32, (0,)), Rig(63, 32, (0,), per_chip=1)])
def test_a_target_that_crosses_range_bins_stays_one(rig):
    answer = imaged(rig, Target(20.3, 4.2, 0, snr=5, walk=-3))
    assert [row["flags"] for row in answer.report.rows] == ["walks"]
    found = [getattr(answer.result, name)[0] for name in ("range_bins", "doppler_bins", "walks")]
    np.testing.assert_allclose(found, [20.3, 4.2, -3], atol=0.1)


def test_two_close_targets_are_not_taken_for_one_that_walks():
    answer = imaged(Rig(64, 32, (0,)), Target(20.3, 4.2, 0, snr=5), Target(21.1, 5, 0, snr=3))
    assert [row["flags"] for row in answer.report.rows] == ["", ""]


def test_four_samples_a_chip():
    code = np.repeat(np.random.default_rng(0).choice([-1, 1], 255), 4)
    echo = np.roll(code, 300) * np.exp(2j * np.pi * 2.3 * np.arange(10) / 10)[:, None]
    noise = np.random.default_rng(1).standard_normal((*echo.shape, 2)) @ [1, 1j]
    result = unfold.image(unfold.quantize(0.5 * echo + noise).numpy(), code=code).result
    assert result.count == 1
    assert (result.range_bins[0], result.doppler_bins[0]) == pytest.approx((300, 2.3), abs=0.2)
    assert result.image.abs().amax(0).argmax() == pytest.approx(4 * 300, abs=4)


def test_an_image_that_is_not_finite_is_flagged_and_refused(monkeypatch):
    postprocess = unfold.OneBitSpice.postprocess

    def spoiled(*arguments):
        result = postprocess(*arguments)
        result.image[0, 0, 0] = torch.nan
        return result

    monkeypatch.setattr(unfold.OneBitSpice, "postprocess", spoiled)
    rig = Rig(8, 4, (0, 0.5))
    signs = rig.record([], np.random.default_rng(0))
    assert unfold.load("slim-fast", radar=rig.radar)(*signs).converged.tolist() == [False, True]
    with pytest.raises(unfold.InputError, match="diverged on frame 0"):
        imaged(rig)


def test_the_evidence_of_summed_powers_is_the_gamma_tail():
    scores = torch.randn(
        1, 5, 7, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    expected = -gamma.logsf((2 * scores).abs().square().sum(1), 5)
    np.testing.assert_allclose(evidence(2 * scores, None, None), expected)


@pytest.mark.parametrize("real", [False, True])
def test_the_fit_pulls_along_the_gradient_of_its_cost(real):
    rig, rng = Rig(8, 4, (0, 0.5), real=real), np.random.default_rng(0)
    signs, levels = (
        target_fit.flat(torch.tensor(part.astype(complex)).view(1, 2, -1), real)
        for part in rig.record([Target(2.2, 1, 0.3)], rng)
    )
    fit = target_fit.Fit(
        signs=signs,
        levels=levels,
        places=torch.tensor([[[2.0, 3.1], [1.2, -1], [0.5, -0.3], [0.4, 1]]])
        .double()
        .requires_grad_(),
        amplitudes=torch.tensor(rng.normal(size=(1, 2, 2, 2)) @ [1, 1j]).requires_grad_(),
        used=torch.ones(1, 2, dtype=torch.bool),
        gain=torch.ones(1, 2).double().requires_grad_(),
    )
    model = target_fit.TargetModel(rig.radar)
    gain, amplitudes, where = torch.autograd.grad(
        -model.cost(fit), (fit.gain, fit.amplitudes, fit.places)
    )
    with torch.no_grad():
        pull = model.equations(fit).pull
    own = torch.cat([gain[..., None], amplitudes.real, amplitudes.imag], 2)
    torch.testing.assert_close(pull[..., :5], own, atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(pull[..., 5:].sum(1), where.flatten(1), atol=1e-5, rtol=1e-5)


def test_loose_magnitudes_without_a_threshold_split_no_target():
    target = Target(13.86, 0.807, 0.484, snr=40)
    frames = [Rig(threshold="zero").record([target], np.random.default_rng(n))[0] for n in range(6)]
    axes = "frames,channels,chirps,samples"
    result = unfold.image(np.stack(frames), axes=axes, variant="slim-fast").result
    assert result.count.tolist() == [1] * 6
    assert not result.misfit.any()
