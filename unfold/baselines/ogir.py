"""One-bit OGIR: Feng, Huang, Li, He and Chen, IEEE Trans. Vehicular Technology 72 (2023)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfold.baselines.base import Baseline
from unfold.core import checks
from unfold.core.constants import Layer
from unfold.errors import InputError
from unfold.numerics import peaks, probit
from unfold.numerics.thresholds import inner, power, ratio, root, row_norms
from unfold.physics.arrays import LinearArray
from unfold.physics.grid import degrees
from unfold.refine.directions.problem import ArrayProblem, DoAResult, array_problem, check_sources

# Rows with less than this share of the strongest row's power keep their angles.
FAINT = 1e-5
# The squared change in X, whose norm is one, that ends a run.
TOLERANCE = 1e-6


@dataclass
class State:
    x: Tensor  # (B, S, Q), of unit norm
    angles: Tensor  # (B, S), in degrees
    reach: Tensor  # (B, S): how far each angle may still move in one step


class OGIR(Baseline[ArrayProblem, State, DoAResult]):
    """Off-grid iterative reweighting: the signs' likelihood with a log-sum penalty on the rows.

    Each step bounds the likelihood by ``‖V - A X‖²`` and the penalty by a weighted ridge, solves
    for ``X`` and scales it to unit norm. Then each angle moves within an interval that halves at
    every step. It has no model of a threshold, so one that varies acts as noise.

    The steps follow another group's public program of the method, with γ = 10 and ε = 1e-4; we did
    not read the paper. That program moves one angle at a time, to the best root of a polynomial.
    We move all at once by a Newton step, as the intervals are far narrower than a beam. We also
    take phases from the array's middle, without which the angles stop short of the sources.

    Args:
        array: A :class:`ULA` or :class:`LinearArray`.
        sources: The number of sources.
        penalty: γ, the weight of ``Σ log(‖row‖² + ε)``.
        epsilon: ε.
        grid_step: Between the starting angles, in degrees.
        warm_up: The steps before the angles start to move.
    """

    unfoldable = False
    default_iterations = 300

    def __init__(
        self,
        array: LinearArray,
        sources: int,
        *,
        penalty: float = 3.0,
        epsilon: float = 1e-3,
        grid_step: float = 0.5,
        warm_up: int = 10,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        checks.instance("array", array, LinearArray, "ULA(20) or LinearArray(positions)")
        self.array, self.sources = array, check_sources(array, sources)
        self.penalty = checks.positive("penalty", penalty)
        self.epsilon = checks.positive("epsilon", epsilon)
        self.grid_step = checks.positive("grid_step", grid_step)
        self.warm_up = checks.count("warm_up", warm_up, least=0)
        if grid_step * sources > 90:
            raise InputError(f"a grid_step of {grid_step}° is too coarse for {sources} sources")

    @property
    def grid(self) -> Tensor:
        """The starting angles of ``spectrum``, in degrees. Each moves by under one step."""
        return self._grid(self.anchor)

    def forward(self, y: checks.Data, history: bool = False) -> DoAResult:
        """As :class:`unfold.ROCSDoA`."""
        return self.solve(*array_problem(self.array, y, None, self.device), history)

    def chunk_size(self, problem: ArrayProblem) -> int:
        """The atoms and ``X`` stay in cache."""
        return 2**18 // (len(self.grid) * sum(problem.y.shape[1:]))

    def init(self, problem: ArrayProblem) -> State:
        """The beams ``AᴴY``."""
        angles = self._grid(problem.y.real).expand(len(problem.y), -1)
        x = self.array.response(angles.deg2rad().sin(), centred=True).mH @ problem.y
        return State(_unit(x), angles, torch.full_like(angles, self.grid_step / 2))

    def step(self, problem: ArrayProblem, state: State, layer: Layer) -> State:
        """``X = P Aᴴ (I + A P Aᴴ)⁻¹ V``, where ``P`` holds ``(‖row‖² + ε) / 2γ``."""
        atoms = self.array.response(state.angles.deg2rad().sin(), centred=True)
        signs, field = torch.view_as_real(problem.y), torch.view_as_real(atoms @ state.x)
        target = torch.view_as_complex(field + signs * probit.hazard(signs * field))
        weights = (power(state.x).sum(2) + self.epsilon) / (2 * self.penalty)
        weighted = atoms * weights[:, None]
        covariance = weighted @ atoms.mH + torch.eye(atoms.shape[1], device=atoms.device)
        x = _unit(weighted.mH @ torch.linalg.solve_ex(covariance, target).result)
        if layer.index < self.warm_up:
            return State(x, state.angles, state.reach)
        return self._moved(State(x, state.angles, state.reach), atoms, target)

    def terminate(self, problem: ArrayProblem, before: State, after: State, index: int) -> Tensor:
        """``X`` has stopped changing, and the angles have had their turn."""
        return (power(after.x - before.x).sum((1, 2)) < TOLERANCE) & (index >= self.warm_up)

    def postprocess(self, problem: ArrayProblem, state: State) -> DoAResult:
        """The angles of the highest peaks among the rows' norms."""
        spectrum = row_norms(state.x)
        angles = state.angles.gather(1, peaks.largest_peaks(spectrum, self.sources)).sort(1).values
        count = torch.full_like(angles[:, 0], self.sources, dtype=torch.long)
        return DoAResult(angles, count, spectrum, problem.dead)

    def _moved(self, state: State, atoms: Tensor, target: Tensor) -> State:
        """Each angle where it best explains what the other rows leave of ``V``."""
        strength = power(state.x).sum(2)
        matches = atoms.conj() * ((target - atoms @ state.x) @ state.x.mH)
        matches = matches + power(atoms) * strength[:, None]
        wavenumbers = self.array.wavenumbers(strength, centred=True)
        slope, bend = wavenumbers @ matches.imag, wavenumbers.square() @ matches.real
        # Without a maximum nearby, the best angle is at the end of the interval.
        shift = torch.where(bend > 0, ratio(slope, bend), slope.sign())
        best = degrees((state.angles.deg2rad().sin() + shift).clamp(-1, 1))
        moved = best.clamp(state.angles - state.reach, state.angles + state.reach)
        moves = strength >= FAINT * strength.amax(1, keepdim=True)
        reach = torch.where(moves, state.reach / 2, state.reach)
        return State(state.x, torch.where(moves, moved, state.angles), reach)

    def _grid(self, like: Tensor) -> Tensor:
        points = round(180 / self.grid_step) + 1
        return torch.linspace(-90, 90, points, dtype=like.dtype, device=like.device)


def _unit(x: Tensor) -> Tensor:
    return x * (1 / root(inner(x, x)))
