"""The first stage of RoS with ``A`` at unit norm, so that its steps move the iterate."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfold.core.constants import Layer, active
from unfold.numerics.thresholds import Number, inner, ratio, root, scaled
from unfold.numerics.tracing import widest
from unfold.physics.grid import Grid
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.ros.paper import Algorithm, State, mad_rule


class Rescaled(Algorithm):
    """The paper's step, with one gain for the threshold and only the rows that can matter."""

    def start(self, grid: Grid, problem: ArrayProblem, zeta: float) -> State:
        """The beamformer of the signs' linear part, on the rows above ``μ + zeta σ``."""
        y, gain = problem.linearised()
        beam = grid.beam(y)
        mean, spread = mad_rule(beam)
        candidates = beam > mean + zeta * spread
        rows = beam.topk(widest(candidates), sorted=False).indices.sort(1).values
        atoms = scaled(grid.atoms(y)[rows], candidates.gather(1, rows)[..., None].to(beam.dtype))
        analysis = atoms.conj().resolve_conj()
        synthesis = scaled(atoms, grid.cell_weights(y)[rows][..., None]).mT
        x = analysis @ y
        return State(rows, analysis, synthesis, x, gain, torch.zeros_like(y), mean, spread, x)

    def field(self, problem: ArrayProblem, state: State) -> Tensor:
        """``A X + gain · T``."""
        return state.synthesis @ state.x - scaled(problem.threshold, state.gain)

    def rate(self, layer: Layer) -> Number:
        """The paper's factor over the gradient's Lipschitz constant, ``2 c²``."""
        return layer.step / layer.slope

    def gain_gradient(self, threshold: Tensor, downhill: Tensor) -> Tensor:
        """For one gain, with ``T`` at unit norm like ``A``."""
        return ratio(inner(threshold, downhill), inner(threshold, threshold))

    def noise_floor(self, state: State, norms: Tensor, layer: Layer) -> tuple[Tensor, Tensor]:
        """μ and σ stay those of the start, since zeroed rows would collapse them."""
        return state.mean, state.spread

    def level(self, grid: Grid, state: State, norms: Tensor, tau: Tensor, layer: Layer) -> Tensor:
        """The noise sets ``√τ``, but a strong source's sidelobes rise with the source."""
        if not active(layer.sidelobe):
            return tau
        around = root(grid.neighbourhood(state.rows, norms.square()))
        return torch.hypot(tau, layer.sidelobe * around)

    def sources(self, grid: Grid, spectrum: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """A source at the centroid of each of the ``most`` heaviest lobes, and the slots in use.

        Neighbouring columns are nearly equal, so a lobe's maximum drifts to its edge while its
        centroid stays on the source.
        """
        centroids, mass = grid.lobes(spectrum.square() * grid.cell_weights(spectrum), most)
        return centroids, mass > 0


@dataclass(frozen=True)
class ByModule:
    """(37b) by a user's module, which sees the row norms as a spectrum on the whole grid."""

    thresholding: nn.Module

    def __call__(
        self, grid: Grid, state: State, norms: Tensor, level: Tensor, layer: Layer
    ) -> Tensor:
        blank = norms.new_zeros(len(norms), grid.size)
        levels = (blank + level.amin(1, keepdim=True)).scatter(
            1, state.rows, level.expand_as(norms)
        )
        shrunk = self.thresholding(blank.scatter(1, state.rows, norms), levels)
        return ratio(shrunk.gather(1, state.rows), norms)
