"""The input and the result that sparse recovery shares."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import embedding, normalize

from unfold.core import checks
from unfold.core.batching import gather_rows, select
from unfold.core.result import Result, result_type
from unfold.errors import InputError
from unfold.numerics.thresholds import Number, ratio
from unfold.physics.quantizers import intervals

# Rows or columns are given equal lengths if the longest is over this many times the shortest.
UNEQUAL = 1.3
# For Gaussian vectors of M entries, the logarithms of the lengths span up to this over √M.
SPAN_BY_CHANCE = 6
# Columns are centred if their means hold this share of the power, and this over M by chance.
COMMON_SHARE, MEAN_BY_CHANCE = 0.02, 3
# The share of signs that a good fit has to explain lies within these limits.
LEAST_EXPLAINED = (0.7, 0.9)


@result_type
class SparseResult(Result):
    """A recovered sparse vector.

    Attributes:
        x: ``(..., N)``, of unit norm since signs carry no scale.
        flips: ``(..., M)``, True where the measured sign is judged wrong.
        explained: ``(...)``, the share of the signs that agree with those of ``A x``.
        poor_fit: ``(...)``, True where that share is little more than a sparse vector fitted to
            random signs would reach. The sparsity or the matrix is then probably wrong. It is also
            True where the signs are too few, or too alike, to fix ``x``, and after refinement where
            the matrix cannot fix it.
        norm: ``(...)``, after refinement on more than one bit: the vector's length, in the unit of
            the converter's edges.
    """

    finite_fields: ClassVar = ("x",)

    x: Tensor
    flips: Tensor
    explained: Tensor | None = None
    poor_fit: Tensor | None = None
    norm: Tensor | None = field(default=None, kw_only=True)


@dataclass
class SparseProblem:
    """Signs of ``A x``, with the two products every solver needs.

    With more than one bit, ``y ⊙ A x`` also lies between the ``ends``, for the matrix as given.
    """

    y: Tensor  # (B, M)
    columns: Tensor  # (1 or B, N, M): the matrix, transposed
    scale: Tensor  # (1 or B, 1): A is the matrix over this
    row_lengths: Tensor  # (1 or B, M): each row of A is divided by its own as well
    lengths: Tensor | None = None  # (1 or B, N): and so is each column
    centred: Tensor | None = None  # (1 or B, 1): whether gradients leave out the columns' means
    whitening: Tensor | None = None  # (1 or B, N, N), for a learned back-projection
    ends: Tensor | None = None  # (B, 2, M)
    levels: Tensor | None = None  # (B, M): how many each measurement's converter has

    def measure(self, support: Tensor, values: Tensor) -> Tensor:
        """``A x`` as ``(B, M)``, from the ``(B, S)`` non-zeros alone."""
        values = self.in_given_units(support, values)
        if support.shape[1] > self.columns.shape[1] // 8:
            return _times(self.columns.mT, self.dense(support, values)) / self._row_units
        return (values[..., None] * self._stored(support)).sum(1) / self._row_units

    def picked(self, support: Tensor) -> Tensor:
        """``(B, S, M)``: these columns of ``A``."""
        units = self.in_given_units(support, torch.ones_like(support, dtype=self.y.dtype))
        return self._stored(support) * units[..., None] / self._row_units[:, None]

    def unit_columns(self) -> Tensor:
        """``(1 or B, N, M)``: the columns of ``A``, each of length one or zero."""
        columns = self.columns / self.row_lengths[:, None]
        return normalize(columns, dim=2, eps=torch.finfo(columns.dtype).tiny)

    @property
    def _row_units(self) -> Tensor:
        return self.scale * self.row_lengths

    def _stored(self, support: Tensor) -> Tensor:
        shared = self.columns.shape[0] == 1
        return embedding(support, self.columns[0]) if shared else gather_rows(self.columns, support)

    def of(self, rows: Tensor) -> "SparseProblem":
        """The problems at the ascending ``rows``. No matrix is copied if those are all of them."""
        return self if len(rows) == len(self.y) else select(self, rows)

    def correlate(self, residual: Tensor) -> Tensor:
        """``Aᵀ residual`` as ``(B, N)``, times ``whitening`` if there is one."""
        if self.centred is not None:
            residual = residual - self.centred * residual.mean(1, keepdim=True)
        gradient = _times(self.columns, residual / self._row_units)
        if self.lengths is not None:
            gradient = gradient / self.lengths
        return gradient if self.whitening is None else _times(self.whitening, gradient)

    def in_given_units(self, support: Tensor, values: Tensor) -> Tensor:
        """The non-zeros of ``x`` for the matrix as it was given."""
        return values if self.lengths is None else values / gather_rows(self.lengths, support)

    def conditioned(self) -> "SparseProblem":
        """As like a Gaussian matrix as it can be made without changing what the signs say."""
        return self._with_equal_rows()._with_equal_columns()._centred()

    def _with_equal_rows(self) -> "SparseProblem":
        """A row's length changes no sign, but a long row would outvote the rest."""
        norms = torch.linalg.vector_norm(self.columns, dim=1)
        return replace(self, row_lengths=self._equalising(norms, self.columns.shape[1]))

    def _with_equal_columns(self) -> "SparseProblem":
        """The iteration would take a long column for a large entry."""
        norms = torch.linalg.vector_norm(self.columns, dim=2)
        # Where a few long rows make up a column's length, it varies more by chance.
        shares = normalize(self.row_lengths.square(), p=1)
        return replace(self, lengths=self._equalising(norms, 1 / shares.square().sum(1, True)))

    def _equalising(self, norms: Tensor, entries: Number) -> Tensor:
        """What to divide vectors of these ``norms`` by: ones, unless they differ beyond chance."""
        longest = norms.amax(1, keepdim=True)
        usual = self.scale * math.sqrt(self.columns[0].numel() / norms.shape[1])
        norms = torch.where(norms > 0, norms, longest)
        span = (longest / norms.amin(1, keepdim=True)).log()
        unequal = (span > math.log(UNEQUAL)) & (span > SPAN_BY_CHANCE / entries**0.5)
        return torch.where(unequal, ratio(norms, usual), 1)

    def _centred(self) -> "SparseProblem":
        """What all rows have in common, as in a 0/1 mask, would swamp every gradient.

        So gradients use the columns less their means, and the scale becomes that of the rest.
        """
        means = self.correlate(torch.ones_like(self.y[: len(self.columns)])) / self.y.shape[1]
        share = means.square().mean(1, keepdim=True)
        centred = share > COMMON_SHARE + MEAN_BY_CHANCE / self.columns.shape[2]
        rest = torch.where(centred, (1 - share).clamp_min(1e-4).sqrt(), 1)
        return replace(self, scale=self.scale * rest, centred=centred)

    def at_unit_rms(self) -> "SparseProblem":
        """With columns that are equal once the rows are, and entries that have an RMS of one.

        A huge entry lengthens both its row and its column, and must not be divided out twice.
        """
        norms = torch.linalg.vector_norm(self.columns / self.row_lengths[:, None], dim=2)
        lengths = self._equalising(norms, self.y.shape[1])
        scale = ((norms / lengths).square().mean(1, keepdim=True) / self.y.shape[1]).sqrt()
        return replace(self, scale=scale, lengths=lengths)

    def whitened(self, ridge: float, correction: Tensor) -> "SparseProblem":
        """With gradients times ``(G + ridge I)⁻¹`` and then times ``I + correctionᵀ``.

        ``G`` is ``AᵀA / M``. The inverse is scaled so that it leaves G's trace as it is.
        """
        size, count = self.columns.shape[1:]
        gram = self.columns @ self.columns.mT / (count * self.scale[..., None] ** 2)
        identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
        inverse = torch.linalg.inv_ex(gram + ridge * identity).inverse
        inverse = inverse * size / (inverse * gram).sum((1, 2), keepdim=True)
        return replace(self, whitening=inverse + correction.T @ inverse)

    def dense(self, support: Tensor, values: Tensor) -> Tensor:
        """``x`` as ``(B, N)``."""
        return values.new_zeros(values.shape[0], self.columns.shape[1]).scatter_(1, support, values)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Each matrix times its vector. A shared matrix takes one product for the whole batch."""
    if len(matrix) == 1:
        return (matrix[0] @ vectors.T).T.contiguous()
    return (vectors[:, None] @ matrix.mT)[:, 0]


def sparse_problem(
    y: Any, matrix: Any, sparsity: int, device: torch.device, edges: Any = None
) -> tuple[SparseProblem, tuple[int, ...]]:
    """Check a call's input. Returns the problem, scaled to unit RMS entries, and the batch axes."""
    y = checks.signs(y, device, iq=False) if edges is None else checks.real("y", y, device)
    matrix = checks.real("matrix", matrix, device)
    shape = checks.batch_shape("y", y, measurements=None)
    checks.batch_shape("matrix", matrix, measurements=y.shape[-1], unknowns=None)
    if sparsity > min(matrix.shape[-2:]):
        raise InputError(f"sparsity {sparsity} is too high for a {tuple(matrix.shape[-2:])} matrix")
    dtype = torch.promote_types(y.dtype, matrix.dtype)
    matrix = checks.flatten("matrix", matrix.to(dtype), shape, 2)
    rms = root_mean_square(matrix)
    checks.require(checks.finite("matrix", rms) > 0, "matrix is all zeros, so y says nothing of x")
    # Columns are read at every step. Copying a shared matrix once makes each of them contiguous.
    columns = matrix.mT.contiguous() if len(matrix) == 1 else matrix.mT
    signs = y.to(dtype).reshape(-1, y.shape[-1])
    problem = SparseProblem(signs, columns, rms, torch.ones_like(signs[:1]))
    return problem if edges is None else _with_intervals(problem, y.to(dtype), edges), shape


