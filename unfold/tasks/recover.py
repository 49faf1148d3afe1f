"""Sparse vectors from a capture of signs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch

import unfold
from unfold.core import checks
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io import axes, opening
from unfold.io.capture import Capture
from unfold.io.results import Report
from unfold.refine.sparse.problem import LEAST_EXPLAINED, SparseResult
from unfold.tasks.answer import Answer, Notes
from unfold.tasks.gathering import Gathered, Record, table_rows
from unfold.tasks.options import Mode, SignOptions, checked
from unfold.tasks.reading import Source, samples_of
from unfold.tasks.solving import Model, SolverChoice, require_finite
from unfold.tasks.stream import Stream

MATRIX_NAMES = ("matrix", "A")
BULKY = ("x", "flips")


def recover(
    source: Source,
    matrix: str | Path | checks.Data | None = None,
    sparsity: int | None = None,
    *,
    mode: Mode = "unfolded",
    model: Model | None = None,
    refine: bool = True,
    device: str | torch.device = "cpu",
    progress: bool = False,
    **options: Unpack[SignOptions],
) -> Answer[SparseResult]:
    """Recover the sparse ``x`` of every frame of signs ``sign(matrix @ x)``, with :class:`ROCS`.

    Args:
        source: A path, a :class:`Capture`, or an array ``([frames,] measurements)``.
        matrix: ``(measurements, unknowns)``, as an array, a variable's name or a file. By default
            it is the capture's variable ``matrix`` or ``A``.
        sparsity: The number of non-zeros; by default the capture's variable of that name.
        mode: ``unfolded`` for a trained model, or ``classical`` for the paper's constants.
        model: A shipped name, a saved model or a solver, in place of the usual one.
        refine: Maximise the signs' likelihood from the result.
        device: Where to compute.
        progress: Show a bar for a long capture.
        **options: ``variable``, ``axes``, ``packed``, ``bit_order`` and ``encoding``, as in
            :func:`unfold.read`; and ``frame``, ``drop``, ``skip_bad``, ``quantize`` and
            ``unsigned`` (see :class:`SignOptions`).

    Returns:
        The answer. In its result, ``flips`` has an entry for each measurement, dropped ones too.
    """
    given, choice = checked("recover", options, SignOptions), SolverChoice(mode, model, device)
    capture = samples_of(source, given | {"iq": False}, others=(*MATRIX_NAMES, matrix))
    capture, notes = capture.told(sparsity=sparsity), Notes(capture)
    if capture.levels is not None:
        notes.add("the signs are taken to be at a zero threshold, so the capture's is not used")
        capture.levels = None
    whole = _matrix(capture, matrix, given.get("encoding"), notes.add)
    frames = axes.sign_frames(capture, notes.add, len(whole))
    stream = Stream(capture, frames, notes, given, progress)
    if stream.channels != len(whole):
        raise InputError(f"there are {stream.channels} signs, and the matrix has {len(whole)} rows")
    if (sparsity := capture.whole_number("sparsity")) is None:
        raise InputError("give the number of non-zeros with `sparsity=`")
    solver = choice.build(unfold.ROCS, "rocs", sparsity=sparsity, refine=refine)
    used = checks.finite("matrix", checks.real("matrix", whole[stream.kept]))

    gathered, report, first = Gathered[SparseResult](BULKY), Report(), Record()
    for chunk in stream.signs(stream.kept):
        result = solver(chunk.y, used)
        require_finite(result, chunk.numbers, "try `mode='classical'`")
        flips = result.flips.new_zeros(len(chunk.y), stream.channels)
        flips[:, stream.kept] = result.flips
        result.flips = flips
        for number, fields in zip(chunk.numbers, gathered.add(result, chunk.numbers), strict=True):
            first = first or fields
            record = _record(fields, dense=not stream.several)
            report.records.append(stream.lead(number) | record)
            report.rows += table_rows(_rows(record), stream.lead(number))
    _explain(report.records, notes)
    return Answer(
        result=gathered.result(stream.batched or _is_batch_of_one(source, given)),
        notes=notes.messages,
        frames=gathered.frames,
        solver=solver,
        report=report,
        draw=partial(_draw, first),
        inputs=capture.paths + files_among(model, matrix),
    )


def _is_batch_of_one(source: Source, given: dict[str, Any]) -> bool:
    """Whether this is an array ``(1, measurements)``. A file's single row is only a vector."""
    is_row = isinstance(source, np.ndarray | torch.Tensor) and source.shape[:-1] == (1,)
    return is_row and given.get("frame") is None and given.get("axes") is None


def _matrix(
    capture: Capture, reference: Any, encoding: str | None, tell: Callable[[str], None]
) -> np.ndarray:
    if reference is None:
        reference = next(filter(capture.contents.find, MATRIX_NAMES), None)
    if reference is None:
        raise InputError("the capture has no variable matrix or A; give one with `matrix=`")
    matrix = opening.referred_to(capture, "matrix", reference, encoding, tell).whole()
    if matrix.ndim != 2:
        raise InputError(f"the matrix must be measurements by unknowns, got shape {matrix.shape}")
    return matrix


def _record(fields: Record, dense: bool) -> Record:
    """A frame's fields with its non-zeros listed. Only a ``dense`` one keeps whole vectors."""
    support = np.flatnonzero(fields["x"])
    record = {name: value for name, value in fields.items() if dense or name not in BULKY}
    listed = {"support": support, "values": fields["x"][support]}
    return record | listed | {"flip_count": fields["flips"].sum()}


def _explain(records: list[Record], notes: Notes) -> None:
    """Say what a poor fit means. One that explains nearly every sign has too few to go on."""
    poor = np.array([record["explained"] for record in records if record["poor_fit"]])
    wrong, loose = poor[poor < LEAST_EXPLAINED[1]], poor[poor >= LEAST_EXPLAINED[1]]
    if len(wrong):
        notes.add(
            f"in {len(wrong)} of {len(records)} frames the result explains only "
            f"{wrong.mean():.0%} of the signs; check `sparsity=`, which may be too low, and "
            "that the matrix is theirs"
        )
    if len(loose):
        notes.add(
            f"in {len(loose)} of {len(records)} frames other results would do as well, since the "
            "signs are too few or too alike, or the matrix's columns are dependent or far apart "
            "in length; measure more, with both signs common"
        )
    fair = np.array([record["explained"] for record in records if not record["poor_fit"]])
    if len(short := fair[fair < LEAST_EXPLAINED[1]]):
        notes.add(
            f"in {len(short)} of {len(records)} frames {1 - short.mean():.0%} of the signs "
            "disagree with the result; unless they are that noisy, raise `sparsity=`"
        )


def _rows(record: Record) -> list[Record]:
    fit = {"flipped_signs": record["flip_count"]}
    fit |= {name: record[name] for name in ("explained", "poor_fit")}
    entries = zip(record["support"], record["values"], strict=True)
    return [{"index": index, "value": value} | fit for index, value in entries]


def _draw(fields: Record) -> Any:
    from unfold.tasks import pictures  # Matplotlib is slow to import.

    return pictures.sparse(fields["x"])
