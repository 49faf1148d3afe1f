"""Sparse vectors measured through a Gaussian matrix, one bit at a time."""

from dataclasses import dataclass

import numpy as np
import torch

from unfold.errors import InputError
from unfold.scenes.base import Batch, Scene, Span, bounds, single, uniform, whole


@dataclass
class SparseScene(Scene):
    """The defaults are those of the ROCS paper.

    Attributes:
        measurements: M.
        unknowns: N.
        sparsity: The number of non-zeros; a span is drawn once per batch.
        flips: The share of signs that are flipped.
        shared_matrix: One matrix for the batch, instead of one for each problem.
    """

    measurements: int = 1000
    unknowns: int = 2000
    sparsity: Span = 5
    flips: Span = 0.1
    shared_matrix: bool = False

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Inputs ``y`` and ``matrix``; truth ``x`` and ``flips``."""
        if bounds(self.flips)[0] < 0 or bounds(self.flips)[1] > 0.5:
            raise InputError(f"flips is a share between 0 and 0.5, got {self.flips}")
        sparsity = int(whole(self.sparsity, (), rng))
        if not 0 < sparsity <= self.unknowns:
            raise InputError(f"sparsity must lie between 1 and {self.unknowns}, got {sparsity}")
        x = np.zeros((size, self.unknowns), np.float32)
        x[:, :sparsity] = rng.standard_normal((size, sparsity))
        x = rng.permuted(x / np.linalg.norm(x, axis=1, keepdims=True), axis=1)
        shape = (self.measurements, self.unknowns)
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        matrix = torch.randn(shape if self.shared_matrix else (size, *shape), generator=generator)
        flipped = np.round(uniform(self.flips, (size, 1), rng) * self.measurements)
        flips = rng.permuted(np.arange(self.measurements) < flipped, axis=1)
        positive = (torch.from_numpy(x)[:, None] @ matrix.mT)[:, 0].numpy() >= 0
        y = np.where(positive ^ flips, 1.0, -1.0)
        return Batch(
            single(y=y) | {"matrix": matrix}, single(x=x, flips=flips), {"sparsity": sparsity}
        )
