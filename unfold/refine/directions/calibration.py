"""Learning an array's gains and its comparators' offsets from unlabelled one-bit frames.

The sources of every frame and the gains are fitted in turn, under the refinement's likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.batching import select
from unfold.errors import InputError
from unfold.numerics.devices import running_sum
from unfold.numerics.thresholds import power, widened
from unfold.physics import field_of_view
from unfold.physics.arrays import Array, LinearArray, phasor
from unfold.physics.planes import shadow
from unfold.refine.directions.problem import ArrayProblem, array_problem
from unfold.refine.directions.refinement import Refined, coarse_grid, refine_one_bit
from unfold.refine.directions.shared_faults import newton_step

A = TypeVar("A", bound=Array)
# An angle in front of a line. Above a plane, an azimuth in the plane, or with its elevation.
Reference = float | tuple[float, float]

ROUNDS, SLOTS = 14, 6
# The RMS gain errors that the search for sources expects, round by round. The last one stays.
TOLERANCES = (0.35, 0.2, 0.1)
# A frame is left out if its own gain errors exceed the tolerance and this many times the median.
UNUSUAL = 2
# On so few sensors a second source could pass for any error, so the first tolerance stays.
FEW_SENSORS = 5
# In degrees: gains less certain than this are refused.
VAGUEST = 5.0
# A wavefront that bends by this many radians between neighbours, this steadily, is scrambled.
SCRAMBLED_BEND, STEADY = 1.2, 0.6


@dataclass
class Calibration(Generic[A]):
    """The calibrated array, and how well its gains are known.

    Attributes:
        phase_std: ``(sensors,)``, the standard error of each gain's phase in degrees.
        changes: The RMS relative change of the gains in each round.
        settled: Whether the last change was within their standard errors.
        stuck: The channels that gave no bits, and so keep their gains.
    """

    array: A
    phase_std: np.ndarray
    changes: list[float]
    settled: bool
    stuck: list[int]


@torch.no_grad()
def fit_calibration(
    array: A,
    y: checks.Data,
    threshold: Any = None,
    reference: Reference | None = None,
    progress: Callable[[], Any] = lambda: None,
) -> Calibration[A]:
    """The work of :func:`unfold.calibrate`. ``progress`` is called after each round."""
    field_of_view.check_array(array)
    wanted = None if reference is None else _sine_of(array, reference)
    if array.sensors <= array.dimensions + 1 and wanted is None:
        raise InputError("so few sensors differ only by a phase ramp; give a reference angle")
    device = y.device if isinstance(y, Tensor) else torch.device("cpu")
    given = array_problem(array.calibrated(array.gains), y, threshold, device)[0]
    problem = ArrayProblem(widened(given.y), widened(given.threshold))
    working, has_threshold = ~problem.stuck[..., None], bool(problem.threshold.any())
    gains, offsets = _unscrambled(array, problem), torch.zeros_like(problem.y[0, :, 0])
    if has_threshold and array.offsets:
        offsets = offsets.new_tensor(array.offsets)
    slots = min(SLOTS, max(array.sensors // 2, 1))
    sines = array.joined(gains.real.new_full((len(working), slots, array.dimensions), math.nan))
    tolerances, changes = TOLERANCES if array.sensors > FEW_SENSORS else TOLERANCES[:1], []
    for number in range(ROUNDS):
        grid = coarse_grid(field_of_view.grid_for(array.calibrated(gains)))
        shifted = ArrayProblem(problem.y, (problem.threshold + offsets[:, None]) * working)
        tolerance = tolerances[min(number, len(tolerances) - 1)]
        found = refine_one_bit(grid, shifted, sines, tolerance, plain=True)
        if not (sines := found.sines).isfinite().any():
            raise InputError(
                "no source stands out from the noise, so the frames say nothing of the gains"
            )
        # Far larger gain errors than the other frames show are paths that the search has missed.
        usual = found.model_error[sines.isfinite().any(1)].quantile(0.5)
        typical = found.model_error <= (UNUSUAL * usual).clamp_min(tolerance)
        step = newton_step(grid, select(shifted, typical), sines[typical])
        gains, offsets = gains * step.log_gains.exp(), offsets + step.offsets
        gains = gains / power(gains).mean().sqrt()
        changes.append(float(power(step.log_gains).mean().sqrt()))
        progress()
        settled = changes[-1] <= max(1e-3, float(step.phase_std.median()))
        if settled and number >= len(tolerances) - 1:
            break

    used, phase_std = working[..., 0].any(0), step.phase_std.rad2deg()
    if (worst := float(phase_std[used].max())) > VAGUEST:
        raise InputError(
            f"these frames fix the phases only to {worst:.0f}°; record about "
            f"{math.ceil(worst**2)} times as much, or a stronger source, to reach 1°"
        )
    if wanted is None:
        _require_variety(array, found)
    else:
        ramp = _where_it_appears(array, found, wanted) - wanted
        gains = gains * phasor(array.phase_slopes(gains) @ array.parts(ramp))
    done = array.calibrated(gains, offsets if has_threshold else array.offsets)
    stuck = (~used).nonzero()[:, 0].tolist()
    return Calibration(done, phase_std.cpu().numpy(), changes, settled, stuck)


def _sine_of(array: Array, reference: Reference) -> complex:
    angles = checks.finite("reference", checks.real("reference", reference)).double().flatten()
    if isinstance(array, LinearArray):
        if len(angles) != 1 or angles.abs() >= 90:
            raise InputError(f"reference must be an angle within ±90°, got {reference}")
        return angles.deg2rad().sin().item()
    if len(angles) == 1:
        angles = torch.cat([angles, torch.zeros_like(angles)])
    if len(angles) != 2 or not 0 <= angles[1] <= 90:
        raise InputError(
            f"reference must be an azimuth, or that and an elevation up to 90°, got {reference}"
        )
    return shadow(*angles).item()


def _unscrambled(array: Array, problem: ArrayProblem) -> Tensor:
    """The gains to start from. Receivers that power up at random phases need more than ones.

    On a uniform line the phase between neighbours is the same all along it, so its changes are
    the second differences of the gains' phases.
    """
    gains, gaps = array.unit_gains(problem.y).clone(), np.diff(array.places)
    is_uniform_line = array.dimensions == 1 and array.sensors > 2 and np.allclose(gaps, gaps[0])
    if not is_uniform_line or problem.stuck.all(0).any():
        return gains
    linear = problem.linearised()[0] * gains.conj()[:, None]
    neighbours = (linear[:, 1:] * linear[:, :-1].conj()).sum(2)
    products = neighbours[:, 1:] * neighbours[:, :-1].conj()
    bends = products.sum(0).angle()
    # Coherent sources bend the wavefront too, but differently in each frame.
    steadiness = products.sum(0).abs().sum() / products.abs().sum()
    if bends.abs().max() < SCRAMBLED_BEND or steadiness < STEADY:
        return gains
    phases = torch.nn.functional.pad(running_sum(running_sum(bends)), (2, 0))
    # Of all ramps, take the one that leaves the gains nearest to what they were.
    sines = torch.linspace(-1, 1, 16 * array.sensors, dtype=phases.dtype, device=phases.device)
    turned = phasor(phases - sines[:, None] * array.wavenumbers(phases, centred=True))
    best = turned[turned.sum(1).abs().argmax()]
    return gains * best * best.sum().sgn().conj()


def _require_variety(array: Array, found: Refined) -> None:
    """One wavefront throughout could be one source and odd gains, or several paths and none."""
    strongest = found.sines.gather(1, found.magnitudes.argmax(1, keepdim=True))[:, 0]
    seen = strongest[strongest.isfinite()]
    mostly_alone = (found.sines.isfinite().sum(1) == 1).sum() > len(seen) / 2
    in_one_place = ((seen - _median(array, seen)).abs() < array.beamwidth / 4).double().mean() > 0.9
    if mostly_alone and in_one_place:
        raise InputError(
            "all frames show the same wavefront, so gains cannot be told from echoes. Record "
            "sources at other angles too, or give a lone source's angle as the reference"
        )


def _where_it_appears(array: Array, found: Refined, wanted: complex) -> Tensor:
    """The sine of the source that is nearest to ``wanted``, or if none is near, the strongest."""
    sines, first = found.sines, found.sines[0]
    if not first.isfinite().any():
        raise InputError("the first frame must hold the reference source, and it shows none")
    # Whether each source of the first frame comes back in every other.
    gaps, nearest = (sines[:, None] - first[:, None]).abs().nan_to_num(math.inf).min(2)
    recurs = gaps < array.beamwidth / 5
    steady = recurs.double().mean(0) > STEADY
    allowed = steady if steady.any() else first.isfinite()
    away = torch.where(allowed, (first - wanted).abs(), math.inf)
    is_near = away.min() < array.beamwidth
    source = away.argmin() if is_near else (found.magnitudes[0] * allowed).argmax()
    if not steady.any():
        return first[source]
    return _median(array, sines.gather(1, nearest[:, source, None])[recurs[:, source], 0])


def _median(array: Array, sines: Tensor) -> Tensor:
    return array.joined(array.parts(sines).quantile(0.5, 0))
