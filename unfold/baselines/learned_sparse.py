"""Learned rivals for sparse recovery. Each is a plain module, and belongs to one matrix."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, normalize

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics.probit import hazard


class Weights(nn.Module):
    """Weights that are stored at unit RMS, so that one learning rate suits a whole model."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.unit = float(start.square().mean().sqrt()) or 1.0
        self.stored = nn.Parameter(start / self.unit)

    def forward(self) -> Tensor:
        """Their values."""
        return self.unit * self.stored


class ForOneMatrix(nn.Module):
    """Checks the inputs, and turns a subclass's ``estimate`` into the fields of a result."""

    first_column: Tensor

    def __init__(self, matrix: Tensor, layers: int) -> None:
        super().__init__()
        if matrix.ndim != 2:
            raise self._other_matrix()
        self.layers = checks.count("layers", layers)
        self.register_buffer("first_column", matrix[:, 0].clone())

    def forward(
        self,
        y: checks.Data,
        matrix: Tensor | None = None,
        sparsity: int | None = None,
        history: bool = False,
    ) -> dict[str, Any]:
        """``x`` at unit norm, for signs ``(..., M)``, and with ``history`` that of each layer.

        ``matrix`` is only checked. Outside training, all but the ``sparsity`` largest entries
        are dropped, since the solvers that this competes with are told that number too.
        """
        known = self.first_column
        y = checks.signs(y, known.device, iq=False).to(known.dtype)
        checks.batch_shape("y", y, measurements=len(known))
        if matrix is not None:
            column = checks.real("matrix", matrix, known.device)[..., 0]
            if column.shape != known.shape or cosine_similarity(column, known, dim=0) < 0.7:
                raise self._other_matrix()
        result = self._read_out(self.estimate(y), sparsity)
        if history:
            depths = range(1, self.layers + 1)
            result["history"] = [self._read_out(self.estimate(y, n), sparsity) for n in depths]
        return result

    def _read_out(self, x: Tensor, sparsity: int | None) -> dict[str, Any]:
        if sparsity and not self.training:
            largest = x.abs().topk(sparsity).indices
            x = torch.zeros_like(x).scatter(-1, largest, x.gather(-1, largest))
        return {"x": normalize(x, dim=-1)}

    def estimate(self, y: Tensor, layers: int | None = None) -> Tensor:
        """The vector at any scale, after all layers or the first ``layers``."""
        raise NotImplementedError

    def _other_matrix(self) -> InputError:
        return InputError(
            f"{type(self).__name__} learns one matrix (M, N) and serves no other; "
            "give the scene a matrix_seed, and build the model with that scene's matrix"
        )


class LISTA(ForOneMatrix):
    """Learned ISTA on the signs: ``x ← soft(W y + S x, θ)``, with W, S and θ learned.

    K. Gregor and Y. LeCun, "Learning fast approximations of sparse coding", Proc. ICML, 2010,
    pp. 399-406. It starts as ISTA for ``y ≈ A x``. Each layer has its own threshold for each entry.

    Args:
        matrix: ``(M, N)``.
        layers: The depth.
        tied: All layers share W and S, as in the paper. Otherwise each has its own.
    """

    def __init__(self, matrix: checks.Data, layers: int = 8, tied: bool = True) -> None:
        matrix = checks.finite("matrix", checks.real("matrix", matrix)).detach()
        super().__init__(matrix, layers)
        unit, copies = matrix / torch.linalg.matrix_norm(matrix, 2), 1 if tied else layers
        identity = torch.eye(unit.shape[1], device=unit.device)
        self.filters = Weights(unit.repeat(copies, 1, 1))
        self.inhibitions = Weights((identity - unit.T @ unit).repeat(copies, 1, 1))
        # The correlation of a column with signs that have nothing to do with it.
        chance = unit.norm(dim=0) / len(unit) ** 0.5
        self.log_thresholds = nn.Parameter(chance.clamp_min(1e-9).log().repeat(layers, 1))

    def estimate(self, y: Tensor, layers: int | None = None) -> Tensor:
        """Run the layers from zero."""
        drives = [y @ weights / y.shape[-1] ** 0.5 for weights in self.filters()]
        x, inhibitions = torch.zeros_like(drives[0]), self.inhibitions()
        for index, threshold in enumerate(self.log_thresholds[:layers].exp()):
            own = index % len(drives)
            field = drives[own] + x @ inhibitions[own]
            x = field.sign() * (field.abs() - threshold).relu()
        return x


class LoRDNet(ForOneMatrix):
    """Gradient steps on the one-bit likelihood: ``x ← x + G Hᵀ (y φ/Φ(y H x))``.

    S. Khobahi, N. Shlezinger, M. Soltanalian and Y. C. Eldar, "LoRD-Net: Unfolded deep detection
    network with low-resolution receivers", IEEE Trans. Signal Process., vol. 69, 2021,
    pp. 5651-5664. H is learned for all layers, and a preconditioner ``G = W Wᵀ`` for each.

    The paper detects symbols without knowing the matrix, and trains H before G. Here H starts at
    the matrix, the two are trained together, and the last projection is onto sparse vectors.

    Args:
        matrix: ``(M, N)``.
        layers: The depth.
        diagonal: G is diagonal, as in the paper's experiments. Otherwise it is full.
    """

    def __init__(self, matrix: checks.Data, layers: int = 8, diagonal: bool = True) -> None:
        matrix = checks.finite("matrix", checks.real("matrix", matrix)).detach()
        super().__init__(matrix, layers)
        # At unit norm the likelihood's curvature is below one, so a step of one is safe.
        self.surrogate = Weights(matrix / torch.linalg.matrix_norm(matrix, 2))
        ones = matrix.new_ones(layers, matrix.shape[1])
        self.factors = Weights(ones if diagonal else ones.diag_embed())

    def estimate(self, y: Tensor, layers: int | None = None) -> Tensor:
        """Run the layers from zero."""
        surrogate = self.surrogate()
        x = y.new_zeros(*y.shape[:-1], surrogate.shape[1])
        for factor in self.factors()[:layers]:
            ascent = (y * hazard(y * (x @ surrogate.T))) @ surrogate
            x = x + (ascent * factor**2 if factor.ndim == 1 else ascent @ factor @ factor.T)
        return x
