"""The gradient and the Fisher information of the likelihood of directions.

Under its sites each snapshot is Gaussian, with the precision ``C⁻¹ = T - T W S Wᵀ T``. ``T`` holds
the sites' precisions and ``S`` is the posterior covariance of ``w``.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import concatenate
from unfold.numerics import probit, small
from unfold.numerics.thresholds import ratio, widened
from unfold.numerics.tracing import table
from unfold.refine.directions.levels import Widening
from unfold.refine.directions.parameters import Field, Layout, complexified, joined, owners
from unfold.refine.directions.problem import evenly_spread
from unfold.refine.directions.propagation import CERTAIN, Posterior


class Snapshots:
    """Some snapshots of a record, with their sites. Sums over them come in double precision.

    Args:
        field: At the parameters for which the sites were found.
        threshold: ``(B, Q, 2M)``.
        given: The posterior. Its ``precision`` is the diagonal of T.
        widening: For more than one bit. The threshold is then each sample's pivot.
    """

    def __init__(
        self, field: Field, threshold: Tensor, given: Posterior, widening: Widening | None = None
    ) -> None:
        self.field, self.threshold, self.given, self.widening = field, threshold, given, widening

    @classmethod
    def joined(cls, parts: Sequence["Snapshots"]) -> "Snapshots":
        """One record from its pieces."""
        threshold, given = concatenate([(each.threshold, each.given) for each in parts], axis=1)
        widenings = [each.widening for each in parts if each.widening]
        widening = Widening(*concatenate(widenings, axis=1)) if widenings else None
        return cls(parts[0].field, threshold, given, widening)

    def at_most(self, count: int) -> tuple["Snapshots", float]:
        """So many of them in double precision, and how many each stands for."""
        total = self.threshold.shape[1]
        if total <= count and self.threshold.dtype == torch.float64:
            return self, 1.0
        chosen = evenly_spread(count, total, self.threshold)
        widening = self.widening and Widening(*(each[:, chosen].double() for each in self.widening))
        threshold, given = self.threshold[:, chosen].double(), self.given.at(chosen)
        return Snapshots(self.field, threshold, given, widening), total / len(chosen)

    def by_gain(self) -> Tensor:
        """``(B, Q)``: each one's gradient in the gain."""
        slopes = -(self.given.residual * self.threshold).sum(2)
        return slopes if self.widening is None else slopes + self.widening.slope

    @cached_property
    def waveforms(self) -> Tensor:
        """``(B, Q, K)``: their posterior means."""
        return self.field.values.waveforms(self.given.mean)

    @cached_property
    def residual(self) -> Tensor:
        """``(B, Q, M)``, as complex numbers."""
        return torch.view_as_complex(self.given.residual.unflatten(2, (-1, 2)))

    @cached_property
    def regressors(self) -> Tensor:
        """``(B, Q, 2K + 2)``: the posterior mean of ``[w; 1]``, as real pairs."""
        return pad(pad(self.given.mean, (0, 1), value=1), (0, 1))

    @cached_property
    def absorbed(self) -> Tensor:
        """``(B, Q, 2K, 2M)``: a root of ``T W S Wᵀ T``, the precision that the waveforms take."""
        roots = small.root(self.given.covariance).mT.contiguous()
        whitened = torch.bmm(roots.flatten(1, 2), self.field.mixing.mT.to(roots.dtype))
        return whitened.unflatten(1, roots.shape[1:3]).mul_(self.given.precision[:, :, None])

    def total_precision(self) -> Tensor:
        """``(B, 2M, 2M)``: the sum of ``C⁻¹`` over the snapshots."""
        rows, diagonal = self.absorbed.flatten(1, 2), self.given.precision.sum(1).diag_embed()
        return torch.baddbmm(diagonal, rows.mT, rows, alpha=-1).double()

    @cached_property
    def filtered(self) -> Tensor:
        """``(B, 2M, 2K)``: the sum of ``C⁻¹ W = T W S`` over the snapshots."""
        covariance = self.given.covariance
        summed = torch.bmm(self.given.precision.mT, covariance.flatten(2))
        return (self.field.mixing[..., None] * summed.unflatten(2, covariance.shape[2:])).sum(2)

    def pull(self) -> Tensor:
        """``(B, M, K + 1)``: the gradient in the matrix that takes ``[w; 1]`` to the field."""
        by_entry = widened(torch.bmm(self.given.residual.mT, self.regressors))
        return complexified(by_entry - pad(self.filtered, (0, 2)))


def gradient(snapshots: Snapshots) -> Tensor:
    """``(B, P)``. It is exact once the sites have converged."""
    columns, rows = snapshots.field.derivatives
    by_parameter = (torch.bmm(columns, snapshots.pull().conj()) * rows).real.sum(2)
    by_parameter = snapshots.field.tied(by_parameter, 1)
    return torch.cat([by_parameter, snapshots.by_gain().sum(1, keepdim=True)], 1)


