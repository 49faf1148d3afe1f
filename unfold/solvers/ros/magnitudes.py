"""The second stage of classical RoS: waveforms at the directions found, scaled by the threshold.

It is (49) with one gain for all snapshots, since a gain for each is unstable. With
``t = ctanh(c (A X + gain T))`` and ``D = (Y - t) ⊙ (1 - t²)``, each step is

```text
X    ← X + (η / c) A⁺ D
gain ← gain + (η / c) ⟨T, D⟩ / ‖T‖²
```

With the pseudo-inverse in place of ``Aᴴ``, close sources converge as fast as distant ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.thresholds import inner, ratio
from unfold.physics.grid import Grid
from unfold.refine.directions import projections
from unfold.refine.directions.problem import ArrayProblem
from unfold.solvers.directions.tanh_fit import ctanh, descent
from unfold.solvers.ros.answer import Waveforms, without_noise


@dataclass
class State:
    sines: Tensor  # (B, K)
    valid: Tensor  # (B, K): the slots in use
    steering: Tensor  # (B, M, K): A
    inverse: Tensor  # (B, K, K): (AᴴA)⁻¹
    x: Tensor  # (B, K, Q): X_c
    gain: Tensor  # (B, 1, 1): the factor on T


# Takes a step's index, the field A X and the state, and gives that step's constants.
Constants = Callable[[int, Tensor, State], Layer]


def waveforms(
    grid: Grid,
    problem: ArrayProblem,
    found: tuple[Tensor, Tensor],
    constants: Constants,
    steps: int,
) -> Waveforms:
    """Fit the waveforms of the sources ``found``: their sines, and the slots in use."""
    state = start(grid, problem, *found)
    for index in range(steps):
        field = state.steering @ state.x
        layer = constants(index, field, state)
        _, change, gain_change = changes(problem, state, field, layer)
        state = replace(state, x=state.x + change, gain=state.gain + gain_change)
    return finish(grid, state, layer)


def start(grid: Grid, problem: ArrayProblem, sines: Tensor, valid: Tensor) -> State:
    """The least-squares fit to the linear part of the signs."""
    steering, inverse = projections.basis(grid.array, sines, valid)
    linear, gain = problem.linearised()
    return State(sines, valid, steering, inverse, inverse @ (steering.mH @ linear), gain)


def changes(
    problem: ArrayProblem, state: State, field: Tensor, layer: Layer
) -> tuple[Tensor, Tensor, Tensor]:
    """``D / c``, and one step's changes of ``X`` and of the gain."""
    threshold, slope = problem.threshold, layer.magnitude_slope
    fit = ctanh(slope * (field - threshold * state.gain))
    downhill = descent(problem.y - fit, fit) / slope
    change = layer.magnitude_step * (state.inverse @ (state.steering.mH @ downhill))
    along_threshold = ratio(inner(threshold, downhill), inner(threshold, threshold))
    return downhill, change, -layer.magnitude_step * along_threshold


def finish(grid: Grid, state: State, layer: Layer) -> Waveforms:
    """The waveforms, and their magnitudes without the noise."""
    magnitudes = without_noise(state.x, state.inverse, layer)
    signals = state.x * grid.array.middle_phase(state.sines)[..., None]
    return Waveforms(state.sines, state.valid, signals, magnitudes, state.gain.flatten())
