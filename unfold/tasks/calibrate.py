"""An array's gains and offsets from a capture of its own frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from tqdm import tqdm

from unfold.core import checks
from unfold.declarations import keyword_section
from unfold.errors import InputError
from unfold.files import keep_copy, precious_kind
from unfold.io.bits import join_parts, split_parts
from unfold.io.capture import Capture
from unfold.io.results import Report
from unfold.io.rig import as_json, save_calibration
from unfold.options import CalibrateOptions
from unfold.physics.arrays import Array, DualULA
from unfold.refine.directions.calibration import A, Calibration, Reference, fit_calibration
from unfold.tasks import stream
from unfold.tasks.answer import NOTES_LOG, Answer, Notes
from unfold.tasks.plan import Plan
from unfold.tasks.reading import Source, paths_of
from unfold.tasks.snapshots import Snapshots, open_snapshots

# Samples per sensor. This many fix a phase to about a fifth of a degree.
ENOUGH_SAMPLES = 2**15
# However long they are, this many frames are used, for the variety of their sources.
ENOUGH_FRAMES = 50


@dataclass(repr=False, eq=False, kw_only=True)
class CalibrationAnswer(Answer[Calibration[Array]]):
    """The gains as an :class:`Answer`. ``result.array`` is the calibrated array."""

    reference: Reference | None

    SUFFIXES = (".json",)
    KIND = "calibration"

    def save(self, path: str | Path) -> None:
        """Write the calibration as .json, for ``calibration=`` or :func:`load_calibration`.

        Another calibration of that name is kept beside it, and a note says where.
        """
        path = self.destination(path, self.inputs)
        content = as_json(self.result.array, self.reference).encode()
        if precious_kind(path) and path.read_bytes().split() != content.split():
            self.notes.append(f"the calibration that was in {path} is kept as {keep_copy(path)}")
            NOTES_LOG.info(self.notes[-1])
        save_calibration(self.result.array, path, self.reference)


@dataclass(frozen=True, kw_only=True)
class CalibratePlan(Plan):
    """With the array as it is known so far. There is no solver."""

    array: Array
    reference: Reference | None
    device: torch.device


@overload
def calibrate(
    source: A,
    y: Source,
    threshold: Any = None,
    reference: Reference | None = None,
    **options: Any,
) -> A: ...
@overload
def calibrate(*, array: A, y: Source, **options: Any) -> A: ...
@overload
def calibrate(source: Source, **options: Any) -> CalibrationAnswer: ...
def calibrate(
    source: Any = None,
    y: Any = None,
    threshold: Any = None,
    reference: Reference | None = None,
    **keywords: Any,
) -> Array | CalibrationAnswer:
    """Learn the ``gains`` that best explain an array's one-bit frames, at unit RMS.

    With a threshold, the comparators' ``offsets`` are learned too. The frames need sources that
    differ from one to the next, or a single source at the ``reference``.

    ``calibrate(source)`` gives an :class:`Answer`, as the other tasks do, and reads only as many
    frames as it needs. ``calibrate(array, y, threshold)`` gives just the calibrated array. No
    channel can be dropped.

    Args:
        source: A path, a :class:`Capture` or signs ``(frames, sensors, snapshots)``. Or, with
            ``y``, the array: its positions, and any gains known so far.
        y: The frames, in any of those forms, if the array comes first.
    """
    options = CalibrateOptions(threshold=threshold, reference=reference, **keywords)
    if options.drop:
        raise InputError("calibrate all channels, and pass `drop=` where they are used")
    if y is not None:
        if source is not None and options.array is not None:
            raise InputError("give the array first or as `array=`, not both")
        array, source = source if options.array is None else options.array, y
        checks.instance("array", array, Array, "unfold.ULA(16)")
        reading = options.given() - {"array", "threshold", "reference", "device", "progress"}
        if not (reading or paths_of(y) or isinstance(y, Capture)):
            return fit_calibration(array, y, threshold, reference).array
        options = replace(options, array=array)
    elif source is None or isinstance(source, Array | DualULA):
        raise InputError("calibration needs frames: a path, a capture or an array of signs")
    answer = _calibrated(_resolve(*open_snapshots(source, options)))
    return answer if y is None else answer.result.array


calibrate.__doc__ = f"{calibrate.__doc__}{keyword_section(CalibrateOptions)}"


def _resolve(capture: Capture, options: CalibrateOptions) -> CalibratePlan:
    snapshots = Snapshots.of(capture, options, "gaussian")
    frames, notes = snapshots.frames, snapshots.notes
    if not frames.is_complex:
        raise InputError("calibration needs I and Q; use `variable='I,Q'` or `interleaved=True`")
    array, channels = snapshots.array()
    enough = max(ENOUGH_SAMPLES // frames.y.shape[1], ENOUGH_FRAMES)
    if len(frames.numbers) > enough:
        notes.add(f"the first {enough} of {len(frames.numbers)} frames are enough")
    return CalibratePlan(
        frames=replace(frames, numbers=frames.numbers[:enough]),
        channels=channels,
        solver=None,
        notes=notes,
        inputs=capture.paths,
        progress=options.progress,
        array=array,
        reference=options.reference,
        device=checks.device(str(options.device)),
    )


def _calibrated(plan: CalibratePlan) -> CalibrationAnswer:
    channels, reference, chunks = plan.channels, plan.reference, list(stream.signs(plan))
    length = min(ENOUGH_SAMPLES, *(chunk.y.shape[2] for chunk in chunks))
    if any(chunk.edges is not None for chunk in chunks):
        plan.notes.add("the calibration uses only the signs of the converter's levels")
    parts = split_parts(np.concatenate([chunk.y[..., :length] for chunk in chunks]))
    y = checks.signs(join_parts(np.sign(parts)), plan.device, iq=True)
    levels = [chunk.threshold[..., :length] for chunk in chunks if chunk.threshold is not None]
    threshold = np.concatenate(levels) if levels else None
    hidden = None if plan.progress else True  # None shows it on a terminal.
    with tqdm(unit=" rounds", desc="calibrating", disable=hidden) as bar:
        found = fit_calibration(plan.array, y, threshold, reference, bar.update)

    columns = _columns(found, channels)
    rows = [{name: each[k].item() for name, each in columns.items()} for k in range(len(channels))]
    plan.notes.add(f"fitted {len(y)} frames in {len(found.changes)} rounds")
    _explain(found, channels, plan.notes, reference is not None, threshold is not None)
    return CalibrationAnswer(
        result=found,
        notes=plan.notes.messages,
        frames=[number for chunk in chunks for number in chunk.numbers],
        solver=None,
        report=Report([columns | {"ramp_known": reference is not None}], rows),
        draw=partial(_draw, columns, found.changes),
        inputs=plan.inputs,
        reference=reference,
    )


def _columns(found: Calibration[Array], channels: list[int]) -> dict[str, Any]:
    gains, offsets = np.array(found.array.gains), found.array.offsets
    columns = {
        "channel": np.array(channels),
        "gain_db": 20 * np.log10(abs(gains)),
        "phase_deg": np.angle(gains, deg=True),
        "phase_std_deg": found.phase_std,
    }
    if offsets:
        columns |= {"offset_i": np.real(offsets), "offset_q": np.imag(offsets)}
    return columns


def _explain(
    found: Calibration[Array],
    channels: list[int],
    notes: Notes,
    has_reference: bool,
    has_threshold: bool,
) -> None:
    if not found.settled:
        change = found.changes[-1]
        notes.add(f"the gains were still changing by {change:.1%} a round; record more frames")
    if not has_reference:
        notes.add(
            "the phase ramp is unknown, and shifts all sines alike; `reference=ANGLE` fixes it"
        )
    if not has_threshold:
        notes.add("without a threshold the comparators' offsets have no unit, and are not learned")
    for sensor in found.stuck:
        notes.add(f"channel {channels[sensor]} is stuck, so its gain is not known")


def _draw(columns: dict[str, np.ndarray], changes: Sequence[float]) -> Any:
    from unfold.tasks import pictures  # Matplotlib is slow to import.

    return pictures.gains(columns, changes)
