"""Positions from a capture of ranges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import unfold
from unfold.core.batching import map_tensors, select
from unfold.declarations import takes
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io.capture import Capture
from unfold.io.fixes import Fix, stacked
from unfold.io.geodesy import LocalFrame
from unfold.io.results import Report
from unfold.options import (
    LocateOptions,
)
from unfold.refine.positions.problem import PositionResult, Status
from unfold.tasks.answer import Answer, Notes
from unfold.tasks.gathering import Gathered, Record
from unfold.tasks.locate import altitude, reporting
from unfold.tasks.locate.batches import batches
from unfold.tasks.locate.survey import Survey, survey
from unfold.tasks.reading import Source, ranges_of
from unfold.tasks.solving import build_solver

# The most fixes that finish too soon to need a progress bar.
QUICK = 8192
# Enough to print a latitude to a millimetre, and seconds since 1970 to a millisecond.
DIGITS = 14


@dataclass(frozen=True)
class LocatePlan:
    """What to do with a log's fixes. See :mod:`unfold.tasks.plan`.

    Attributes:
        numbers: Their places in the capture.
        origin: For a log in degrees, where its metres are measured from.
        earth: The same, if the Earth's curvature is allowed for.
        log: What the log shows as a whole.
    """

    fixes: list[Fix]
    numbers: list[int]
    batched: bool
    height: float | None
    origin: LocalFrame | None
    earth: LocalFrame | None
    log: Survey
    solver: Any
    notes: Notes
    inputs: list[Path]
    progress: bool


@takes(LocateOptions)
def locate(source: Source, options: LocateOptions) -> Answer[PositionResult]:
    """Locate the target of every fix with :class:`CFNAO`, and name the ranges that it rejects.

    The log is first fitted as a whole. That finds a wrong unit, and the noise to judge each fix by.
    The usual model is ``cfn-ao-indoor`` for one-way ranges, and ``cfn-ao`` for bistatic ones.

    The answer's ``frames`` are places in the capture's ``fixes``. For a log in degrees the result
    is in metres from the capture's ``origin``, and the table is in degrees.

    Args:
        source: A path, a list of the tables of one log, or a :class:`Capture`. Or an array: one-way
            ranges ``([fixes,] M)`` with ``anchors`` ``(M, D)``, or bistatic ones
            ``([fixes,] M, L)`` with ``transmitters`` and ``receivers``.
    """
    capture = ranges_of(source, options)
    plan = resolve(capture, options, Notes(capture))
    gathered, records = _located(plan)
    whole = gathered.result(plan.batched)
    result = select(whole, torch.tensor(gathered.frames).argsort()) if plan.batched else whole
    answer = _answered(plan, records, result)
    reporting.summarise(answer.report, plan.origin, plan.notes)
    return answer


def one_by_one(plan: LocatePlan) -> Iterator[Answer[PositionResult]]:
    """An answer for each of the fixes, which are solved together. None of them ends the others."""
    gathered, records = _located(plan)
    whole = gathered.result(batched=True)
    for place, row in enumerate(torch.tensor(gathered.frames).argsort().tolist()):
        own = replace(plan, fixes=[plan.fixes[place]], numbers=[plan.numbers[place]])
        answer = _answered(own, [records[place]], map_tensors(itemgetter(row), whole))
        reporting.summarise_fix(answer.report, plan.origin, plan.notes)
        yield answer


def _located(plan: LocatePlan) -> tuple[Gathered[PositionResult], list[Record]]:
    """The results in the order of their batches, and the records in that of the fixes."""
    fixes, gathered, records = plan.fixes, Gathered[PositionResult](), dict[int, Record]()
    hidden = None if plan.progress and len(fixes) > QUICK else True  # None shows it on a terminal.
    for places in tqdm(list(batches(fixes)), unit="batch", disable=hidden):
        batch = [fixes[place] for place in places]
        solved = reporting.records(batch, gathered.add(_solved(plan, batch), places), plan.origin)
        records.update(zip(places, solved, strict=True))
    return gathered, [records[place] for place in range(len(fixes))]


def _answered(
    plan: LocatePlan, records: list[Record], result: PositionResult
) -> Answer[PositionResult]:
    rows = [reporting.row(*pair, plan.origin) for pair in zip(plan.fixes, records, strict=True)]
    report = Report(records, rows)
    if plan.log.noise_std is not None:
        report.shared["noise_std"] = plan.log.noise_std
    return Answer(
        result=result,
        notes=plan.notes.messages,
        frames=plan.numbers,
        solver=plan.solver,
        report=report,
        draw=partial(_draw, plan.fixes, records),
        inputs=plan.inputs,
        digits=DIGITS,
    )


def resolve(capture: Capture, options: LocateOptions, notes: Notes) -> LocatePlan:
    """Make every decision, and note what the log shows as a whole."""
    every = capture.fixes or []
    numbers = _with_enough_stations(every, options.min_anchors, notes)
    fixes = [every[number] for number in numbers]
    is_bistatic = fixes[0].receivers is not None
    shipped = "cfn-ao" if is_bistatic else "cfn-ao-indoor"
    solver = build_solver(options, unfold.CFNAO, shipped, refine=options.refine)
    may_lack_baseline = is_bistatic and not capture.has_baselines_added
    # A site that was learned in two coordinates stays in their plane.
    earth = None if solver.site and fixes[0].transmitters.shape[1] == 2 else capture.origin
    return LocatePlan(
        fixes=fixes,
        numbers=numbers,
        batched="fixes" in (capture.axes or ()),
        height=options.height,
        origin=capture.origin,
        earth=earth,
        log=survey(fixes, options.height, earth, solver, may_lack_baseline, notes),
        solver=solver,
        notes=notes,
        inputs=capture.paths + files_among(options.model),
        progress=options.progress,
    )


def _solved(plan: LocatePlan, batch: Sequence[Fix]) -> PositionResult:
    inputs, z = altitude.on_the_earth(stacked(batch), plan.height, plan.earth)
    result = plan.solver(**inputs, height=z, noise_std=plan.log.noise_std)
    result = altitude.as_asked(result, batch[0].transmitters.shape[1], plan.height, plan.earth)
    if plan.log.fits_nothing and result.status is not None:
        return replace(result, status=result.status.clamp_min(Status.FITS_NO_POSITION.value))
    return result


def _with_enough_stations(fixes: Sequence[Fix], least: int, notes: Notes) -> list[int]:
    numbers = [n for n, fix in enumerate(fixes) if least == 1 or fix.stations >= least]
    if not numbers:
        raise InputError(f"no fix has {least} distinct stations; lower `min_anchors=`")
    if left_out := len(fixes) - len(numbers):
        notes.add(f"{left_out} of {len(fixes)} fixes have fewer stations and are left out")
    return numbers


def _draw(fixes: Sequence[Fix], records: Sequence[Record]) -> Any:
    from unfold.tasks.locate import picture  # Matplotlib is slow to import.

    return picture.geometry(fixes, records)
