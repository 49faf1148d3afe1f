"""Ranges as a capture of fixes, from the tables of a log or from arrays."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfold.core import checks
from unfold.errors import InputError
from unfold.io import formats, range_rows, text
from unfold.io.capture import Capture
from unfold.io.columns import METRES, role_of, split_name
from unfold.io.fixes import Fix, fixes, stacked
from unfold.io.variables import Contents, Variable
from unfold.options import LogOptions


def has_range_column(path: Path, encoding: str | None) -> bool:
    """Whether a table's header shows it to be a log of ranges."""
    with formats.reading(path):
        header = text.read(path, encoding).header or []
    return any(role_of(split_name(name)[0]) == "range" for name in header)


def from_tables(paths: Sequence[Path], layout: LogOptions) -> Capture:
    """The fixes of a log. Its samples are their ranges, padded with NaN."""
    _require_stations_in_files(layout)
    notes: list[str] = []
    log = range_rows.read(paths, layout, notes.append)
    capture = capture_of(list(fixes(log, layout.window, notes.append)), log, layout)
    capture.paths = [*paths, Path(layout.anchors)] if layout.anchors else list(paths)
    capture.notes = notes
    return capture


def capture_of(found: list[Fix], log: range_rows.Rows, layout: LogOptions) -> Capture:
    """Some fixes of a log as a capture."""
    most = np.max([fix.ranges.shape for fix in found], 0).tolist()
    axes = _axes(bistatic=found[0].receivers is not None)
    shape = (len(found), *most)[: len(axes)]
    capture = Capture(Variable(shape, False, lambda index: stacked(found)["ranges"][index], axes))
    capture.fixes, capture.origin = found, log.frame
    capture.has_baselines_added = layout.minus_baseline
    return capture


def from_contents(contents: Contents, layout: LogOptions) -> Capture:
    """The fixes of an array file."""
    _require_stations_in_files(layout)
    ranges, receivers = contents.find("ranges"), contents.find("receivers")
    transmitters = contents.find("transmitters") or contents.find("anchors")
    if ranges is None or transmitters is None:
        raise InputError(
            "the file needs the variables ranges and anchors, or ranges, transmitters and "
            f"receivers; it has {contents.listing()}"
        )
    capture = from_arrays(
        ranges.whole(), transmitters.whole(), receivers and receivers.whole(), layout
    )
    capture.contents = contents
    return capture


def from_arrays(ranges: Any, transmitters: Any, receivers: Any, layout: LogOptions) -> Capture:
    """Fixes from ranges ``(..., M, L)``, or one-way ones ``(..., M)`` if ``receivers`` is None."""
    if layout.columns or layout.window or layout.anchors or layout.tag is not None or layout.tags:
        raise InputError(
            "`columns=`, `window=`, `tag=`, `tags=` and a file of `anchors=` are for tables"
        )
    ranges, stations = _real("ranges", ranges), [_real("transmitters", transmitters)]
    if receivers is not None:
        stations.append(_real("receivers", receivers))
    elif layout.minus_baseline:
        raise InputError("`minus_baseline=True` is for bistatic ranges, and these are one-way")
    if any(group.ndim not in (2, 3) for group in stations):
        raise InputError("stations must have shape (stations, 2 or 3), or one such for each fix")
    counts = tuple(group.shape[-2] for group in stations)
    if receivers is None and ranges.shape == (*counts, 1):  # MATLAB's column vector
        ranges = ranges[:, 0]
    if ranges.shape[-len(counts) :] != counts:
        raise InputError(
            f"ranges must end in shape {counts} for these stations, got {ranges.shape}"
        )
    is_single = ranges.shape == counts
    ranges = ranges.reshape(-1, *counts)
    if any(group.ndim == 3 and len(group) != len(ranges) for group in stations):
        raise InputError(f"there are {len(ranges)} fixes, and another number of station sets")
    notes: list[str] = []
    ranges = range_rows.without_codes(ranges, layout.missing, notes.append)
    ranges = ranges * METRES[layout.range_unit or "m"]
    if layout.minus_baseline:
        ranges = ranges + baselines(*stations)
    axes = _axes(bistatic=receivers is not None)
    capture = Capture(ranges[0], axes=axes[1:]) if is_single else Capture(ranges, axes=axes)
    capture.fixes, capture.notes = [], notes
    for number, values in enumerate(ranges.reshape(len(ranges), counts[0], -1)):
        own = [group[number] if group.ndim == 3 else group for group in stations]
        capture.fixes.append(Fix(number, values, own[0], None if receivers is None else own[1]))
    capture.has_baselines_added = layout.minus_baseline
    return capture


def baselines(transmitters: np.ndarray, receivers: np.ndarray) -> np.ndarray:
    """``(..., M, L)``: the direct path from each transmitter to each receiver."""
    return np.linalg.norm(transmitters[..., None, :] - receivers[..., None, :, :], axis=-1)


def _axes(bistatic: bool) -> tuple[str, ...]:
    return ("fixes", "transmitters", "receivers") if bistatic else ("fixes", "anchors")


def _real(name: str, values: Any) -> np.ndarray:
    return checks.real(name, values).detach().cpu().double().numpy()


def _require_stations_in_files(layout: LogOptions) -> None:
    is_table = isinstance(layout.anchors, str | os.PathLike | None)
    if layout.transmitters is not None or layout.receivers is not None or not is_table:
        raise InputError("a file gives its own stations' positions, or takes a file of `anchors=`")
