"""Targets at a known altitude, for stations that were given in degrees.

The solver takes a height above a plane, and 100 km away the Earth lies 785 m below that plane.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from unfold.io.geodesy import LocalFrame
from unfold.refine.positions.problem import PositionResult
from unfold.solvers.cfn_ao.solver import CFNAO

Inputs = dict[str, np.ndarray]
# The heights are found again until they change by less than this many metres, at most this often.
SETTLED, PASSES = 1e-3, 6


def on_the_earth(
    inputs: Inputs, altitude: float | None, origin: LocalFrame | None
) -> tuple[Inputs, Any]:
    """The solver's inputs and its ``height``, which is then one for each fix.

    Without altitudes, the stations and the target all lie on the ellipsoid.
    """
    is_flat = inputs["transmitters"].shape[2] == 2
    if origin is None or (altitude is not None) == is_flat:
        return inputs, altitude  # The solver refuses a height for stations that have none.
    if is_flat:
        inputs = inputs | {
            name: np.dstack([inputs[name], origin.up(inputs[name], 0.0)])
            for name in inputs.keys() - {"ranges"}
        }
    solver, altitude = CFNAO(), altitude or 0.0
    heights = origin.up(np.nanmean(inputs["transmitters"], 1), altitude)
    for _ in range(PASSES):
        result = solver(**inputs, height=heights)
        places = result.position.where(result.position.isfinite(), result.alternatives[:, 0])
        before, heights = heights, origin.up(places.numpy(), altitude)
        heights = np.where(np.isfinite(heights), heights, before)
        if abs(heights - before).max() < SETTLED:
            break
    return inputs, heights


def as_asked(
    result: PositionResult, axes: int, altitude: float | None, origin: LocalFrame | None
) -> PositionResult:
    """The result at exactly that altitude, or without the height that was added to two ``axes``."""
    if origin is None or (axes == 3 and altitude is None):
        return result
    position, pair, covariance = result.position[:, :2], result.alternatives, result.covariance
    if axes == 3:
        up = position.new_tensor(origin.up(position.numpy(force=True), altitude or 0.0))
        return replace(result, position=torch.cat([position, up[:, None]], 1))
    return replace(
        result,
        position=position,
        alternatives=None if pair is None else pair[..., :2],
        covariance=None if covariance is None else covariance[:, :2, :2],
    )
