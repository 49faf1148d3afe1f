"""A few damped Gauss-Newton steps that take ToyBar's sources off the grid.

The paper has none. Its penalty biases the angles, so that no number of its steps nears the bound.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.physics.arrays import DualULA
from unfold.refine.gauss_newton import take_step
from unfold.refine.magnitudes.magnitude_fit import Fit, MagnitudeModel
from unfold.refine.magnitudes.waveforms import pseudo_inverse, retrieve_waveforms, with_magnitudes

# The longest step of any source, in degrees.
REACH = 3.0
# The damping of the angles, and the least that the waveforms get whatever is learned.
ANGLE_DAMPING, LEAST_DAMPING = 0.01, 1e-3
# Random starts for each snapshot's phases, beside those that the iteration found.
TRIES = 3


def off_grid_angles(
    array: DualULA, y: Tensor, field: Tensor, angles: Tensor, valid: Tensor, layers: Sequence[Layer]
) -> Tensor:
    """``(B, K)``: the angles after one step for each of ``layers``.

    Args:
        array: The array.
        y: ``(B, M, P)``, the magnitudes.
        field: ``(B, M, P)``, the iteration's fit, which gives the first phases.
        angles, valid: ``(B, K)``, the angles found and which slots hold one.
        layers: The ``drift`` and ``damping`` of each step.
    """
    used = valid.to(y.dtype)
    with torch.no_grad():
        steering = array.steering(angles) * used[:, None]
        found = pseudo_inverse(steering) @ with_magnitudes(field, y)
        waveforms = retrieve_waveforms(steering, y, found, TRIES)
    fit = Fit(y, angles, waveforms, used)
    for layer in layers:
        model = MagnitudeModel(array, REACH, layer.damping + LEAST_DAMPING, ANGLE_DAMPING)
        fit = take_step(model, fit, layer.drift)
    return fit.angles
