"""The first stage of classical RoS: the paper's, with ``A`` at unit norm so that it moves.

It has one gain for the threshold, and computes only the rows that can matter.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.thresholds import inner, ratio, row_norms
from unfold.numerics.tracing import widest
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions.tanh_fit import Rounds, ctanh, descent
from unfold.solvers.ros.paper import Keep, State, mad_rule


def start(grid: Grid, problem: ArrayProblem, zeta: float) -> State:
    """The beamformer of the signs' linear part, on the rows above ``μ + zeta σ``."""
    y, gain = problem.linearised()
    beam = grid.beam(y)
    mean, spread = mad_rule(beam)
    candidates = beam > mean + zeta * spread
    rows = beam.topk(widest(candidates), sorted=False).indices.sort(1).values
    atoms = grid.atoms(y)[rows] * candidates.gather(1, rows)[..., None].to(beam.dtype)
    analysis = atoms.conj().resolve_conj()
    synthesis = (atoms * grid.cell_weights(y)[rows][..., None]).mT
    x = analysis @ y
    return State(rows, analysis, synthesis, x, gain, torch.zeros_like(y), mean, spread, x)


def field(problem: ArrayProblem, state: State) -> Tensor:
    """``A X + gain · T``."""
    return state.synthesis @ state.x - problem.threshold * state.gain


def step(problem: ArrayProblem, state: State, layer: Layer, rounds: Rounds, keep: Keep) -> State:
    """The paper's step. μ and σ stay those of the start, since zeroed rows would collapse them."""
    threshold, fit = problem.threshold, ctanh(layer.slope * field(problem, state))
    misfit = problem.y - fit
    outliers = rounds.outliers(misfit, state.outliers, layer)  # (42), (43)
    # The paper's 2 η c, over the gradient's Lipschitz constant 2 c².
    downhill = layer.step / layer.slope * descent(misfit - outliers, fit)  # (38)
    moved = torch.baddbmm(state.x, state.analysis, downhill)  # (37a)
    gain = state.gain - ratio(inner(threshold, downhill), inner(threshold, threshold))  # (37c)
    kept = keep(row_norms(moved), state.mean + layer.zeta * state.spread)
    x = moved * kept[..., None]  # (37b)
    round_start = state.x if rounds.starts_round(layer.index) else state.round_start
    return replace(state, x=x, gain=gain, outliers=outliers, round_start=round_start)


def sources(grid: Grid, spectrum: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """A source at the centroid of each of the ``most`` heaviest lobes, and the slots in use.

    Neighbouring columns are nearly equal, so a lobe's maximum drifts to its edge while its centroid
    stays on the source.
    """
    centroids, mass = grid.lobes(spectrum.square() * grid.cell_weights(spectrum), most)
    return centroids, mass > 0
