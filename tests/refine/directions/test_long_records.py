"""Records so long that the fit starts from a part, and that the likelihood's own error shows."""

import numpy as np
import pytest
import torch

import unfold
from unfold import scenes
from unfold.refine.directions import likelihood, starts
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions import finder


def solved(snapshots, trials=1, **changes):
    pair = {"angles": [-27.6, 16.4], "magnitudes": [1, 1], "coherent": 0, "snr": 10} | changes
    batch = scenes.OneBitScene(sensors=8, snapshots=snapshots, **pair).sample(trials, 0)
    return unfold.load("ros", array=batch.setup["array"], refine=True)(**batch.inputs)


def test_the_shortcuts_end_at_the_plain_fit(monkeypatch):
    monkeypatch.setattr(likelihood, "IN_CACHE", 2**14)
    quick = solved(4096, 2)
    monkeypatch.setattr(finder, "ENOUGH_TO_START", 10**9)
    monkeypatch.setattr(starts, "ARITHMETIC_COUNTS", 10**9)
    monkeypatch.setattr(likelihood, "LONG", 10**9)
    monkeypatch.setattr(likelihood, "IN_CACHE", 10**9)
    monkeypatch.setattr(likelihood, "TOLERANCE", 1e-3)
    plain = solved(4096, 2)
    assert quick.count.tolist() == plain.count.tolist() == [2, 2]
    # The statistical error is about 0.04°.
    np.testing.assert_allclose(quick.angles, plain.angles, atol=0.01)
    np.testing.assert_allclose(quick.magnitudes, plain.magnitudes, rtol=0.01)
    np.testing.assert_allclose(quick.spectrum.amax(1), plain.spectrum.amax(1), rtol=0.15)


def test_only_starts_that_stand_out_are_fitted():
    batch = scenes.OneBitScene(sensors=8, snapshots=4096, angles=[30], snr=-12).sample(4, 0)
    problem, sines = ArrayProblem(*batch.inputs.values()), torch.tensor([[-0.4, 0.5, np.nan]] * 4)
    kept = starts.standing_out(batch.setup["array"], problem, sines)
    np.testing.assert_array_equal(kept, [[np.nan, 0.5, np.nan]] * 4)


def test_strong_sources_leave_no_doubt():
    result = solved(32768, snr=25, threshold="zero")
    assert result.count.tolist() == [2]
    assert not result.ambiguous.any()


@pytest.mark.parametrize(("snr", "weaker"), [(-18, 1), (10, 0.05)])
def test_a_source_that_only_the_whole_record_shows_is_found(snr, weaker):
    result = solved(32768, snr=snr, magnitudes=[1, weaker])
    assert result.count.tolist() == [2]
    np.testing.assert_allclose(result.angles[0, :2], [-27.6, 16.4], atol=3)
