"""Positions from a capture of ranges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from tqdm import tqdm

import unfold
from unfold.core.batching import select
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io.fixes import Fix, stacked
from unfold.io.results import Report
from unfold.refine.positions.problem import PositionResult, Status
from unfold.tasks.answer import Answer, Notes
from unfold.tasks.gathering import Gathered, Record
from unfold.tasks.locate import altitude, reporting
from unfold.tasks.locate.batches import batches
from unfold.tasks.locate.survey import survey
from unfold.tasks.options import LogOptions, Mode, check_counts, checked
from unfold.tasks.reading import Source, ranges_of
from unfold.tasks.solving import Model, SolverChoice

# The most fixes that finish too soon to need a progress bar.
QUICK = 8192
# Enough to print a latitude to a millimetre, and seconds since 1970 to a millisecond.
DIGITS = 14


def locate(
    source: Source,
    *,
    height: float | None = None,
    min_anchors: int = 1,
    mode: Mode = "unfolded",
    model: Model | None = None,
    refine: bool = True,
    device: str | torch.device = "cpu",
    progress: bool = False,
    **options: Unpack[LogOptions],
) -> Answer[PositionResult]:
    """Locate the target of every fix with :class:`CFNAO`, and name the ranges that it rejects.

    The log is first fitted as a whole. That finds a wrong unit, and the noise to judge each fix by.

    Args:
        source: A path, a list of the tables of one log, or a :class:`Capture`. Or an array: one-way
            ranges ``([fixes,] M)`` with ``anchors`` ``(M, D)``, or bistatic ones
            ``([fixes,] M, L)`` with ``transmitters`` and ``receivers``.
        height: The target's z, if it is known; for a log in degrees, its altitude.
        min_anchors: Leave out fixes with fewer distinct stations.
        mode: ``unfolded`` for a trained model, or ``classical`` for the paper's constants.
        model: A shipped name, a saved model or a solver. The usual one is ``cfn-ao-indoor`` for
            one-way ranges, and ``cfn-ao`` for bistatic ones.
        refine: Refit the ranges that are kept, which also gives a covariance.
        device: Where to compute.
        progress: Show a bar for a long log.
        **options: The keywords of :func:`unfold.read` for ranges: ``anchors``, ``transmitters``,
            ``receivers``, ``columns``, ``window``, ``range_unit``, ``time_unit``, ``missing``,
            ``minus_baseline``, ``tag``, ``tags``, ``tag_order`` and ``encoding``.

    Returns:
        The answer. Its ``frames`` are places in the capture's ``fixes``. For a log in degrees the
        result is in metres from the capture's ``origin``, and the table is in degrees.
    """
    check_counts(min_anchors=min_anchors)
    choice = SolverChoice(mode, model, device)
    capture = ranges_of(source, checked("locate", options, LogOptions))
    notes, every = Notes(capture), capture.fixes or []
    numbers = _with_enough_stations(every, min_anchors, notes)
    fixes = [every[number] for number in numbers]
    is_bistatic = fixes[0].receivers is not None
    solver = choice.build(unfold.CFNAO, "cfn-ao" if is_bistatic else "cfn-ao-indoor", refine=refine)
    may_lack_baseline = is_bistatic and not capture.setting("minus_baseline")
    # A site that was learned in two coordinates stays in their plane.
    earth = None if solver.site and fixes[0].transmitters.shape[1] == 2 else capture.origin
    log = survey(fixes, height, earth, solver.site, may_lack_baseline, notes)

    gathered, records = Gathered[PositionResult](), dict[int, Record]()
    hidden = None if progress and len(fixes) > QUICK else True  # None shows it on a terminal.
    for places in tqdm(list(batches(fixes)), unit="batch", disable=hidden):
        batch = [fixes[place] for place in places]
        inputs, z = altitude.on_the_earth(stacked(batch), height, earth)
        result = solver(**inputs, height=z, noise_std=log.noise_std)
        result = altitude.as_asked(result, batch[0].transmitters.shape[1], height, earth)
        if log.fits_nothing and result.status is not None:
            result = replace(result, status=result.status.clamp_min(Status.FITS_NO_POSITION.value))
        solved = reporting.records(batch, gathered.add(result, places), capture.origin)
        records.update(zip(places, solved, strict=True))
    report = Report([records[place] for place in range(len(fixes))])
    report.rows = [
        reporting.row(*pair, capture.origin) for pair in zip(fixes, report.records, strict=True)
    ]
    if log.noise_std is not None:
        report.shared["noise_std"] = log.noise_std
    reporting.summarise(report, capture.origin, notes)
    whole = select(gathered.result(batched=True), torch.tensor(gathered.frames).argsort())
    return Answer(
        result=whole if "fixes" in (capture.axes or ()) else gathered.result(batched=False),
        notes=notes.messages,
        frames=numbers,
        solver=solver,
        report=report,
        draw=partial(_draw, fixes, report.records),
        inputs=capture.paths + files_among(model),
        digits=DIGITS,
    )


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
