"""The parts of ROCS that the paper lacks, and the form that chooses among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from unfold.core.constants import Layer, active
from unfold.core.forms import Usage
from unfold.numerics.thresholds import Number, root
from unfold.refine.sparse.problem import SparseProblem, keep_largest
from unfold.solvers.directions.tanh_fit import OUTLIER_CONSTANTS, Rounds
from unfold.solvers.rocs import paper

# The paper does not state the scale of A. Its c and η work best near this spectral norm.
CLASSICAL_NORM = 0.25
TINY = 1e-9


@dataclass(frozen=True)
class ROCSForm(Rounds):
    """The options of :class:`ROCS`, beside those of :class:`Rounds`.

    Attributes:
        scale: ``A`` is used as ``given``, at a ``spectral`` norm of 1/4, or at unit ``rms``. The
            last two also condition it: see :meth:`SparseProblem.conditioned`.
        gradient: The paper's ``sum`` over the measurements, or their ``mean`` without ``2 c``.
        normalise: Keep ``x`` sparse and at unit norm from the start and after every step.
        flagged: ``flips`` marks the misfits above ε (``outliers``), or all ``disagreements``.
    """

    scale: Literal["given", "spectral", "rms"] = "spectral"
    gradient: Literal["sum", "mean"] = "sum"
    normalise: bool = False
    flagged: Literal["outliers", "disagreements"] = "outliers"

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """The fading of small entries gives way to a user's module."""
        fading = () if has_module else ("floor", "sharpness")
        constants = ("step", "slope", *OUTLIER_CONSTANTS, *fading)
        return Usage(constants, unlearnable=self.unlearnable(layers))

    def algorithm(self, thresholding: nn.Module | None) -> paper.Algorithm:
        """The iteration with this form's parts."""
        project = project_and_fade if thresholding is None else ProjectionAfter(thresholding)
        return paper.Algorithm(
            rounds=self,
            start=sparse_start if self.normalise else paper.start,
            rate=paper.rate if self.gradient == "sum" else mean_rate,
            project=AtUnitNorm(project) if self.normalise else project,
        )

    def scaled(self, problem: SparseProblem) -> SparseProblem:
        """A problem that comes at unit RMS, at this form's ``scale``."""
        if self.scale == "given":
            return replace(problem, scale=torch.ones_like(problem.scale))
        if self.scale == "spectral":
            # RMS (√M + √N) is the spectral norm of a matrix of independent entries.
            norm = problem.scale * sum(map(math.sqrt, problem.columns.shape[1:]))
            return replace(problem, scale=norm / CLASSICAL_NORM)
        return problem


def sparse_start(problem: SparseProblem, sparsity: int) -> paper.State:
    """The S largest entries of ``Aᵀy``, at unit norm."""
    return paper.state_at(problem, *keep_largest(problem.correlate(problem.y), sparsity))


def mean_rate(layer: Layer, measurements: int) -> Number:
    """A step on the mean gradient, which keeps its meaning whatever the slope and the size."""
    return layer.step / measurements


def project_and_fade(
    x: Tensor, change: Tensor, sparsity: int, layer: Layer
) -> tuple[Tensor, Tensor]:
    """The paper's projection, after which entries below ``floor`` times the step's RMS fade."""
    support, values = paper.project(x, change, sparsity, layer)
    if not active(layer.floor):
        return support, values
    level = layer.floor * root(change.square().mean(1, keepdim=True))
    above_level = ((values.abs() + TINY) / (level + TINY)).log()
    return support, values * (layer.sharpness * above_level).sigmoid()


@dataclass(frozen=True)
class ProjectionAfter:
    """The paper's projection of what a user's module makes of the stepped vector."""

    thresholding: nn.Module

    def __call__(
        self, x: Tensor, change: Tensor, sparsity: int, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        moved = x + change
        level = moved.abs().topk(sparsity).values[:, -1:]  # δ_S of (16)
        return keep_largest(self.thresholding(moved, level), sparsity)


@dataclass(frozen=True)
class AtUnitNorm:
    """A projection whose result is normalised."""

    project: Callable[[Tensor, Tensor, int, Layer], tuple[Tensor, Tensor]]

    def __call__(
        self, x: Tensor, change: Tensor, sparsity: int, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        support, values = self.project(x, change, sparsity, layer)
        return support, normalize(values)
