"""How measurements change with what is estimated: the Jacobians of refinements and bounds."""

import torch
from torch import Tensor

from unfold.numerics.schur import real_matrix, stack_parts
from unfold.physics.arrays import Array, DualULA, phasor
from unfold.physics.radars import Radar

# In bins. The central difference is then right to eight digits in double precision.
_STEP = 1e-4


def centred_factors(radar: Radar, ranges: Tensor, dopplers: Tensor) -> tuple[Tensor, Tensor]:
    """Echoes ``(..., chirps)`` and ``(..., samples)``, with phases from the frame's middle."""
    slow = radar.doppler_response(dopplers) * phasor(-radar.middle_phase(0, dopplers))[..., None]
    return slow, radar.range_response(ranges) * phasor(-radar.middle_phase(ranges, 0))[..., None]


def target_jacobian(radar: Radar, targets: Tensor, dtype: torch.dtype) -> Tensor:
    """The derivatives of a frame, stacked as ``[Re; Im]``, with phases taken from its middle.

    Args:
        radar: The radar.
        targets: ``(..., 4, K)`` in double precision: range bin, Doppler bin, and Re and Im of
            the amplitude.
        dtype: The real type of the result.

    Returns:
        ``(..., 4 K, 2 N)`` in the order of ``targets``.
    """
    ranges, dopplers, *parts = targets.unbind(-2)
    offsets = targets.new_tensor([0, -_STEP, _STEP]).view(3, *[1] * ranges.ndim)
    slow, fast = centred_factors(radar, ranges + offsets, dopplers + offsets)
    amplitudes = torch.complex(*parts)[..., None] / (2 * _STEP)
    down = torch.cat([slow[0], amplitudes * (slow[2] - slow[1]), slow[0], 1j * slow[0]], -2)
    across = torch.cat([amplitudes * (fast[2] - fast[1]), fast[0], fast[0], fast[0]], -2)
    # Re(a b) and Im(a b) = Re(-j a b) are real products of length two.
    down = torch.cat([down, -1j * down], -1)
    left, right = torch.view_as_real(down.conj_physical()), torch.view_as_real(across)
    return (left.to(dtype) @ right.mT.to(dtype)).flatten(-2)


def array_jacobian(array: Array, sines: Tensor, x: Tensor, moves: Tensor) -> Tensor:
    """``(B, Q, 2 K + W K, 2 M)``: the derivatives of each snapshot, stacked as ``[Re; Im]``.

    The rows are Re and Im of that snapshot's waveforms ``x`` ``(B, Q, K)``, then each source's
    move along each of the unit vectors ``moves`` ``(B, W, K)``. Phases are taken from the middle.
    """
    steering = array.response(sines, centred=True)
    slopes = array.parts(moves) @ array.phase_slopes(sines).T  # (B, W, K, M)
    turning = 1j * slopes * steering.mT[:, None]
    by_move = (turning[:, None] * x[:, :, None, :, None]).flatten(2, 3)
    by_waveform = real_matrix(steering).mT[:, None].expand(-1, x.shape[1], -1, -1)
    return torch.cat([by_waveform, stack_parts(by_move)], 2)


def magnitude_jacobian(array: DualULA, angles: Tensor, waveforms: Tensor) -> tuple[Tensor, Tensor]:
    """``|A S|`` as ``(B, M, P)``, and each snapshot's derivatives as ``(B, P, M, 3 K)``.

    The columns are Re and Im of that snapshot's waveforms, then the angles in degrees.
    """
    steering = array.steering(angles)
    field = steering @ waveforms
    turned = field.sgn().conj().mT[..., None] * steering[:, None]
    by_angle = -(turned * waveforms.mT[:, :, None]).imag * array.phase_slopes(angles)[:, None]
    return field.abs(), torch.cat([turned.real, -turned.imag, by_angle], 3)
