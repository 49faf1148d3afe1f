"""From the first stage's rows to a list of sources.

The paper lists every peak of the rows. Once the steps move the iterate, a lobe has a false peak at
each edge, and a strong source's sidelobes stay above the threshold.
"""

import torch
from torch import Tensor

from unfold.core.constants import Layer, active
from unfold.numerics.thresholds import root
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.refine.directions.projections import basis, explained, trace
from unfold.solvers.directions.search import noise_excess
from unfold.solvers.ros.paper import mad_rule
from unfold.solvers.ros.rows import HARMONIC, harmonics


def tested_sources(
    grid: Grid, problem: ArrayProblem, spectrum: Tensor, most: int, layer: Layer
) -> tuple[Tensor, Tensor]:
    """The sines ``(B, most)`` of the sources, heaviest first, and the slots in use.

    The beamformer has one smooth peak for each source that it resolves, so its valleys part two
    sources that share a run of rows.
    """
    linear, _ = problem.linearised()
    covariance, snapshots = linear @ linear.mH, linear.shape[2]
    mass = spectrum.square() * grid.cell_weights(spectrum)
    sines, mass = grid.lobes(mass, most, outline=root(grid.quadratic(covariance)))
    valid = standing_out(grid, covariance, snapshots, sines.detach(), mass > 0, layer)
    if active(layer.add_level):
        faint, is_there = overlooked(grid, covariance, sines.detach(), valid, layer)
        sines, valid = torch.cat([sines, faint], 1), torch.cat([valid, is_there], 1)
        valid = standing_out(grid, covariance, snapshots, sines.detach(), valid, layer)
    valid = valid & ~harmonics(problem.y, *basis(grid.array, sines.detach(), valid))
    order = (~valid).to(torch.int8).argsort(dim=1, stable=True)[:, :most]
    return sines.gather(1, order), valid.gather(1, order)


def standing_out(
    grid: Grid, covariance: Tensor, snapshots: int, sines: Tensor, valid: Tensor, layer: Layer
) -> Tensor:
    """``(B, K)``: the heaviest lobe, and those that explain more than noise beside the others.

    A sidelobe fails, since its own source already explains it.
    """
    own, left, _, _ = explained(grid.array, covariance, sines, valid)
    noise = trace(left) / (grid.array.sensors - valid.sum(1, keepdim=True)).clamp_min(1)
    peak = noise * (1 + noise_excess(layer.keep_level, snapshots))
    needed = peak + layer.faintest * own.amax(1, keepdim=True)
    heaviest = torch.arange(sines.shape[1], device=sines.device) == 0
    return valid & ((own > needed) | heaviest)


def overlooked(
    grid: Grid, covariance: Tensor, sines: Tensor, valid: Tensor, layer: Layer
) -> tuple[Tensor, Tensor]:
    """The sine ``(B, 1)`` of the highest peak that the sources leave, and whether it is a source.

    Their lobes raise the paper's μ and σ, which can hide a faint source. So its rule is applied
    once more, without them.
    """
    own, left, _, _ = explained(grid.array, covariance, sines, valid)
    beam = root(grid.quadratic(left))
    (mean, spread), (height, where) = mad_rule(beam), beam.max(1, keepdim=True)
    is_high = height > mean + layer.add_level * spread
    is_strong = height.square() / grid.array.sensors > HARMONIC * own.amax(1, keepdim=True)
    return grid.between_points(beam, where), is_high & is_strong & valid.any(1, keepdim=True)
