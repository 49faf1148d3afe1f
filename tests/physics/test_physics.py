import numpy as np
import pytest
import torch
from helpers import dictionary
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.physics.line_grid import AngleGrid

FACTORS = st.tuples(st.integers(1, 4), st.integers(1, 3))
RADARS = st.one_of(
    st.builds(unfold.LFMCW, st.integers(2, 9), st.integers(1, 5), FACTORS),
    st.builds(
        unfold.PMCW,
        st.sampled_from([unfold.m_sequence(7), (1, 1, -1, 1)]),
        st.integers(1, 5),
        FACTORS,
    ),
)


def normal(*shape, seed=0):
    return torch.randn(
        *shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed)
    )


@given(RADARS)
def test_radar_operators_equal_the_dictionary_and_its_adjoint(radar):
    image, frame, b = (
        normal(*radar.grid_shape),
        normal(radar.chirps, radar.samples),
        dictionary(radar),
    )
    np.testing.assert_allclose(
        radar.synthesise(image).flatten(), b @ image.numpy().ravel(), atol=1e-4
    )
    forward, backward = radar.synthesise(image).flatten(), radar.analyse(frame).flatten()
    assert torch.vdot(frame.flatten(), forward).item() == pytest.approx(
        torch.vdot(backward, image.flatten()).item()
    )


def test_an_m_sequence_has_flat_sidelobes():
    code = np.array(unfold.m_sequence(31))
    assert [code @ np.roll(code, shift) for shift in range(31)] == [31] + [-1] * 30


def test_physical_axes_match_a_known_radar():
    radar = unfold.LFMCW(
        128, 128, slope=60e12, sample_rate=2.5e6, carrier=77.4201e9, chirp_time=184e-6
    )
    assert (radar.metres_per_bin, radar.speed_per_bin) == pytest.approx(
        (0.048794, 0.082207), abs=1e-6
    )


@given(st.lists(st.floats(-5, 5).map(lambda p: round(p, 2)), min_size=2, max_size=7, unique=True))
def test_the_fast_beam_equals_the_plain_product(positions):
    field = normal(2, len(positions), 3)
    grid = AngleGrid(unfold.LinearArray(positions), 1.0)
    a = np.exp(2j * np.pi * np.outer(positions, np.sin(np.radians(grid.angles(field).numpy()))))
    expected = np.linalg.norm(a.conj().T @ field.numpy(), axis=2)
    np.testing.assert_allclose(grid.beam(field), expected, atol=1e-7)


def test_the_comparator_subtracts_the_threshold_and_counts_zero_as_plus():
    assert unfold.quantize(np.array([0j, 1 + 1j, 2 - 3j]), 1 + 2j).tolist() == [
        -1 - 1j,
        1 - 1j,
        1 - 1j,
    ]
    assert unfold.quantize(np.array([0.0, -2])).tolist() == [1, -1]


def field(array, parameters):
    return array.steering(parameters[:2]) @ torch.complex(*parameters[2:18].view(2, 4, 2).unbind(2))


def test_the_neighbourhood_is_a_parabolic_window():
    grid, rows = AngleGrid(unfold.ULA(16), 1.0), torch.tensor([[0, 3, 70, 72, 80, 95, 180]])
    values, sines = normal(1, 7).abs(), np.sin(np.radians(np.arange(-90, 91)))
    beams = 8 * sines[rows[0]]
    window = np.maximum(1 - (np.subtract.outer(beams, beams) / 2.5) ** 2, 0)
    expected = window @ (values[0].numpy() * 8 * np.gradient(sines)[rows[0]] / 2)
    np.testing.assert_allclose(grid.neighbourhood(rows, values)[0], expected, atol=1e-12)


@pytest.mark.parametrize("positions", [0.5 * np.arange(7), 0.4 * np.arange(301), [0, 0.5, 1.7]])
def test_a_lines_quadratic_form_against_the_dense_product(positions):
    grid, rng = AngleGrid(unfold.LinearArray(positions), step=1.0), np.random.default_rng(0)
    root = rng.normal(size=(2, len(positions), 3, 2)) @ [1, 1j]
    atoms = np.exp(2j * np.pi * np.outer(grid.points(), positions))
    found = grid.quadratic(torch.from_numpy(root @ root.conj().swapaxes(1, 2)))
    assert found.numpy() == pytest.approx((abs(atoms.conj() @ root) ** 2).sum(2), rel=1e-7)
