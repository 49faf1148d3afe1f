"""Converters of more than one bit: their levels, their likelihood and their bounds."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, truncnorm

import unfold
from unfold.numerics import probit
from unfold.physics import bounds
from unfold.physics.quantizers import Quantizer, intervals, quantize


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_an_intervals_derivatives_are_a_truncated_normals_moments(dtype, tolerance):
    margins, widths = np.meshgrid([-30, -9, -1, 0, 0.3, 2, 9, 30], [0.1, 1, 5, 50, np.inf])
    mean, variance = truncnorm.stats(-margins, widths - margins)
    found = probit.interval(*(torch.tensor(each, dtype=dtype) for each in (margins, widths)))
    np.testing.assert_allclose(found.slope, mean, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found.curvature, 1 - variance, atol=10 * tolerance)


def test_an_intervals_probability_and_its_slope_in_the_width():
    margins = torch.linspace(-5, 6, 12, dtype=torch.float64)
    widths = torch.linspace(3, 0.2, 12, dtype=torch.float64)
    chance = norm.cdf(margins) - norm.cdf(margins - widths)
    np.testing.assert_allclose(probit.log_probability(margins, widths), np.log(chance), atol=1e-7)
    widening = probit.interval(margins, widths).widening
    np.testing.assert_allclose(widening, norm.pdf(margins - widths) / chance, rtol=1e-6)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 4), min_size=3, max_size=3).filter(lambda bits: max(bits) > 1))
def test_every_sample_lies_in_the_interval_of_its_level(bits):
    signal, threshold = torch.randn(2, 3, 200, dtype=torch.complex128, generator=torch.Generator())
    edges = Quantizer(bits).edges_for(1.0)[:, None]
    y = quantize(signal, threshold, edges)
    found = intervals(y, edges)
    past = torch.view_as_real(found.signs) * torch.view_as_real(signal - threshold - found.near)
    assert ((past >= 0) & (past < torch.view_as_real(found.widths))).all()
    assert y.real.amax(1).tolist() == [2**each - 1 for each in bits]
    assert torch.equal(found.signs, quantize(signal, threshold))


@pytest.mark.parametrize("y", [[1.0, 5.0], [0.0, 1.0], [2.0, 3.0], [1.5, 3.0]])
def test_other_values_than_the_levels_are_refused(y):
    with pytest.raises(unfold.InputError, match="odd numbers from -3 to 3"):
        intervals(y, [-1, 0, 1])


# The loss is that of each interval's conditional mean, which for three bits is a little better than
# the 0.17 dB of evenly spaced outputs.
@pytest.mark.parametrize(("bits", "loss"), [(1, 1.96), (2, 0.55), (3, 0.16), (8, 0.0)])
def test_the_bound_has_the_known_loss_in_loud_noise(bits, loss):
    scene = unfold.ULA(8), [10.0], np.full((1, 4), 1e-3 + 0j), 1.0
    quantised = bounds.one_bit_doa(*scene, edges=Quantizer(bits).edges_for(0.5**0.5))
    assert 10 * np.log10(float(quantised / bounds.doa(*scene))) == pytest.approx(loss, abs=0.01)


def test_outer_edges_that_no_sample_reaches_leave_the_one_bit_bounds():
    rng = np.random.default_rng(0)
    threshold = rng.normal(size=(8, 4)) + 1j * rng.normal(size=(8, 4))
    for bound, scene in (
        (bounds.one_bit_doa, (unfold.ULA(8), [10.0], np.ones((1, 4)), 1.0)),
        (bounds.one_bit_tones, (unfold.LFMCW(4, 8), [1.2], [0.4], [1 + 1j], 1.0)),
    ):
        wide = bound(*scene, threshold, edges=[-np.inf, 0, 99])
        torch.testing.assert_close(wide, bound(*scene, threshold))
