"""What ToyBar prepares before it iterates: the grid's operator, ρ and the starts."""

import math

import numpy as np
import torch
from torch import Tensor

from unfold.numerics.factored import Factored, real_row_basis
from unfold.numerics.subspaces import tail_energy
from unfold.numerics.thresholds import root
from unfold.numerics.tracing import table
from unfold.physics.arrays import DualULA
from unfold.refine.magnitudes import pair_subspace
from unfold.refine.magnitudes.waveforms import retrieve_waveforms

# The default ρ covers this many noise deviations, and at least this share of a source's gradient.
NOISE_MARGIN, SOURCE_SHARE = 1.6, 0.033
# The noise is measured on the last third of the singular values, if that is this many.
FEWEST_NOISE_VALUES = 3


def grid_angles(array: DualULA, step: float, like: Tensor) -> Tensor:
    """``(G,)``: the field of view in steps of about ``step`` degrees."""
    return table(DualULA.grid, array, step, like=like)


def grid_operator(array: DualULA, step: float, like: Tensor) -> tuple[Factored, Tensor]:
    """``Ã``, and ``λ_max(ÃᴴÃ)`` as ``(1, 1, 1)``.

    Magnitudes do not see a column's phase. Taken from the array's centre, the rows vary slowly
    with angle, and a few real functions span them to the working precision.
    """
    tolerance = 100 * torch.finfo(like.dtype).eps
    factors = (table(build, array, step, tolerance, like=like)[None] for build in (_left, _right))
    return Factored(*factors), table(_norm, array, step, like=like)


def default_rho(y: Tensor) -> Tensor:
    """ρ for unit-RMS data: above what noise adds to a row's gradient, and 3 % of a source's."""
    sensors, snapshots = y.shape[1:]
    scale = 2 * math.sqrt(sensors * snapshots)
    floor = SOURCE_SHARE * math.sqrt(sensors)
    # The squares have low rank, so their smallest singular values are noise of about 2 σ each.
    tail = min(sensors, snapshots) // 3
    if tail < FEWEST_NOISE_VALUES:
        return y.new_full((len(y), 1, 1), scale * floor)
    freedom = tail * (abs(sensors - snapshots) + tail)
    noise = root(tail_energy(y.square(), tail) / freedom) / 2
    return scale * (NOISE_MARGIN * noise).clamp_min(floor)[:, None, None]


def no_starts(array: DualULA, grid: Tensor, y: Tensor, most: int) -> list[Tensor]:
    """The paper takes no start from the data, so all are random."""
    return []


def subspace_starts(array: DualULA, grid: Tensor, y: Tensor, most: int) -> list[Tensor]:
    """Up to ``most`` starts ``(B, G, 1, P)`` that assume 2, 3, ... sources."""
    sources = min(pair_subspace.most_sources(array, y.shape[2]), most + 1)
    basis, starts = pair_subspace.pair_basis(y, sources), []
    for count in range(2, sources + 1):
        angles = pair_subspace.subspace_angles(array, basis, count)
        waveforms = retrieve_waveforms(array.centred_steering(angles), y)
        # Each source is shared between the two grid points beside it.
        shares = (1 - (grid[:, None] - angles[:, None]).abs() / (grid[1] - grid[0])).relu()
        starts.append((shares.to(waveforms.dtype) @ waveforms)[:, :, None])
    return starts


def random_starts(points: int, count: int, seed: int, y: Tensor) -> Tensor:
    """``(B, G, count, P)``, the same for every problem, with a field of about unit RMS."""
    return table(_noise, points, count, y.shape[2], seed, like=y).expand(len(y), -1, -1, -1)


def _atoms(array: DualULA, step: float) -> np.ndarray:
    return array.atoms(array.grid(step))


def _right(array: DualULA, step: float, tolerance: float) -> np.ndarray:
    return real_row_basis(_atoms(array, step), tolerance)


def _left(array: DualULA, step: float, tolerance: float) -> np.ndarray:
    return _atoms(array, step) @ _right(array, step, tolerance).T


def _norm(array: DualULA, step: float) -> np.ndarray:
    return np.full((1, 1, 1), np.linalg.norm(_atoms(array, step), 2) ** 2)


def _noise(points: int, count: int, snapshots: int, seed: int) -> np.ndarray:
    parts = np.random.default_rng(seed).standard_normal((2, points, count, snapshots))
    return (parts[0] + 1j * parts[1]) / np.sqrt(2 * points)
