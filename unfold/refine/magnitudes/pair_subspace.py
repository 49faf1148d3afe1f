"""Angles from magnitudes without a random start.

Each snapshot of ``Y²``, less its mean over the sensors, lies in the span of the real and imaginary
parts of ``a(θk) ⊙ conj(a(θl))`` over pairs of sources. For K sources that span has rank K(K - 1),
and the data's leading singular vectors estimate it. As in MUSIC, the right angles are those whose
pairs all lie inside.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import gather_rows
from unfold.numerics import peaks
from unfold.numerics.schur import stack_parts
from unfold.numerics.subspaces import leading_vectors
from unfold.numerics.thresholds import power
from unfold.numerics.tracing import table
from unfold.physics.arrays import DualULA
from unfold.refine.gauss_newton import Dense, Model, Step, take_step
from unfold.refine.magnitudes.pair_scores import coarse_grid, pair_scores

# So many of the best pairs are grown into candidates.
PAIRS = 4
# The Gauss-Newton steps on each candidate, their damping, and their longest move in degrees.
POLISHING_STEPS, DAMPING, REACH = 5, 1e-3, 8.0
# Added to a pair's energy and to its misfit, so that two angles which merge count as no fit.
ENERGY_FLOOR = 1e-2


def most_sources(array: DualULA, snapshots: int) -> int:
    """The largest K whose rank K(K - 1) the data can show."""
    rank = min(snapshots, array.sensors - 3)
    return int((1 + (1 + 4 * max(rank, 0)) ** 0.5) / 2)


def pair_basis(y: Tensor, sources: int) -> Tensor:
    """``(B, M, rank)``: singular vectors of the centred squares, enough for so many ``sources``."""
    squares = y.square()
    return leading_vectors(squares - squares.mean(1, keepdim=True), max(sources * (sources - 1), 1))


def subspace_angles(array: DualULA, basis: Tensor, count: int) -> Tensor:
    """``(B, count)``: the ``count`` angles whose pairs best fit the span of ``basis``."""
    basis = basis[..., : count * (count - 1)]
    candidates = _candidates(array, basis, count)
    # One more vector, a constant one, removes the mean over the sensors.
    model = PairModel(array, span=pad(basis, (0, 1), value=array.sensors**-0.5))
    angles = candidates.flatten(0, 1)
    for _ in range(POLISHING_STEPS):
        angles = take_step(model, angles)
    best = model.cost(angles).view(len(basis), -1).argmin(1, keepdim=True)
    return gather_rows(angles.view_as(candidates), best)[:, 0].sort(1).values


def _candidates(array: DualULA, basis: Tensor, count: int) -> Tensor:
    """``(B, C, count)``: sets of angles on a coarse grid, grown greedily from the best pairs."""
    grid, scores = table(coarse_grid, array, like=basis), pair_scores(array, basis)
    best = (scores * (scores >= _highest_nearby(scores))).triu(1).flatten(1).topk(PAIRS).indices
    chosen = torch.stack([best // len(grid), best % len(grid)], 2)  # (B, candidates, sources)
    for known in range(2, count):
        fits = gather_rows(scores, chosen.flatten(1)).unflatten(1, (-1, known))
        # A newcomer must pair well with every source, so the worst pair counts most.
        joint = (fits.mean(2) + fits.amin(2)).flatten(0, 1)
        extra = peaks.largest_peaks(joint, 1)
        chosen = torch.cat([chosen, extra.view(len(scores), -1, 1)], 2)
    return grid[chosen]


def _highest_nearby(scores: Tensor) -> Tensor:
    """The maximum over each 3 x 3 patch. On a CPU, ``max_pool2d`` takes several times as long."""
    wide = pad(scores, (1, 1, 1, 1))
    rows = wide[:, :-2].maximum(wide[:, 1:-1]).maximum(wide[:, 2:])
    return rows[..., :-2].maximum(rows[..., 1:-1]).maximum(rows[..., 2:])


@dataclass
class PairModel(Model[Tensor]):
    """Least squares on what the pairs of some angles leave outside the data's span.

    The fit is a tensor ``(B C, K)`` of angles, with C candidates in turn for each problem.
    """

    array: DualULA
    span: Tensor  # (B, M, rank): orthonormal columns

    def equations(self, angles: Tensor) -> Dense:
        """Each pair turns forwards with its first angle and backwards with its second."""
        first, second, pairs = self._pairs(angles)
        slopes = self.array.phase_slopes(angles).mT
        identity = torch.eye(angles.shape[1], dtype=angles.dtype, device=angles.device)
        by_first, by_second = (
            self._projected(1j * slopes[:, member] * pairs)[:, None] * identity[:, member, None]
            for member in (first, second)
        )
        jacobian = (by_first - by_second).flatten(2)  # (B C, K, residuals)
        pull = -(jacobian @ self._projected(pairs).flatten(1)[..., None])[..., 0]
        return Dense(jacobian @ jacobian.mT, pull, DAMPING)

    def limited(self, angles: Tensor, step: Step) -> Step:
        """Shortening the whole step keeps it on the narrow ridge of equal differences."""
        return step.within(REACH)

    def moved(self, angles: Tensor, step: Step) -> Tensor:
        """Angles stay in the field of view."""
        return (angles + step.shared).clamp(*self.array.field_of_view)

    def cost(self, angles: Tensor) -> Tensor:
        """The share of each pair's energy that lies outside the span, added over the pairs."""
        _, _, pairs = self._pairs(angles)
        energy = power(pairs - pairs.mean(2, keepdim=True)).sum(2)
        outside = self._projected(pairs).square().sum(2)
        return ((outside + ENERGY_FLOOR) / (energy + ENERGY_FLOOR)).sum(1)

    def _pairs(self, angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The indices k and l of every pair, and ``a(θk) ⊙ conj(a(θl))`` as ``(B C, pairs, M)``."""
        count = angles.shape[1]
        first, second = torch.triu_indices(count, count, 1, device=angles.device)
        steering = self.array.steering(angles).mT
        return first, second, steering[:, first] * steering[:, second].conj()

    def _projected(self, values: Tensor) -> Tensor:
        """The part of complex ``(B C, pairs, M)`` outside the span, as ``(B C, pairs, 2 M)``."""
        parts = stack_parts(values).reshape(len(self.span), -1, self.array.sensors)
        return parts.baddbmm(parts @ self.span, self.span.mT, alpha=-1).view(*values.shape[:2], -1)
