"""Directions of arrival from a capture."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

from unfold.core import checks
from unfold.files import files_among
from unfold.io.results import Report
from unfold.physics.arrays import Array, DualULA
from unfold.physics.quantizers import linearised
from unfold.refine.directions.problem import DoAResult
from unfold.tasks import band
from unfold.tasks.answer import Answer
from unfold.tasks.doa import reporting, solvers
from unfold.tasks.gathering import Gathered, Record, table_rows
from unfold.tasks.options import ArrayOptions, Mode, check_counts, checked
from unfold.tasks.reading import Source
from unfold.tasks.screening import Chunk
from unfold.tasks.snapshots import open_snapshots
from unfold.tasks.solving import Model, SolverChoice, require_finite
from unfold.tasks.stream import Stream

BULKY = ("spectrum", "signals")
DISTORTED = (
    "taking signs puts a harmonic or product of a stronger channel into this band, and that looks "
    "like a source"
)


def doa(
    source: Source,
    *,
    array: Array | DualULA | None = None,
    sensors: int | None = None,
    spacing: float | None = None,
    positions: Sequence[Any] | checks.Data | str | Path | None = None,
    dual: Sequence[int] | None = None,
    tilt: float | None = None,
    calibration: str | Path | Array | None = None,
    gain_tolerance: float | None = None,
    false_alarm: float | None = None,
    snapshots: int | None = None,
    sources: int | None = None,
    sector: tuple[float, float] | None = None,
    elevation: float | None = None,
    mode: Mode = "unfolded",
    model: Model | None = None,
    refine: bool = True,
    device: str | torch.device = "cpu",
    progress: bool = False,
    **options: Unpack[ArrayOptions],
) -> Answer[DoAResult]:
    """Find the sources in every frame of an array's snapshots.

    One-bit I and Q go to :class:`RoS`, or to :class:`ROCSDoA` if ``sources`` is given. Real values
    are magnitudes from two lines of sensors, and go to :class:`ToyBar`.

    Args:
        source: A path, a :class:`Capture`, or an array ``([frames,] sensors, snapshots)``.
        array: The sensors. By default they are as the capture or the next five keywords say, or
            else a line at half a wavelength.
        sensors: Their number, which tells the axes apart.
        spacing: Of a uniform line, in wavelengths; with ``dual`` it is 0.25 by default.
        positions: In wavelengths: one number for each sensor on a line, or two on a plane. A
            variable's name or a table's path also serves.
        dual: The number of sensors on each of two lines, for magnitudes.
        tilt: The degrees between those lines.
        calibration: A file or an array from :func:`unfold.calibrate`.
        gain_tolerance: The gains' RMS relative error where the data cannot show it; by default 0.1.
        false_alarm: The chance in each frame of listing a source that is not there; by default
            0.005.
        snapshots: Cut a long recording into frames of this many.
        sources: Their number, if it is known. The signs must be taken at a zero threshold.
        sector: The first and the last angle to look at, in degrees. On a plane they run
            counter-clockwise, and may pass 180°.
        elevation: On a plane, that of all sources, if it is known.
        mode: ``unfolded`` for a trained model, or ``classical`` for the paper's constants.
        model: A shipped name, a saved model or a solver, in place of the usual one.
        refine: Fit the likelihood off the grid, which also gives error bars.
        device: Where to compute.
        progress: Show a bar for a long capture.
        **options: ``threshold``, ``axes`` and the other keywords of :func:`unfold.read`;
            ``circle``, ``position_unit``, ``carrier``, ``wave_speed``, ``band`` and ``sample_rate``
            (see :class:`ArrayOptions`); and ``frame``, ``drop``, ``skip_bad``, ``quantize``,
            ``unsigned``, ``dither``, ``seed`` and ``conjugate`` (see :class:`SampleOptions`). The
            dither is ``gaussian`` by default, and ``zero`` with ``sources`` or ``band``.

    Returns:
        The answer. In its result, ``stuck`` has an entry for each channel of the capture.
    """
    check_counts(sources=sources)
    given = checked("doa", options, ArrayOptions)
    idle = _idle(given | {"gain_tolerance": gain_tolerance}, refine)
    given.setdefault("dither", "zero" if sources or "band" in given else "gaussian")
    choice = SolverChoice(mode, model, device)
    stated = {"sensors": sensors, "spacing": spacing, "positions": positions}
    stream = open_snapshots(
        source, given, snapshots, progress, array, **stated, dual=dual, tilt=tilt
    )
    if tilt is not None and stream.is_complex:
        idle["tilt"] = "for one-bit data"
    if spacing is not None and positions is not None:
        idle["spacing"] = "beside `positions=`"
    for name, when in idle.items():
        stream.notes.add(f"`{name}=` has no effect {when}")
    search = solvers.Search(sources, sector, elevation, calibration, gain_tolerance, false_alarm)
    if "band" not in given and stream.capture.setting("dual") is None:
        band.point_out_channels(stream, is_cut=snapshots is not None)
    if stream.is_complex:
        solver, channels = solvers.for_signs(stream, choice, search, refine)
        batches = _from_signs(stream, solver, channels, is_band="band" in given)
    else:
        solver = solvers.for_magnitudes(stream, choice, search, refine)
        batches = _from_magnitudes(stream, solver)

    gathered, report, first = Gathered[DoAResult](BULKY), Report(), Record()
    frame = None
    for chunk, result in batches:
        numbers = chunk.numbers
        require_finite(result, numbers, "try `mode='classical'`, or another `model=`")
        if frame is None and stream.is_complex:
            frame = chunk.frame(0)
        for number, fields in zip(numbers, gathered.add(result, numbers), strict=True):
            record = reporting.without_padding(fields)
            first = first or record
            if stream.several:
                record = {name: value for name, value in record.items() if name not in BULKY}
            report.records.append(stream.lead(number) | record)
            report.rows += table_rows(reporting.rows(record), stream.lead(number))
    grid = solver.grid.cpu().numpy()
    if not stream.several:
        report.shared["grid"] = grid
    reporting.explain(report.records, stream.notes, magnitudes=not stream.is_complex)
    return Answer(
        result=gathered.result(stream.batched),
        notes=stream.notes.messages,
        frames=gathered.frames,
        solver=solver,
        report=report,
        draw=partial(_draw, solver, grid, first, frame),
        inputs=stream.capture.paths + files_among(model, calibration),
    )


def _idle(given: dict[str, Any], refine: bool) -> dict[str, str]:
    """The keywords that were given in vain, and when that is so. Earlier releases took them."""
    idle = {}
    if not given.get("quantize"):
        names = ("dither", "seed") if "band" in given else ("dither", "seed", "unsigned")
        idle = {name: "without `quantize=True`" for name in names if given.get(name)}
    if given["gain_tolerance"] is not None and not refine:
        idle["gain_tolerance"] = "without the refinement"
    return idle


def _from_signs(
    stream: Stream, solver: Any, channels: list[int], is_band: bool
) -> Iterator[tuple[Chunk, Any]]:
    for chunk in stream.values(channels) if is_band else stream.signs(channels):
        if is_band:
            chunk = chunk._replace(y=chunk.y.conj()) if stream.converter.conjugate else chunk
            result = solver.of_samples(chunk.y)
            if stream.capture.setting("distorted"):
                stream.notes.add(DISTORTED)
                result.ambiguous = result.ambiguous | (result.count > 0)
        elif chunk.threshold is None:
            result = solver(chunk.y)
        else:
            result = solver(chunk.y, chunk.threshold)
        stuck = result.stuck.new_zeros(len(chunk.y), stream.channels)
        stuck[:, channels] = result.stuck
        result.stuck = stuck
        yield chunk, result


def _from_magnitudes(stream: Stream, solver: Any) -> Iterator[tuple[Chunk, Any]]:
    for chunk in stream.values(stream.kept):
        yield chunk, solver(chunk.y.astype(np.float32))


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
