"""The targets of a batch of frames, from all antennas together."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.refine.targets.angles import MOST_IN_CELL, beam_angles, directions
from unfold.refine.targets.evidence import Line
from unfold.refine.targets.peaks import image_peaks
from unfold.refine.targets.problem import FrameProblem, ImageResult, relative_image, sign_problem
from unfold.refine.targets.refinement import Cells, fit_cells
from unfold.tasks.screening import Chunk
from unfold.tasks.solving import require_finite

# Noise alone rarely puts a point of the image this many of its standard deviations high.
PEAK_OVER_NOISE = 3


@dataclass
class TargetResult(ImageResult):
    """Images with their targets. ``image`` is ``(..., [channels,] Doppler, range)``.

    Without refinement the targets are the image's peaks, their ``amplitudes`` are real, and there
    are no error bars or flags.

    Attributes:
        count: ``(...)``, the number of targets. Their fields are padded with NaN past it.
        ranges: ``(..., slots)`` in metres, if the radar's parameters give them.
        speeds: ``(..., slots)`` in metres per second, likewise.
        angles: ``(..., slots)`` in degrees, if several antennas lie on a line.
        angle_std: Their standard errors, which allow for errors in the antennas' gains.
        misfit: ``(..., slots)``, True where the antennas' amplitudes fit no few plane waves,
            or where a cell's several targets may be one and a dead or inverted antenna.
        folded: ``(..., slots)``, True where the transmitters' turns show a speed beyond the
            image's. ``doppler_bins`` and ``speeds`` then give that speed.
        ambiguous: ``(..., slots)``, True where another angle fits too, at such a speed or
            because an antenna is dead.
        stuck: ``(..., channels)``, True for an antenna whose I or Q never changes. It is left out.
    """

    count: Tensor = field(kw_only=True)
    ranges: Tensor | None = field(default=None, kw_only=True)
    speeds: Tensor | None = field(default=None, kw_only=True)
    angles: Tensor | None = field(default=None, kw_only=True)
    angle_std: Tensor | None = field(default=None, kw_only=True)
    misfit: Tensor | None = field(default=None, kw_only=True)
    folded: Tensor | None = field(default=None, kw_only=True)
    ambiguous: Tensor | None = field(default=None, kw_only=True)
    stuck: Tensor | None = field(default=None, kw_only=True)


def find_targets(
    solver: Any, chunk: Chunk, line: Line | None, most: int, refine: bool, moving: bool
) -> TargetResult:
    """Image frames ``(B, channels, chirps, samples)``, and list at most ``most`` targets.

    With ``moving`` the frames lack their mean chirp, which leaves false echoes at rest.
    """
    further = {"edges": chunk.edges, "missing": chunk.missing}
    further = {name: values for name, values in further.items() if values is not None}
    radar, imaged = solver.radar, solver(chunk.y, chunk.threshold, **further)
    require_finite(imaged, chunk.numbers, "try `variant='slim'`, or `mode='classical'`")
    problem = sign_problem(radar, chunk.y, chunk.threshold, solver.device, **further)[0]
    combined, noise_std = power(imaged.image).mean(1).sqrt(), _noise_level(imaged.noise_std)
    found: dict[str, Any]
    if refine:
        cells = fit_cells(radar, problem, combined, noise_std, most, line, moving)
        found = vars(cells.targets()) | {"stuck": cells.stuck}
        found |= _by_angle(cells, line, radar.chirps) if line else {}
    else:
        found = _peaks(radar, problem, combined, noise_std, most, line)
    is_relative = imaged.relative.all(1)
    relative = found.pop("relative", is_relative) | chunk.relative
    image = relative_image(imaged.image, relative & ~is_relative)
    if chunk.relative:
        unit = found["amplitudes"][:, :1].abs().nan_to_num(1)
        found["amplitudes"] = found["amplitudes"] / unit
        found["noise_std"] = found["noise_std"] / unit[:, 0]
    if radar.metres_per_bin:
        found["ranges"] = found["range_bins"] * radar.metres_per_bin
    if radar.speed_per_bin:
        found["speeds"] = found["doppler_bins"] * radar.speed_per_bin
    return TargetResult(
        image=image.squeeze(1),
        relative=relative,
        iterations=imaged.iterations.amax(1),
        converged=imaged.converged.all(1),
        count=found["range_bins"].isfinite().sum(1),
        **found,
    )


def _noise_level(noise_std: Tensor) -> Tensor:
    """The first antenna's, unless that is far from the others', as a faulty one's is."""
    first, usual = noise_std[:, 0], noise_std.quantile(0.5, 1, interpolation="lower")
    return torch.where((first / usual).log2().abs() < 1, first, usual)


