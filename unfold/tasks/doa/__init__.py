"""Directions of arrival from a capture."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from unfold.declarations import takes
from unfold.options import (
    DoaOptions,
)
from unfold.physics.quantizers import linearised
from unfold.refine.directions.problem import DoAResult
from unfold.solvers.ros.solver import RoSResult
from unfold.tasks import stream
from unfold.tasks.answer import Answer
from unfold.tasks.doa import lost, reporting
from unfold.tasks.doa.plan import DoaPlan, resolve
from unfold.tasks.gathering import Record, gather, on_all_channels
from unfold.tasks.reading import Source
from unfold.tasks.screening import Chunk
from unfold.tasks.snapshots import open_snapshots
from unfold.tasks.solving import require_finite

BULKY = ("spectrum", "signals")
DISTORTED = (
    "taking signs puts a harmonic or product of a stronger channel into this band, and that looks "
    "like a source"
)


@takes(DoaOptions)
def doa(source: Source, options: DoaOptions) -> Answer[DoAResult]:
    """Find the sources in every frame of an array's snapshots.

    One-bit I and Q go to :class:`RoS`, or to :class:`ROCSDoA` if ``sources`` is given. Real values
    are magnitudes from two lines of sensors, and go to :class:`ToyBar`. In the answer's result,
    ``stuck`` has an entry for each channel of the capture.

    Args:
        source: A path, a :class:`Capture`, or an array ``([frames,] sensors, snapshots)``.
    """
    plan = planned(source, options)
    return answered(plan, solved(plan))


def planned(source: Source, options: DoaOptions) -> DoaPlan:
    """Open the capture, and make every decision."""
    return resolve(*open_snapshots(source, options))


def answered(plan: DoaPlan, batches: Iterable[tuple[Chunk, DoAResult]]) -> Answer[DoAResult]:
    """The answer for these solved batches."""
    found = gather(plan, batches, BULKY, partial(_record, plan), reporting.rows)
    grid, is_complex = plan.solver.grid.cpu().numpy(), plan.frames.is_complex
    if not plan.frames.several:
        found.report.shared["grid"] = grid
    reporting.explain(found.report.records, plan.notes, magnitudes=not is_complex)
    first, frame = reporting.without_padding(found.first), found.first_frame if is_complex else None
    return found.answer(partial(_draw, plan.solver, grid, first, frame))


def solved(plan: DoaPlan) -> Iterator[tuple[Chunk, DoAResult]]:
    """Each batch with its result."""
    solver, is_complex = plan.solver, plan.frames.is_complex
    for chunk in stream.signs(plan) if is_complex and not plan.is_band else stream.values(plan):
        if not is_complex:
            result = solver(chunk.y.astype(np.float32))
        elif plan.is_band:
            chunk = chunk._replace(y=chunk.y.conj()) if plan.frames.converter.conjugate else chunk
            result = solver.of_samples(chunk.y)
        else:
            result = _of_signs(plan, chunk)
        if plan.is_distorted:
            plan.notes.add(DISTORTED)
            result.ambiguous = result.ambiguous | (result.count > 0)
        if is_complex:
            result.stuck = on_all_channels(result.stuck, plan)
        require_finite(result, chunk.numbers, "try `mode='classical'`, or another `model=`")
        yield chunk, result


def _of_signs(plan: DoaPlan, chunk: Chunk) -> DoAResult:
    """The result for a batch of signs, or of the levels of more bits."""
    known = {"threshold": chunk.threshold, "edges": chunk.edges}
    result = plan.solver(
        chunk.y, **{name: each for name, each in known.items() if each is not None}
    )
    if isinstance(result, RoSResult):
        if chunk.relative:
            result = _in_units_of_the_strongest(result)
        elif chunk.threshold is not None and (result.relative & (result.count > 0)).any():
            plan.notes.add(reporting.UNRELATED)
        if chunk.analog is not None and plan.solver.refine:
            lost.tell(plan.solver.directions, chunk, result, plan.notes)
    return result


def _in_units_of_the_strongest(result: RoSResult) -> RoSResult:
    unit = result.magnitudes.nan_to_num().amax(1, keepdim=True)
    unit = torch.where(unit > 0, unit, 1)
    return replace(
        result,
        magnitudes=result.magnitudes / unit,
        signals=result.signals / unit[..., None],
        relative=torch.ones_like(result.relative),
    )


def _record(plan: DoaPlan, fields: Record) -> Record:
    """What is reported of a frame. Only a lone one keeps its bulky fields."""
    left_out = BULKY if plan.frames.several else ()
    return {n: value for n, value in reporting.without_padding(fields).items() if n not in left_out}


def _beam(solver: Any, frame: Chunk) -> np.ndarray:
    """A plain beamformer's spectrum of one frame, for the plot."""
    y = torch.as_tensor(frame.y, dtype=torch.complex64, device=solver.device)
    if frame.threshold is not None:
        y = linearised(y, y.new_tensor(frame.threshold))[0]
    return solver.directions.beam(y)[0].cpu().numpy()


def _draw(solver: Any, grid: np.ndarray, record: Record, frame: Chunk | None) -> Any:
    from unfold.tasks.doa import picture  # Matplotlib is slow to import.

    beam = None if frame is None else _beam(solver, frame)
    if beam is not None and grid.ndim == 2:
        return picture.sky(grid, record, beam)
    return picture.spectrum(grid, record, beam)
