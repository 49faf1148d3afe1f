"""Sparse vectors from a capture of signs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

import unfold
from unfold.core import checks
from unfold.declarations import takes
from unfold.errors import InputError, Tell
from unfold.files import files_among
from unfold.io import axes, opening
from unfold.io.capture import Capture
from unfold.io.description import whole_number
from unfold.options import (
    FileOptions,
    RecoverOptions,
)
from unfold.refine.sparse.problem import LEAST_EXPLAINED, SparseResult
from unfold.tasks import stream
from unfold.tasks.answer import Answer, Notes
from unfold.tasks.converter import Converter
from unfold.tasks.gathering import Record, gather, on_all_channels
from unfold.tasks.plan import Plan, Selection
from unfold.tasks.reading import Source, samples_of
from unfold.tasks.screening import Chunk
from unfold.tasks.solving import build_solver, require_finite

MATRIX_NAMES = ("matrix", "A")
BULKY = ("x", "flips")


@dataclass(frozen=True, kw_only=True)
class RecoverPlan(Plan):
    """With the rows of the matrix that belong to its channels."""

    matrix: torch.Tensor


@takes(RecoverOptions)
def recover(source: Source, options: RecoverOptions) -> Answer[SparseResult]:
    """Recover the sparse ``x`` of every frame of signs ``sign(matrix @ x)``, with :class:`ROCS`.

    In the answer's result, ``flips`` has an entry for each measurement, dropped ones too.

    Args:
        source: A path, a :class:`Capture`, or an array ``([frames,] measurements)``. The
            ``matrix`` and the ``sparsity`` may follow it without their names.
    """
    plan = planned(source, options)
    return answered(plan, solved(plan))


def planned(source: Source, options: RecoverOptions) -> RecoverPlan:
    """Open the capture, and make every decision."""
    others = (*MATRIX_NAMES, options.matrix)
    capture = samples_of(source, FileOptions.among(options), others, iq=False)
    # A file's single row is only a vector, but an array's is a batch.
    is_row = isinstance(source, np.ndarray | torch.Tensor) and source.shape[:-1] == (1,)
    return _resolve(capture, options, is_row and not options.given() & {"frame", "axes"})


def answered(
    plan: RecoverPlan, batches: Iterable[tuple[Chunk, SparseResult]]
) -> Answer[SparseResult]:
    """The answer for these solved batches."""
    found = gather(plan, batches, BULKY, partial(_record, plan), _rows)
    _explain(found.report.records, plan.notes)
    return found.answer(partial(_draw, found.first))


def _resolve(capture: Capture, options: RecoverOptions, is_batch: bool) -> RecoverPlan:
    notes = Notes(capture)
    if capture.levels is not None:
        notes.add("the signs are taken to be at a zero threshold, so the capture's is not used")
        capture.levels = None
    whole = _matrix(capture, options.matrix, options.encoding, notes.add)
    framed = axes.sign_frames(capture, notes.add, len(whole))
    converter = Converter(
        options.quantize,
        options.unsigned,
        bits=options.bits,
        step=options.step,
        edges=options.edges,
        coding=None if options.packed else options.coding,
    )
    frames = Selection.of(capture, framed, options, converter)
    if frames.channels != len(whole):
        raise InputError(f"there are {frames.channels} signs, and the matrix has {len(whole)} rows")
    sparsity = options.sparsity or whole_number("sparsity", capture.description.sparsity)
    if sparsity is None:
        raise InputError("give the number of non-zeros with `sparsity=`")
    return RecoverPlan(
        frames=replace(frames, batched=frames.batched or is_batch),
        channels=frames.kept,
        solver=build_solver(options, unfold.ROCS, "rocs", sparsity=sparsity, refine=options.refine),
        notes=notes,
        inputs=capture.paths + files_among(options.model, options.matrix),
        progress=options.progress,
        matrix=checks.finite("matrix", checks.real("matrix", whole[frames.kept])),
    )


def solved(plan: RecoverPlan) -> Iterator[tuple[Chunk, SparseResult]]:
    for chunk in stream.signs(plan):
        further = {} if chunk.edges is None else {"edges": chunk.edges}
        result = plan.solver(chunk.y, plan.matrix, **further)
        if further and not plan.solver.refine:
            plan.notes.add("only the refinement uses more than one bit, and it is off")
        require_finite(result, chunk.numbers, "try `mode='classical'`")
        if chunk.relative:
            result.norm = None
        result.flips = on_all_channels(result.flips, plan)
        yield chunk, result


def _matrix(capture: Capture, reference: Any, encoding: str | None, tell: Tell) -> np.ndarray:
    if reference is None:
        reference = next(filter(capture.contents.find, MATRIX_NAMES), None)
    if reference is None:
        raise InputError("the capture has no variable matrix or A; give one with `matrix=`")
    matrix = opening.referred_to(capture, "matrix", reference, encoding, tell).whole()
    if matrix.ndim != 2:
        raise InputError(f"the matrix must be measurements by unknowns, got shape {matrix.shape}")
    return matrix


def _record(plan: Plan, fields: Record) -> Record:
    """A frame's fields with its non-zeros listed. Only a lone one keeps whole vectors."""
    support, dense = np.flatnonzero(fields["x"]), not plan.frames.several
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
    fit |= {name: record[name] for name in ("explained", "poor_fit", "norm") if name in record}
    entries = zip(record["support"], record["values"], strict=True)
    return [{"index": index, "value": value} | fit for index, value in entries]


def _draw(fields: Record) -> Any:
    from unfold.tasks import pictures  # Matplotlib is slow to import.

    return pictures.sparse(fields["x"])
