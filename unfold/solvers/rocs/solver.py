"""ROCS: robust one-bit compressed sensing (Li, Shi, Huang, So and So, 2024)."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from unfold.core import checks
from unfold.core.constants import Constant, Layer
from unfold.core.forms import Preset
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.numerics.thresholds import columns, root
from unfold.refine.sparse import refinement
from unfold.refine.sparse.problem import SparseProblem, SparseResult, sparse_problem, sparse_result
from unfold.solvers.directions import tanh_fit
from unfold.solvers.rocs import paper
from unfold.solvers.rocs.additions import ROCSForm
from unfold.solvers.rocs.paper import State

NETWORK = ROCSForm(
    inner_steps=1,
    outliers_first=True,
    scale="rms",
    gradient="mean",
    normalise=True,
    flagged="disagreements",
)
# Added to the columns' Gram matrix before it is inverted. Less lets the noise through.
RIDGE = 2.0


class ROCS(Solver[SparseProblem, State, SparseResult]):
    """Recover a sparse ``x`` from ``y = sign(A x)`` when some signs are flipped.

    Minimises (13), ``‖y - tanh(c A x) - n‖² + γ ‖n‖₀`` subject to ``‖x‖₀ ≤ S``, by projected
    gradient steps (15) in ``x`` and a hard threshold (20) in ``n``. It is a poor choice when the
    sparsity is unknown or the columns of ``A`` are strongly correlated.

    A ``thresholding`` module gets the stepped vector ``(B, N)`` and its S-th largest magnitude
    ``(B, 1)``. The S largest entries of what it returns are kept.

    Constants:
        step: η, the length of the gradient step.
        slope: c, the steepness of the tanh that stands in for the sign.
        epsilon: √γ, the misfit above which a sign counts as flipped.
        softness: The width of that threshold.
        floor: Entries below this many times the step's RMS are shrunk towards zero. A wrong
            entry then makes way for a small true one, which the projection alone rarely allows.
        sharpness: How abruptly that shrinkage sets in.

    Args:
        sparsity: S, the number of non-zeros.
        back_projection: N, to learn an ``N x N`` matrix that multiplies ``Aᵀ``. It undoes the
            correlation of one fixed matrix's columns, and serves that matrix only.
        refine: Maximise the signs' likelihood from the result, which suits any matrix.
        **options: See :class:`ROCSForm` and :class:`unfold.Solver`.
    """

    constants: ClassVar = {
        "step": Constant(1e-5, start=(2.2, 1.8)),
        "slope": Constant(1e4, start=(1.5, 40.0), zero=False),
        "epsilon": Constant(1.9, start=1.75, high=2.5, zero=False),
        "softness": Constant(0.0, start=0.3),
        "floor": Constant(0.0, start=4.5),
        "sharpness": Constant(6.0, start=6.0, needs="floor"),
    }
    presets: ClassVar = {
        "printed": Preset(ROCSForm(scale="given")),
        "classical": Preset(ROCSForm()),
        # At the paper's slope the gradient through the layers is noise, so it starts gently.
        "paper": Preset(ROCSForm(inner_steps=4), values={"step": 2e-4, "slope": 1e3}),
        "network": Preset(NETWORK, network=True),
    }
    statistic_names = ("disagreement", "agreement", "smallest entry", "signs per entry", "sparsity")
    default_iterations = 1000
    form: ROCSForm

    def __init__(
        self,
        sparsity: int,
        *,
        back_projection: int | None = None,
        refine: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.sparsity, self.refine = checks.count("sparsity", sparsity), refine
        self.algorithm = self.form.algorithm(self.thresholding)
        self.correction = None
        if back_projection is not None:
            size = checks.count("back_projection", back_projection)
            self.correction = nn.Parameter(torch.zeros(size, size))

    def forward(
        self, y: checks.Data, matrix: checks.Data, history: bool = False, *, edges: Any = None
    ) -> SparseResult:
        """Solve for signs ``(..., M)`` and a matrix ``(M, N)`` or ``(..., M, N)``.

        With the ``edges`` of a converter of more bits, ``y`` holds its levels ±1, ±3 and so on. The
        iteration uses their signs, and the refinement their intervals.
        """
        problem, shape = sparse_problem(y, matrix, self.sparsity, self.device, edges)
        if self.correction is not None:
            problem = self._back_projecting(self.form.scaled(problem), self.correction)
        elif self.form.scale == "given":
            problem = self.form.scaled(problem)
        else:
            problem = self.form.scaled(problem.conditioned())
        return self.solve(problem, shape, history)

    @staticmethod
    def _back_projecting(problem: SparseProblem, correction: Tensor) -> SparseProblem:
        if len(correction) != problem.columns.shape[1]:
            raise InputError(
                f"this model learned its back-projection for {len(correction)} unknowns, "
                f"and the matrix has {problem.columns.shape[1]}; pass the matrix it was trained on"
            )
        # The projection passes no gradient for its choice, so the matrix needs a good start.
        return problem.whitened(RIDGE, correction.to(problem.y.dtype) / len(correction))

    def footprint(self, problem: SparseProblem) -> int:
        """The columns of the support, and a few vectors."""
        unknowns, measurements = problem.columns.shape[1:]
        return problem.y.element_size() * (measurements * (3 * self.sparsity + 16) + 16 * unknowns)

    def init(self, problem: SparseProblem) -> State:
        """``x = Aᵀy / ‖Aᵀy‖``, and no outliers."""
        return self.algorithm.start(problem, self.sparsity)

    def step(self, problem: SparseProblem, state: State, layer: Layer) -> State:
        """One projected gradient step, with ``t = tanh(c A x)``.

        ```text
        n ← (y - t) where |y - t| > ε, else 0           (20), when a round starts
        x ← P_S(x + 2 η c Aᵀ((y - n - t) ⊙ (1 - t²)))   (15), (17)
        ```

        ``P_S`` keeps the S largest entries.
        """
        return self.algorithm.step(problem, state, layer, self.sparsity)

    def terminate(
        self, problem: SparseProblem, before: State, after: State, index: int
    ) -> Tensor | None:
        """The paper gives no rule; this is the one its authors use for RoS."""
        if not self.form.ends_round(index):
            return None
        return tanh_fit.settled(problem.dense(after.support, after.values), after.round_start)

    def postprocess(self, problem: SparseProblem, state: State) -> SparseResult:
        """Normalise ``x``, and flag the signs judged wrong."""
        margins = problem.y * problem.measure(state.support, state.values)
        if self.form.flagged == "outliers":
            flips = paper.flips(margins, self.layer(problem, state))
        else:
            flips = margins < 0
        return sparse_result(problem, state.support, state.values, margins, flips)

    def refined(self, problem: SparseProblem, result: SparseResult) -> SparseResult:
        """Every sign that then disagrees counts as flipped."""
        return refinement.refine(problem, result, self.sparsity)

    def objective(self, problem: SparseProblem, state: State, layer: Layer) -> Tensor:
        """(13) at the best ``n`` for this ``x``."""
        argument = layer.slope * problem.measure(state.support, state.values)
        return tanh_fit.capped_misfit(problem.y, argument, layer.epsilon)

    def statistics(self, problem: SparseProblem, state: State) -> Tensor:
        """How well the signs fit and how hard the problem is, each moved to lie around zero."""
        margin, count = problem.y * problem.measure(state.support, state.values), problem.y.shape[1]
        smallest = normalize(state.values).abs().amin(1) * math.sqrt(count)
        return columns(
            10 * (margin < 0).to(margin.dtype).mean(1) - 1.5,
            4 * margin.mean(1) / root(margin.square().mean(1)) - 2.5,
            (smallest + 0.3).log() - 1,
            math.log(count / self.sparsity / 100),
            math.log(self.sparsity / 5),
            like=margin,
        )
