"""How measurements change with what is estimated: the Jacobians of refinements and bounds."""

import math

import torch
from torch import Tensor

from unfold.core.schur import stack_parts
from unfold.physics.arrays import DualULA, phasor
from unfold.physics.radars import Radar

# In bins. The central difference is then right to eight digits in double precision.
_STEP = 1e-4


def target_jacobian(radar: Radar, targets: Tensor, dtype: torch.dtype, moving: bool = True) -> Tensor:
    """The derivatives of a frame, stacked as ``[Re; Im]``, with phases taken from its middle.

    Args:
        radar: The radar.
        targets: ``(4, K)`` in double precision: range bin, Doppler bin, Re and Im of the amplitude.
        dtype: The real type of the result.
        moving: Whether to include the rows for range and Doppler.

    Returns:
        ``(4 K, 2 N)`` in the order of ``targets``, or only the last ``2 K`` rows.
    """
    offsets = targets.new_tensor([0, -_STEP, _STEP])[:, None]
    ranges, dopplers = targets[0] + offsets, targets[1] + offsets
    fast = radar.range_response(ranges) * phasor(-math.pi * radar.range_phase_slope * ranges)[..., None]
    slow = radar.doppler_response(dopplers) * phasor(-math.pi * (1 - 1 / radar.chirps) * dopplers)[..., None]
    pairs = [(slow[0], fast[0]), (1j * slow[0], fast[0])]
    if moving:
        amplitudes = torch.complex(targets[2], targets[3])[:, None] / (2 * _STEP)
        pairs[:0] = [(slow[0], amplitudes * (fast[2] - fast[1])), (amplitudes * (slow[2] - slow[1]), fast[0])]
    down, across = (torch.cat(side).to(dtype.to_complex()) for side in zip(*pairs, strict=True))
    return stack_parts((down[:, :, None] * across[:, None]).flatten(1))


def magnitude_jacobian(array: DualULA, angles: Tensor, waveforms: Tensor) -> tuple[Tensor, Tensor]:
    """``|A S|`` as ``(B, M, P)``, and each snapshot's derivatives as ``(B, P, M, 3 K)``.

    The columns are Re and Im of that snapshot's waveforms, then the angles in degrees.
    """
    steering = array.steering(angles)
    field = steering @ waveforms
    turned = field.sgn().conj().mT[..., None] * steering[:, None]
    by_angle = -(turned * waveforms.mT[:, :, None]).imag * array.phase_slopes(angles)[:, None]
    return field.abs(), torch.cat([turned.real, -turned.imag, by_angle], 3)
