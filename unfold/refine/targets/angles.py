"""The angles of the targets in each range-Doppler cell, from its amplitude on each antenna."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.core.batching import concatenate
from unfold.numerics.thresholds import power, root
from unfold.physics.line_grid import AngleGrid
from unfold.physics.quantizers import linearised
from unfold.physics.radars import Radar
from unfold.refine.groups import part
from unfold.refine.targets.angle_fit import GAIN_ERRORS, AngleModel, Waves
from unfold.refine.targets.evidence import CHANCES_PER_BEAM, FALSE_ALARM, Line
from unfold.refine.targets.peaks import wrapped
from unfold.refine.targets.problem import FrameProblem

# The most targets in one cell. They also need two antennas each.
MOST_IN_CELL = 3
# The nats that a speed beyond the image's has to earn. Another account within DOUBT is possible.
FOLD, DOUBT = 5.0, 6.0
GRID_STEP = 0.1


@dataclass
class Directions:
    """What each of B cells holds. Fields ``(B, MOST_IN_CELL)`` are padded with NaN."""

    angles: Tensor
    angle_std: Tensor
    amplitudes: Tensor
    doppler_bins: Tensor  # (B,): unfolded
    misfit: Tensor  # (B,): no few waves explain the amplitudes, or one does with a faulty antenna
    ambiguous: Tensor  # (B,): another angle fits too, at this or another fold of the speed
    cost: Tensor  # (B,)


def directions(
    line: Line, echoes: Tensor, variances: Tensor, doppler_bins: Tensor, chirps: int
) -> Directions:
    """The most likely account of each cell: how many waves, and how often its speed has folded.

    The amplitudes are those that fit the signs best, so weighting them by their variances is as
    good as fitting the angles to the signs.

    Args:
        line: The antennas.
        echoes, variances: ``(B, sensors)``, each cell's amplitude on them and its variance.
        doppler_bins: ``(B,)``, as in the image.
        chirps: The period of those.
    """
    model, size = AngleModel(line.grid), root(power(echoes).mean(1, keepdim=True))
    bar = math.log(CHANCES_PER_BEAM * line.beams / FALSE_ALARM)
    # Most echoes at zero Doppler are at rest, and few move at exactly the speed that folds there.
    fold_bar = FOLD + math.log(chirps) * (doppler_bins.abs() < 0.5)
    accounts = []
    for fold in range(line.turns):
        speeds = wrapped(doppler_bins + fold * chirps, line.turns * chirps)
        fit = Waves(
            echoes=line.aligned(echoes / size, speeds / chirps),
            noise=variances / size**2,
            gain_error=torch.full_like(size, GAIN_ERRORS[0]),
            sines=variances[:, :0],
            amplitudes=echoes[:, :0],
        )
        lone = model.lone_wave(fit)
        faulty = torch.minimum(lone.amin(1), model.lone_wave_inverted(fit))
        for count in range(min(MOST_IN_CELL, line.array.sensors // 2)):
            fit = model.grown(fit)
            account = _account(model, fit, size, speeds, count * bar)
            if count == 0:  # The antennas that are left beside a dead one may have aliases.
                alias = torch.where(model.off_beam(fit), lone, math.inf).amin(1)
                account.ambiguous = ~account.misfit & (alias < account.cost + DOUBT)
            else:  # A dead or inverted antenna splits one wave into several.
                account.misfit = account.misfit | (faulty < account.cost + DOUBT)
            account.cost = account.cost + (fold > 0) * fold_bar
            accounts.append(account)

    every = concatenate(accounts)
    costs = every.cost.view(line.turns, -1, len(echoes))
    cells = torch.arange(len(echoes), device=echoes.device)
    best = part(every, costs.flatten(0, 1).argmin(0) * len(echoes) + cells)
    best.ambiguous = best.ambiguous | ((costs.amin(1) < best.cost + DOUBT).sum(0) > 1)
    return best


def _account(
    model: AngleModel, fit: Waves, size: Tensor, speeds: Tensor, prior: float
) -> Directions:
    (fit, cost), grid, count = model.judged(fit), model.grid, fit.sines.shape[1]
    variances = model.equations(fit).covariance().diagonal(dim1=1, dim2=2)[:, :count]
    sines, misfit = grid.inside(fit.sines), fit.gain_error[:, 0] == GAIN_ERRORS[-1]

    def padded(values: Tensor) -> Tensor:
        return pad(values, (0, MOST_IN_CELL - count), value=math.nan)

    return Directions(
        angles=padded(grid.coordinates(sines)["angles"]),
        angle_std=padded(grid.error_bars(sines, variances[..., None, None])["angle_std"]),
        amplitudes=padded(size * fit.amplitudes * grid.array.middle_phase(fit.sines)),
        doppler_bins=speeds,
        misfit=misfit,
        ambiguous=torch.zeros_like(cost, dtype=torch.bool),
        # Several waves that still fit badly are no better an account than one.
        cost=torch.where(misfit & (count > 1), math.inf, cost + prior),
    )


def beam_angles(
    radar: Radar, problem: FrameProblem, range_bins: Tensor, doppler_bins: Tensor, line: Line
) -> Tensor:
    """``(B, K)`` in degrees, without a fit: the beamformer on least-squares amplitudes.

    ``problem`` holds the frames of all antennas, for each of the B in turn. Empty slots are NaN.
    """
    used = range_bins.isfinite()
    range_bins, doppler_bins = range_bins.nan_to_num(), doppler_bins.nan_to_num()
    frames = linearised(problem.y, problem.threshold)[0].unflatten(0, (len(used), -1))
    slow = radar.doppler_response(doppler_bins) * used[..., None]
    fast = radar.range_response(range_bins)
    matched = ((slow.conj()[:, None] @ frames[:, list(line.antennas)]) * fast.conj()[:, None]).sum(
        3
    )
    # The ridge is for empty slots, and for peaks that nearly coincide.
    ridge = torch.full_like(range_bins, 0.01 * radar.samples * radar.chirps).diag_embed()
    gram = (slow.conj() @ slow.mT) * (fast.conj() @ fast.mT) + ridge
    echoes = line.aligned(
        torch.linalg.solve_ex(gram, matched.mT).result, doppler_bins / radar.chirps
    )
    grid = AngleGrid(line.array, GRID_STEP)
    angles = grid.angles(range_bins)[grid.beam(echoes.flatten(0, 1)[..., None]).argmax(1)]
    return torch.where(used, angles.view_as(used), math.nan)
