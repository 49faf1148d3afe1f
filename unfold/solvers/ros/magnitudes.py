"""Our second stage of RoS: waveforms at the directions found, scaled by the known threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.constants import Layer, active
from unfold.numerics.thresholds import inner, power, ratio, root, scaled
from unfold.physics.grid import Grid
from unfold.refine.directions import projections
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions import search
from unfold.solvers.directions.tanh_fit import ctanh, descent
from unfold.solvers.ros.paper import Waveforms

# The first round of the search follows this step, and each later one this many steps after it.
FIRST_ROUND, ROUND = 1, 3


@dataclass
class State:
    sines: Tensor  # (B, K)
    valid: Tensor  # (B, K): the slots in use
    steering: Tensor  # (B, M, K): A
    inverse: Tensor  # (B, K, K): (AᴴA)⁻¹
    x: Tensor  # (B, K, Q): X_c
    gain: Tensor  # (B, 1, 1): the factor on T
    velocity: Tensor  # (B, K, Q): the last change of x
    gain_velocity: Tensor  # (B, 1, 1)
    decisions: tuple[Tensor, ...] = ()  # see `search.revise`


# Takes a step's index, the field A X and the state, and gives that step's constants.
Constants = Callable[[int, Tensor, State], Layer]
# Brings the sources up to date after a step. It also gets the field that the step aimed at.
Update = Callable[[Grid, State, Tensor, Layer], State]


@dataclass(frozen=True)
class SecondStage:
    """(49) with one gain for all snapshots, since a gain for each is unstable.

    With ``D = (Y - t) ⊙ (1 - t²)`` and ``t = ctanh(c (A X + gain T))``, each step is

    ```text
    X    ← X + (η / c) A⁺ D
    gain ← gain + (η / c) ⟨T, D⟩ / ‖T‖²
    ```

    With the pseudo-inverse in place of ``Aᴴ``, close sources converge as fast as distant ones.

    Attributes:
        updates: What follows each step.
        spare: The slots to leave free for sources that the search adds.
        stop_after: Fewer steps to take, for the chart by layer.
    """

    updates: tuple[Update, ...]
    spare: int
    stop_after: int | None = None

    @classmethod
    def of(cls, steps: int, search_rounds: int) -> "SecondStage":
        """A stage of ``steps`` steps, with this many rounds of dropping and adding sources."""
        rounds = range(FIRST_ROUND, FIRST_ROUND + ROUND * search_rounds, ROUND)
        usual = new_basis if search_rounds else new_steering
        updates = (new_sources if index in rounds else usual for index in range(steps))
        return cls(tuple(updates), search_rounds)

    def __call__(
        self, grid: Grid, problem: ArrayProblem, found: tuple[Tensor, Tensor], constants: Constants
    ) -> Waveforms:
        """Fit the waveforms of the sources ``found``: their sines, and the slots in use."""
        state = start(grid, problem, *(pad(part, (0, self.spare)) for part in found))
        for index, update in enumerate(self.updates[: self.stop_after]):
            field = state.steering @ state.x
            layer = constants(index, field, state)
            state, stepped = step(grid, problem, state, field, layer)
            state = update(grid, state, stepped, layer)
        return finish(grid, state, layer)


def start(grid: Grid, problem: ArrayProblem, sines: Tensor, valid: Tensor) -> State:
    """The least-squares fit to the linear part of the signs."""
    steering, inverse = projections.basis(grid.array, sines, valid)
    linear, gain = problem.linearised()
    x = inverse @ (steering.mH @ linear)
    at_rest = torch.zeros_like(x), torch.zeros_like(gain)
    return State(sines, valid, steering, inverse, x, gain, *at_rest)


def step(
    grid: Grid, problem: ArrayProblem, state: State, field: Tensor, layer: Layer
) -> tuple[State, Tensor]:
    """The next state, and the field that an unconstrained step would give."""
    threshold, slope = problem.threshold, layer.magnitude_slope
    fit = ctanh(slope * (field - scaled(threshold, state.gain)))
    downhill = descent(problem.y - fit, fit) / slope
    change = layer.magnitude_step * (state.inverse @ (state.steering.mH @ downhill))
    along_threshold = ratio(inner(threshold, downhill), inner(threshold, threshold))
    gain_change = -layer.magnitude_step * along_threshold
    if active(layer.momentum):
        change = change + layer.momentum * state.velocity
        gain_change = gain_change + layer.momentum * state.gain_velocity
    sines = state.sines
    if active(layer.drift):
        pull = layer.drift * downhill
        sines = search.drifted(grid, sines, state.steering, state.x, pull, layer.pooling)
    moved = replace(state, sines=sines, x=state.x + change, gain=state.gain + gain_change)
    moved = replace(moved, velocity=change, gain_velocity=gain_change)
    return moved, field + layer.magnitude_step * downhill


def new_steering(grid: Grid, state: State, stepped: Tensor, layer: Layer) -> State:
    """Follow the drift. Sources move too little for ``(AᴴA)⁻¹`` to need an update."""
    if not active(layer.drift):
        return state
    return replace(state, steering=projections.responses(grid.array, state.sines, state.valid))


def new_basis(grid: Grid, state: State, stepped: Tensor, layer: Layer) -> State:
    """Follow the drift in ``(AᴴA)⁻¹`` too, as the close sources that a search finds need."""
    steering, inverse = projections.basis(grid.array, state.sines, state.valid)
    return replace(state, steering=steering, inverse=inverse)


def new_sources(grid: Grid, state: State, stepped: Tensor, layer: Layer) -> State:
    """A round of the search. Where it changes the sources, their waveforms start afresh."""
    sines, valid, decided = search.revise(grid, stepped, state.sines, state.valid, layer)
    steering, inverse = projections.basis(grid.array, sines, valid)
    same = ((valid == state.valid) & (sines == state.sines)).all(1)[:, None, None]
    x = torch.where(same, state.x, inverse @ (steering.mH @ stepped))
    state = replace(state, sines=sines, valid=valid, steering=steering, inverse=inverse, x=x)
    return replace(state, velocity=state.velocity * same, decisions=(*state.decisions, decided))


def finish(grid: Grid, state: State, layer: Layer) -> Waveforms:
    """The waveforms, and their magnitudes without the noise."""
    magnitudes = without_noise(state.x, state.inverse, layer)
    signals = state.x * grid.array.middle_phase(state.sines)[..., None]
    decisions = torch.cat(state.decisions, 1) if state.decisions else None
    return Waveforms(state.sines, state.valid, signals, magnitudes, state.gain.flatten(), decisions)


def without_noise(x: Tensor, inverse: Tensor, layer: Layer) -> Tensor:
    """``(B, K)``: the RMS of the waveforms ``x``, less the noise that ``(AᴴA)⁻¹`` lets in."""
    strength = power(x).mean(2)
    noise = 2 * layer.magnitude_bias * inverse.diagonal(dim1=1, dim2=2).real
    # This subtracts the noise from a strong source, and shrinks a weak one without reaching zero.
    return layer.magnitude_gain * strength / root(strength + noise + 1e-12)
