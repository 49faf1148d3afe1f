"""The second grid of the paper's Section III-G, with closely spaced points around each source.

``centres`` ``(B, K)`` are the angles from the first grid, and ``valid`` marks the slots in use.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.numerics.devices import on_host
from unfold.numerics.factored import Factored
from unfold.numerics.thresholds import ratio, row_norms
from unfold.physics.arrays import DualULA
from unfold.solvers.toybar.paper import MagnitudeProblem, State

# As in Section IV: steps of 0.05°, which reach 1.5° to either side.
STEP, POINTS_PER_SIDE = 0.05, 30
POINTS = 2 * POINTS_PER_SIDE + 1
# Rows of the first solution within this many degrees of a source belong to it.
LOBE = 5


def around(
    array: DualULA, problem: MagnitudeProblem, centres: Tensor, valid: Tensor
) -> MagnitudeProblem:
    """The same problem on the second grid."""
    grid = centres[..., None] + _offsets(centres)
    used = valid.to(centres.dtype).repeat_interleave(POINTS, 1)
    atoms = array.centred_steering(grid.flatten(1)) * used[:, None]
    norm = on_host(torch.linalg.eigvalsh, atoms @ atoms.mH)[:, -1:, None].clamp_min(1)
    return replace(problem, atoms=Factored.plain(atoms), norm=norm)


def start(grid: Tensor, signals: Tensor, centres: Tensor, valid: Tensor) -> State:
    """Each lobe of ``signals`` ``(B, G, P)`` on the first ``grid``, spread over its new points."""
    lobes = ((grid - centres[..., None]).abs() < LOBE) & valid[..., None]
    shares = lobes.to(signals.dtype) @ signals / POINTS
    spread = shares.repeat_interleave(POINTS, 1)[:, :, None]
    return State(spread, spread.clone())


def centroids(state: State, centres: Tensor) -> Tensor:
    """``(B, K)``: the mean angle of each source's points, weighted by their row norms."""
    mass = row_norms(state.signals).view(*centres.shape, POINTS)
    return centres + ratio((mass * _offsets(centres)).sum(2), mass.sum(2))


def _offsets(like: Tensor) -> Tensor:
    return STEP * torch.arange(-POINTS_PER_SIDE, POINTS_PER_SIDE + 1, device=like.device)
