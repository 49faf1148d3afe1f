import numpy as np
import pytest
import torch
from helpers import both, solver

import unfold
from unfold import scenes
from unfold.refine.targets.peaks import image_peaks

ULA, DUAL, RADAR = unfold.ULA(40), unfold.DualULA(20, 20), unfold.LFMCW(16, 8, 2)


@both
@pytest.mark.parametrize("variant_name", ["spice", "likes", "slim", "iaa"])
def test_without_a_threshold_the_image_is_relative(variant_name, kind):
    batch = scenes.RadarScene(samples=64, oversample=4, targets=1, threshold="zero", snr=5).sample(
        1, 0
    )
    spice = solver(variant_name, kind, radar=batch.setup["radar"])
    for result in (spice(batch.inputs["y"][0, 0]), spice(batch.inputs["y"][0], 0)):
        assert result.relative
        assert result.image.abs().max() == pytest.approx(1)
        assert result.image.abs().argmax() / 4 == pytest.approx(
            batch.truth["range_bins"].item(), abs=0.3
        )


@both
@pytest.mark.parametrize("variant_name", ["spice", "likes", "slim", "iaa"])
@pytest.mark.parametrize("samples", [64, 128, 256])
def test_short_records_never_give_an_empty_image(samples, variant_name, kind):
    batch = scenes.RadarScene(samples=samples, five_tones=True).sample(3, 0)
    result = solver(variant_name, kind, radar=batch.setup["radar"])(**batch.inputs)
    assert not result.relative.any()
    assert result.image.abs().sum((1, 2)).min() > 0.5
    assert result.image.abs().amax((1, 2)).min() > 0.15


def test_a_peak_that_wraps_counts_once():
    image = torch.zeros(1, *RADAR.grid_shape, dtype=torch.complex64)
    image[0, 0, 0], image[0, -1, 0], image[0, 5, -1] = 1, 0.9, 0.5
    ranges, dopplers, heights = image_peaks(RADAR, image, 3)
    assert heights[0].tolist() == [1, 0.5, 0]
    assert (ranges[0, :2].tolist(), dopplers[0, :2].tolist()) == ([0, 15.5], [-4, -1.5])


def test_a_frame_too_large_is_refused_with_a_cheaper_variant(monkeypatch):
    monkeypatch.setattr("unfold.numerics.devices.free_memory", lambda device: 1e9)
    with pytest.raises(unfold.InputError, match=r"needs about \d.* GB.*'slim' needs"):
        unfold.OneBitSpice(unfold.LFMCW(512, 256), "iaa", exact=True)(np.full((256, 512), 1 + 1j))


def test_powers_that_run_away_leave_a_finite_image():
    batch = scenes.RadarScene(samples=256, snr=20).sample(2, 0)
    solver = unfold.OneBitSpice(
        **batch.setup, variant="likes", mode="unfolded", exponent=2.0, gain=30.0
    )
    with torch.no_grad():
        assert solver(**batch.inputs).image.isfinite().all()