def _by_angle(cells: Cells, line: Line, chirps: int) -> dict[str, Tensor]:
    """A target for each angle in each cell, strongest first."""
    used, antennas = cells.range_bins.isfinite(), list(line.antennas)
    if not used.any():
        flags = dict.fromkeys(("misfit", "folded", "ambiguous"), used)
        return flags | dict.fromkeys(("angles", "angle_std"), cells.range_bins)
    found = directions(
        line,
        cells.echoes[used][:, antennas].to(torch.complex128),
        cells.variances[used][:, antennas].double(),
        cells.doppler_bins[used].double(),
        chirps,
    )
    # A lone target keeps its cell's RMS amplitude, which errors in the phases do not lower.
    alone = found.angles[:, 1:2].isnan()
    strengths = cells.amplitudes[used].abs()[:, None]
    amplitudes = torch.where(alone, strengths * found.amplitudes.sgn(), found.amplitudes)
    heights = cells.range_bins.new_full((*used.shape, MOST_IN_CELL), -1)
    heights[used] = torch.where(found.angles.isfinite(), amplitudes.abs(), -1).to(heights.dtype)
    highest, order = heights.flatten(1).topk(used.shape[1])

    def listed(values: Tensor, like: Tensor = cells.range_bins) -> Tensor:
        """One value for each cell, or for each target in it, in the order of the targets."""
        empty = False if like.dtype == torch.bool else math.nan
        spread = like.new_full(heights.shape, empty)
        spread[used] = values.reshape(len(values), -1).to(like.dtype)
        return torch.where(highest >= 0, spread.flatten(1).gather(1, order), empty)

    shared = ("range_bins", "walks", "sweeps", "range_std", "doppler_std")
    return {name: listed(getattr(cells, name)[used]) for name in shared} | {
        "doppler_bins": listed(found.doppler_bins),
        "amplitudes": listed(amplitudes, cells.amplitudes),
        "angles": listed(found.angles),
        "angle_std": listed(found.angle_std),
        "mirrored": listed(cells.mirrored[used], used),
        "misfit": listed(found.misfit, used),
        "folded": listed((found.doppler_bins - cells.doppler_bins[used]).abs() > chirps / 2, used),
        "ambiguous": listed(found.ambiguous, used),
        "crowded": cells.crowded | (highest[:, -1] >= 0),
    }


def _peaks(
    radar: Any,
    problem: FrameProblem,
    combined: Tensor,
    noise_std: Tensor,
    most: int,
    line: Line | None,
) -> dict[str, Any]:
    """The peaks of the combined image that stand above the noise."""
    range_bins, doppler_bins, heights = image_peaks(radar, combined, most)
    image_noise = noise_std[:, None] / math.sqrt(radar.samples * radar.chirps)
    stands_out = heights > PEAK_OVER_NOISE * image_noise
    peaks = {"range_bins": range_bins, "doppler_bins": doppler_bins, "amplitudes": heights}
    found = {name: torch.where(stands_out, values, math.nan) for name, values in peaks.items()}
    if line:
        found["angles"] = beam_angles(radar, problem, found["range_bins"], doppler_bins, line)
    return found | {"noise_std": noise_std, "crowded": stands_out.sum(1) == most}
