"""From the first stage's rows to a list of sources.

The paper lists every peak of the rows. Once the steps move the iterate, a lobe has a false peak at
each edge, and a strong source's sidelobes stay above the threshold.
"""

import math

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.projections import explained, trace


def tested_sources(
    grid: Grid, problem: ArrayProblem, spectrum: Tensor, most: int, layer: Layer
) -> tuple[Tensor, Tensor]:
    """The sines ``(B, most)`` of the sources, heaviest first, and the slots in use.

    The beamformer has one smooth peak for each source that it resolves, so its valleys part two
    sources that share a run of rows.
    """
    linear, _ = problem.linearised()
    mass = spectrum.square() * grid.cell_weights(spectrum)
    sines, mass = grid.lobes(mass, most, outline=grid.beam(linear))
    with torch.no_grad():
        valid = standing_out(grid, linear, sines, mass > 0, layer)
    order = (~valid).to(torch.int8).argsort(dim=1, stable=True)
    return sines.gather(1, order), valid.gather(1, order)


def standing_out(grid: Grid, linear: Tensor, sines: Tensor, valid: Tensor, layer: Layer) -> Tensor:
    """``(B, K)``: the heaviest lobe, and those that explain more than noise beside the others.

    A sidelobe fails, since its own source already explains it.
    """
    sensors, snapshots = linear.shape[1:]
    own, left, _, _ = explained(grid.array, linear @ linear.mH, sines, valid)
    noise = trace(left) / (sensors - valid.sum(1, keepdim=True)).clamp_min(1)
    # Noise peaks `keep_level` standard deviations above its mean, and more for few snapshots.
    deviation = layer.keep_level / math.sqrt(snapshots)
    needed = noise * (1 + deviation + deviation**2 / 3) + layer.faintest * own.amax(1, keepdim=True)
    heaviest = torch.arange(sines.shape[1], device=sines.device) == 0
    return valid & ((own > needed) | heaviest)