def _with_intervals(problem: SparseProblem, y: Tensor, edges: Any) -> SparseProblem:
    signs, middle, near, widths = (part.reshape(problem.y.shape) for part in intervals(y, edges))
    checks.require(middle == 0, "the middle one of the edges must be zero, as it gives the signs")
    finite = torch.atleast_1d(checks.real("edges", edges, y.device)).isfinite().sum(-1)
    ends = torch.stack([near.abs(), near.abs() + widths], 1)
    return replace(problem, y=signs, ends=ends, levels=(finite + 1).expand_as(y).reshape_as(signs))


def sparse_result(
    problem: SparseProblem, support: Tensor, values: Tensor, margins: Tensor, flips: Tensor
) -> SparseResult:
    """The result for these non-zeros, whose ``margins`` ``(B, M)`` are ``y ⊙ A x``."""
    x = problem.dense(support, normalize(problem.in_given_units(support, values)))
    agree = torch.where(margins == 0, problem.y > 0, margins > 0)  # Zero counts as +1.
    explained = agree.to(margins.dtype).mean(1)
    unknowns, measurements = problem.columns.shape[1:]
    # Fitted to random signs, S entries out of N explain a share that grows like this.
    choices = support.shape[1] * math.log(2 * unknowns / support.shape[1])
    by_chance = 0.5 + 0.6 * math.sqrt(choices / measurements)
    low, high = LEAST_EXPLAINED
    # The commoner sign is explained by a constant, so only the rarer one tests the fit.
    rarer = (1 - problem.y.mean(1).abs()) / 2
    explains_few = 1 - explained >= 2 * rarer * (1 - min(max(by_chance, low), high))
    # Signs that are nearly all alike hold too few nats to choose among the supports.
    # A row that meets only one of the non-zeros says nothing of their sizes, and is not counted.
    met = (problem.picked(support) != 0).sum(1)
    telling = (met >= min(2, support.shape[1])).sum(1)
    nats = telling * (torch.special.entr(rarer) + torch.special.entr(1 - rarer))
    if problem.levels is not None:
        nats = nats * problem.levels.to(nats.dtype).log2().mean(1)
    return SparseResult(x, flips, explained, explains_few | (nats < 2 * choices))


def root_mean_square(matrix: Tensor) -> Tensor:
    """``(B, 1)``: the RMS entry of each matrix."""
    rows = torch.linalg.vector_norm(matrix, dim=2)
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True) / math.sqrt(matrix[0].numel())


def keep_largest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The projection (16): the support and the entries of the ``count`` largest magnitudes."""
    support = values.detach().abs().topk(count, sorted=False).indices
    return support, values.gather(1, support)
