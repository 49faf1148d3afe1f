import pytest
import torch

from unfold import scenes
from unfold.refine.magnitudes.waveforms import retrieve_waveforms


@pytest.mark.parametrize("spare", [0, 3])
def test_rounding_does_not_decide_the_waveforms_of_two_sources(spare):
    batch = scenes.MagnitudeScene(sources=2, snr=20).sample(16, 0).double()
    steering = batch.setup["array"].steering(batch.truth["angles"])
    steering, y = torch.nn.functional.pad(steering, (0, spare)), batch.inputs["y"]
    exact = retrieve_waveforms(steering, y)
    rounded = retrieve_waveforms(steering.to(torch.complex64), y.float())
    torch.testing.assert_close(rounded.abs().double(), exact.abs(), atol=0.01, rtol=0)