def information(snapshots: Snapshots) -> Tensor:
    """``(B, P, P)``: ``Σ Jᵀ C⁻¹ J`` for the field's Jacobian J, plus what its spread tells."""
    field, precision, threshold = snapshots.field, snapshots.given.precision, snapshots.threshold
    changes, own, pairs = field.changes, field.own_changes, snapshots.regressors

    # Jᵀ T J, through each sensor's weighted moments of the regressors.
    products = (pairs[..., None] * pairs[:, :, None]).flatten(2)
    moments = torch.bmm(precision.mT, products).unflatten(2, (pairs.shape[2], -1))
    weighted, by_gain = (changes.transpose(1, 2) @ moments).transpose(1, 2), precision * threshold
    crossed = field.along_changes(torch.cat([weighted, -by_gain.mT.bmm(pairs)[:, None]], 1))
    total = pad(field.placed(crossed, _own_rows(field, moments, crossed), 1), (0, 1))
    total[:, :-1, -1] = crossed[:, -1]
    total[:, -1, -1] = (by_gain * threshold).sum((1, 2))
    if snapshots.widening is not None:
        total[:, -1, -1] += snapshots.widening.curvature.sum(1)
    if not field.mixing.shape[2]:
        return total

    # Less what a change of each snapshot's waveforms could do as well.
    (columns, rows), absorbed = field.derivatives, snapshots.absorbed
    overlaps = torch.bmm(joined(absorbed).flatten(1, 2), columns.mH).unflatten(
        1, absorbed.shape[1:3]
    )
    mimicked = (overlaps * torch.bmm(joined(pairs), rows.mT).conj()[:, :, None]).real
    of_gain = -(absorbed @ threshold[..., None])
    mimicked = torch.cat([field.tied(mimicked, 3), of_gain], 3).flatten(1, 2)
    total.baddbmm_(mimicked.mT, mimicked, alpha=-1)

    # A change of W along its own columns alters the field's variance, which counts twice.
    of_own = field.of_owners(snapshots.filtered, 1).mT @ own[..., :-2]
    stretch = field.placed(snapshots.filtered.mT[:, None] @ changes[..., :-2], of_own, 1)
    stretch = (stretch + stretch.mT).flatten(2)
    total[:, :-1, :-1].add_(torch.bmm(stretch, stretch.mT), alpha=1 / (4 * precision.shape[1]))
    return total


def _own_rows(field: Field, moments: Tensor, crossed: Tensor) -> Tensor:
    """``(B, own, P - 1)`` of ``Jᵀ T J``, given its other rows. No two sensors share a term."""
    own = field.own_changes
    weighted = (own[..., None] * field.of_owners(moments, 1)).sum(3)
    among = weighted.flatten(2).bmm(own.flatten(2).mT)
    among *= table(_on_one_sensor, field.layout, like=among)
    return field.placed(crossed[:, :-1, field.layout.own].mT, among, 2)


def _on_one_sensor(layout: Layout) -> np.ndarray:
    return np.equal.outer(owners(layout), owners(layout))


def with_floor(curvature: Tensor, snapshots: Snapshots, floor: float) -> Tensor:
    """Add, in place, what the factor would be told if each ``w`` had ``floor`` more power.

    A source whose power has fallen to zero, or one that is coherent with another, would otherwise
    leave the factor without curvature. The same holds for the diffuse noise.
    """
    field, precision = snapshots.field, snapshots.total_precision()
    factor = field.layout.slices["factor"]
    blocks = [(factor, field.changes[:, factor])]
    if field.layout.diffuse:
        blocks.append((field.layout.slices["diffuse"], field.changes[:, -1:]))
    for at, changes in blocks:
        columns = changes[..., :-2].mT.contiguous()
        pulled = columns.flatten(1, 2).bmm(precision).view_as(columns)
        curvature[:, at, at].add_(pulled.flatten(2).bmm(columns.flatten(2).mT), alpha=floor)
    return curvature


def scatter(snapshots: Snapshots) -> Tensor:
    """``(B, P, P)``: the scatter of the snapshots' own gradients about their mean.

    It is the information that the signs really hold, but it takes many more snapshots than
    parameters to measure. :func:`information` needs few, and is too high in some directions.
    """
    given, field = snapshots.given, snapshots.field
    spread = (given.covariance.flatten(1, 2) @ field.mixing.mT).unflatten(
        1, given.covariance.shape[1:3]
    )
    by_entry = snapshots.regressors[..., None] * given.residual[:, :, None]
    by_entry[:, :, :-2].addcmul_(spread, given.precision[:, :, None], value=-1)
    by_gain = snapshots.by_gain()[..., None]
    scores = torch.cat([field.along_changes(by_entry.mT), by_gain], 2)
    scores -= scores.mean(1, keepdim=True)
    return scores.mT @ scores


def at_true_scale(curvature: Tensor, scaling: Tensor, snapshots: Snapshots) -> Tensor:
    """The information ``(B, P, P)``, corrected along ``scaling``, which scales the whole field.

    Sites make the noise level look as well known as unquantised samples would. Signs tell it only
    where they disagree with the field, so without this a fit creeps towards a high SNR.
    """
    given, widening = snapshots.given, snapshots.widening
    told = _told_of_scale(given) if widening is None else widening.of_scale.sum(1)
    along = (curvature @ scaling[..., None])[..., 0]
    assumed = (scaling * along).sum(1)
    # At a low SNR the predictions grow with the square of the scale, which tells up to twice
    # as much. This factor lies between that and a high SNR's.
    excess = ratio((assumed - 1.4 * told).clamp_min(0), assumed.square())
    return curvature - excess[:, None, None] * along[..., None] * along[:, None]


def _told_of_scale(given: Posterior) -> Tensor:
    """``(B,)``: the information of signs on a factor that scales the whole field."""
    spread = given.uncertainty + 1
    margins = (given.predicted * spread.rsqrt()).clamp_(-CERTAIN, CERTAIN)
    of_each = probit.moderate_hazard(torch.stack([margins, -margins])).prod(0)
    return ((given.precision > 0) * of_each * (margins / spread).square()).sum((1, 2))
