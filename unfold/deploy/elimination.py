"""Linear systems and Cholesky factors, which ONNX lacks, each as one loop over the columns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.deploy.graph import repeated
from unfold.deploy.pairs import Pair, as_pair_matrix, as_real_matrix, each_part


def _gauss_jordan(k: Tensor, system: Tensor) -> Tensor:
    """Clear column ``k`` of ``[A B]``, which ends as ``[I A⁻¹B]``."""
    rows, at = torch.arange(system.shape[-2])[:, None], k[None]
    column = system.index_select(-1, at)
    best = (column.abs() * (rows >= k)).argmax(-2, keepdim=True)
    # Adding the row with the largest entry, with the right sign, pivots as well as a swap.
    signs = torch.where(column * column.index_select(-2, at) < 0, -1, 1)
    row = ((rows == k) + signs * (rows == best)).to(system.dtype).mT @ system
    row = row / row.index_select(-1, at)
    return torch.where(rows == k, row, system - column * row)


def _cholesky_column(k: Tensor, work: Tensor) -> Tensor:
    """The factor's columns take the place of the matrix's, one by one."""
    places, column = torch.arange(work.shape[-1]), work.index_select(-1, k[None])
    column = column * (places[:, None] >= k) / column.index_select(-2, k[None]).sqrt()
    return torch.where(places == k, column, work - column * column.mT)


def _solve(a: Any, b: Any) -> Any:
    if isinstance(a, Pair):
        return as_pair_matrix(_solve(as_real_matrix(a), as_real_matrix(b)))
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    system = torch.cat([a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)], -1)
    return repeated(_gauss_jordan, a.shape[-1], system)[..., a.shape[-1] :]


def _transposed(a: Any) -> Any:
    return each_part(lambda x: x.mT, a)


def _either_side(a: Any, b: Any, left: bool = True, **_: Any) -> Any:
    if not left:
        return _transposed(_solve(_transposed(a), _transposed(b)))
    if b.real.ndim > 1 and b.real.shape != a.real.shape[:-1]:
        return _solve(a, b)
    return each_part(lambda x: x[..., 0], _solve(a, each_part(lambda x: x[..., None], b)))


def _triangular(a: Tensor, b: Tensor, upper: bool, left: bool = True) -> Tensor:
    return _either_side(a.triu() if upper else a.tril(), b, left)


def _inverse(a: Any) -> Any:
    if isinstance(a, Pair):
        return as_pair_matrix(_inverse(as_real_matrix(a)))
    return _solve(a, torch.eye(a.shape[-1], dtype=a.dtype))


def _cholesky(a: Any, upper: bool = False, **_: Any) -> Any:
    blocks = as_real_matrix(a) if isinstance(a, Pair) else a
    blocks = repeated(_cholesky_column, blocks.shape[-1], blocks)
    blocks = blocks.mT if upper else blocks
    return as_pair_matrix(blocks) if isinstance(a, Pair) else blocks


def _with_status(function: Callable[..., Any], outputs: int) -> Callable[..., Any]:
    """LAPACK's last output says that all went well. Here a singular matrix gives NaN instead."""

    def call(a: Any, *args: Any, **kwargs: Any) -> list[Any]:
        status = torch.zeros(a.real.shape[:-2], dtype=torch.int32)
        return [function(a, *args, **kwargs), *[status] * (outputs - 1)]

    return call


RULES: dict[str, Callable[..., Any]] = {
    "linalg_inv_ex": _with_status(lambda a, **_: _inverse(a), 2),
    "linalg_cholesky_ex": _with_status(_cholesky, 2),
    "_linalg_solve_ex": _with_status(_either_side, 4),
    "linalg_solve_triangular": _triangular,
    "_linalg_check_errors": lambda *_, **__: None,
}
