"""Sparse vectors measured through a Gaussian matrix, one bit at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from unfold.core import checks
from unfold.errors import InputError
from unfold.physics.quantizers import quantize
from unfold.scenes.base import Batch, Scene, Span, bounds, single, uniform, whole
from unfold.scenes.frames import drawn_edges
from unfold.scenes.waveforms import TAIL

ENTRIES = ("gaussian", "equal", "heavy")


def _matrix(shape: tuple[int, ...], correlation: float, seed: int) -> torch.Tensor:
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32)
    for column in range(1, shape[-1]) if correlation else ():
        matrix[..., column] *= (1 - correlation**2) ** 0.5
        matrix[..., column] += correlation * matrix[..., column - 1]
    return matrix


# Drawing it again for every batch would take longer than a small network's training step.
_fixed_matrix = lru_cache(maxsize=2)(_matrix)


@dataclass
class SparseScene(Scene):
    """The defaults are those of the ROCS paper.

    Attributes:
        measurements: M.
        unknowns: N.
        sparsity: The number of non-zeros; a span is drawn once per batch.
        flips: The share of signs that are flipped.
        shared_matrix: One matrix for the batch, instead of one for each problem.
        correlation: Between neighbouring columns.
        matrix_seed: If given, every batch has the same matrix, as one user's rig does.
        snr: In dB, for Gaussian noise before the sign. None adds none.
        entries: The non-zeros are ``gaussian``, of ``equal`` size, or have ``heavy`` tails; or a
            list, to draw one for each batch.
        bits: Of the converter. Its step suits the samples' RMS, to within a third of an octave.
    """

    measurements: int = 1000
    unknowns: int = 2000
    sparsity: Span = 5
    flips: Span = 0.1
    shared_matrix: bool = False
    correlation: float = 0.0
    matrix_seed: int | None = None
    snr: Span | None = None
    entries: str | Sequence[str] = "gaussian"
    bits: int = 1

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Inputs ``y``, ``matrix`` and with more bits ``edges``; truth ``x`` and ``flips``."""
        if bounds(self.flips)[0] < 0 or bounds(self.flips)[1] > 0.5:
            raise InputError(f"flips is a share between 0 and 0.5, got {self.flips}")
        sparsity = int(whole(self.sparsity, (), rng))
        if not 0 < sparsity <= self.unknowns:
            raise InputError(f"sparsity must lie between 1 and {self.unknowns}, got {sparsity}")
        x = np.zeros((size, self.unknowns), np.float32)
        x[:, :sparsity] = self._non_zeros((size, sparsity), rng)
        x = rng.permuted(x / np.linalg.norm(x, axis=1, keepdims=True), axis=1)
        if not -1 < self.correlation < 1:
            raise InputError(f"correlation must lie within ±1, got {self.correlation}")
        shape: tuple[int, ...] = (self.measurements, self.unknowns)
        if self.matrix_seed is None:
            shape = shape if self.shared_matrix else (size, *shape)
            matrix = _matrix(shape, self.correlation, int(rng.integers(2**63)))
        else:
            matrix = _fixed_matrix(shape, self.correlation, self.matrix_seed).clone()
        flipped = np.round(uniform(self.flips, (size, 1), rng) * self.measurements)
        flips = rng.permuted(np.arange(self.measurements) < flipped, axis=1)
        analog = (torch.from_numpy(x)[:, None] @ matrix.mT)[:, 0].numpy()
        if self.snr is not None:
            noise_std = analog.std(1, keepdims=True) / 10 ** (
                uniform(self.snr, (size, 1), rng) / 20
            )
            analog = analog + noise_std * rng.standard_normal(analog.shape)
        edges = drawn_edges(self.bits, analog, rng)
        y = np.where(flips, -1, 1) * quantize(analog, edges=edges).numpy()
        inputs = single(y=y) | {"matrix": matrix} | ({} if edges is None else single(edges=edges))
        return Batch(inputs, single(x=x, flips=flips), {"sparsity": sparsity})

    def _non_zeros(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        kind = self.entries if isinstance(self.entries, str) else str(rng.choice(self.entries))
        if checks.choice("entries", kind, ENTRIES) == "heavy":
            return rng.standard_t(TAIL, shape)
        values = rng.standard_normal(shape)
        return np.sign(values) if kind == "equal" else values
