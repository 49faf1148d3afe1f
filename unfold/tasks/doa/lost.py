"""Sources that a beamformer shows in the full-precision samples, and that the bits have lost."""

import torch
from torch import Tensor

from unfold.core.batching import tensors
from unfold.physics.grid import Grid
from unfold.refine.directions import evidence, projections
from unfold.refine.directions.model_error import TOLERANCE
from unfold.refine.directions.problem import DoAResult
from unfold.refine.directions.refinement import coarse_grid
from unfold.solvers.directions.search import gains
from unfold.tasks.answer import Notes
from unfold.tasks.screening import Chunk

# A peak has at least this many times the median beam's power, and twice the evidence of a source.
PROMINENT, SURE = 2.0, 2.0


def tell(view: Grid, chunk: Chunk, result: DoAResult, notes: Notes) -> None:
    """Note the strongest such source of the first frame that has one."""
    if any(note.startswith("a beamformer") for note in notes.messages):
        return
    grid, samples = coarse_grid(view), torch.as_tensor(chunk.analog).to(result.spectrum.device)
    sines, is_lost = _strongest_left(grid, samples.to(torch.complex128), result)
    if is_lost.any():
        index = int(is_lost.nonzero()[0])
        angle = float(grid.coordinates(sines)["angles"][index])
        notes.add(
            f"a beamformer of the full-precision samples also has a peak near {angle:.0f}°, first "
            f"in frame {chunk.first + index}. If that is a source, the converter lost it; try more "
            "`bits=`, or longer frames"
        )


def _strongest_left(grid: Grid, samples: Tensor, result: DoAResult) -> tuple[Tensor, Tensor]:
    """``(B,)`` each: the highest peak beside the listed sources, and whether it is a source."""
    array, fields = grid.array, tensors(result)
    listed = grid.sines_of(result)[:, : max(int(result.count.max()), 1)]
    listed, valid = listed.nan_to_num().to(grid.sines(samples).dtype), listed.isfinite()
    samples = samples - samples.mean(2, keepdim=True) * fields["dc_offset"][:, None, None]
    own, left, projector, _ = projections.explained(array, samples @ samples.mH, listed, valid)
    beams = gains(grid, projector, left)[0]
    (peak, at), floor = beams.max(1), beams.quantile(0.5, 1)
    bar = evidence.bar(grid, 0, False, evidence.FALSE_ALARM)
    is_significant = fields["independent"] * evidence.of_energy(peak / floor) > SURE * bar
    # Gain errors leak the listed sources into all beams, and a slightly wrong angle into the next.
    is_leak = peak < SURE * bar * TOLERANCE**2 * own.sum(1) / array.sensors
    gaps = torch.where(valid, (listed - grid.sines(samples)[at, None]).abs(), torch.inf)
    is_apart = gaps.amin(1) > array.beamwidth
    is_doubted = fields["diffuse"] | fields["misfit"] | fields["stuck"].any(1)
    stands_out = is_significant & (peak > PROMINENT * floor) & is_apart
    return grid.sines(samples)[at], stands_out & ~is_leak & ~is_doubted
