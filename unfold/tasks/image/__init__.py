"""Range-Doppler images and their targets from a capture."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from unfold.declarations import takes
from unfold.options import (
    ImageOptions,
)
from unfold.physics.radars import Radar
from unfold.refine.targets.evidence import Line
from unfold.tasks import stream
from unfold.tasks.answer import Answer
from unfold.tasks.gathering import Record, gather
from unfold.tasks.image import reporting
from unfold.tasks.image.plan import ImagePlan, resolve
from unfold.tasks.image.targets import TargetResult, find_targets
from unfold.tasks.reading import Source, samples_of
from unfold.tasks.screening import Chunk

# Frames are solved together up to this many grid points.
GRID_POINTS = 2**22


@takes(ImageOptions)
def image(source: Source, options: ImageOptions) -> Answer[TargetResult]:
    """Image every frame of a one-bit radar with :class:`OneBitSpice`, and list its targets.

    Every antenna is imaged. The targets are detected and fitted on all of them together.

    Args:
        source: A path, a :class:`Capture`, or an array ``([frames,] chirps, samples)``. Name an
            axis of antennas with ``axes``, as in ``"channels,chirps,samples"``.
    """
    plan = planned(source, options)
    return answered(plan, solved(plan))


def planned(source: Source, options: ImageOptions) -> ImagePlan:
    """Open the capture, and make every decision."""
    # With `samples`, `chirps` cuts a recording. Without, it describes a TI file.
    reading = replace(options, chirps=None) if options.samples else options
    return resolve(samples_of(source, reading, others=[options.code]), options)


def answered(
    plan: ImagePlan, batches: Iterable[tuple[Chunk, TargetResult]]
) -> Answer[TargetResult]:
    """The answer for these solved batches."""
    record = partial(reporting.record, channels=plan.channels)
    found = gather(plan, batches, ["image"], record, reporting.rows)
    radar, first, report = plan.solver.radar, found.first["image"], found.report
    if not plan.frames.several:
        bins = {"range_bins": radar.range_bins(), "doppler_bins": radar.doppler_bins()}
        report.bulky = {"image": first, **bins}
    reporting.explain(report.records, plan.notes)
    return found.answer(partial(_draw, radar, first, report.records[0], not plan.frames.is_complex))


def solved(plan: ImagePlan) -> Iterator[tuple[Chunk, TargetResult]]:
    """Each batch with its result."""
    at_once = GRID_POINTS // (math.prod(plan.solver.radar.grid_shape) * len(plan.channels))
    for chunk in stream.signs(plan, at_once):
        chunk = _with_offsets(_backwards(chunk) if plan.is_falling else chunk, plan.line)
        moving = chunk.analog is not None and plan.frames.converter.dither == "clutter"
        result = find_targets(plan.solver, chunk, plan.line, plan.targets, plan.refine, moving)
        reporting.explain_samples(plan.solver.radar, chunk, result, moving, plan.notes)
        yield chunk, result


def _with_offsets(chunk: Chunk, line: Line | None) -> Chunk:
    """The frames with the comparators' calibrated offsets added to their threshold."""
    if not (line and line.array.offsets) or chunk.threshold is None or np.isrealobj(chunk.y):
        return chunk
    threshold = chunk.threshold.astype(chunk.y.dtype)
    threshold[:, line.antennas] += np.array(line.array.offsets)[:, None, None]
    return chunk._replace(threshold=threshold)


def _backwards(chunk: Chunk) -> Chunk:
    """A falling chirp, played backwards, is a rising one."""
    return chunk.mapped(lambda values: values[..., ::-1])


def _draw(radar: Radar, images: np.ndarray, record: Record, real: bool) -> Any:
    from unfold.tasks.image import picture  # Matplotlib is slow to import.

    return picture.image(radar, images.reshape(-1, *images.shape[-2:]), record, real)
