"""From whatever a caller passes as the measurements to a :class:`Capture`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfold.core import checks
from unfold.declarations import takes
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io import formats, geometry, opening, range_captures
from unfold.io.capture import Capture
from unfold.io.variables import Contents
from unfold.options import FileOptions, LogOptions, ReadOptions
from unfold.tasks import transmitters

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Source = Paths | Capture | checks.Data

# The keywords that only a file can use, as they say how its bytes are laid out.
FORMAT = ("raw", "channels", "packed", "bit_order", "cfg", "board", "iq_order")
FOR_RANGES = vars(LogOptions()).keys()


@takes(ReadOptions)
def read(source: Source, options: ReadOptions) -> Capture:
    """Open a file of samples or of ranges. Large files stay on disk until their frames are used.

    The capture has the ``samples``, any ``threshold``, and the ``array`` or ``radar`` where the
    file describes one. A table is read as a log of ranges if it has a range column, or if a keyword
    for ranges is given. docs/files.md describes the formats.

    Args:
        source: A path, or a list of them: the channels of bare samples, or the tables of one log.
            An array or a capture is also taken, to give it a threshold, axes or stations.
    """
    paths = paths_of(source)
    if _is_ranges(source, options):
        return _only_ranges(source, options)
    if not options.packed and (stray := options.given() & {"bits", "coding"}):
        raise InputError(
            f"here `{min(stray)}=` is for `packed=` samples; give it to the task instead"
        )
    if not paths:
        return samples_of(source, options)
    contents = formats.open_file(paths[0], paths[1:], options, iq=options.iq in (None, True))
    if contents.find("ranges") and options.variable is None:
        return _only_ranges(source, options)
    return described(_from_contents(contents, paths, options, others=()))


def described(capture: Capture) -> Capture:
    """The capture, given the array and the radar that its file describes."""
    capture.array = geometry.described_array(capture)
    capture.radar = geometry.described_radar(capture)
    return capture


def paths_of(source: Any) -> list[Path]:
    """The files that ``source`` names; none if it is a capture or numbers."""
    items = source if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return [Path(item) for item in items]
    return []


def samples_of(
    source: Source, options: FileOptions, others: Sequence[Any] = (), iq: bool = True
) -> Capture:
    """``source`` as a capture of samples, which the caller may change.

    ``others`` are arguments that may name one of the file's variables for another role.
    """
    if paths := paths_of(source):
        contents = formats.open_file(paths[0], paths[1:], options, iq)
        return _from_contents(contents, paths, options, others)
    _refuse_for_data(options.given() & {"variable", "chirps", *FORMAT})
    capture = source.copy() if isinstance(source, Capture) else Capture(source)
    if capture.fixes is not None:
        raise InputError("this capture holds ranges, which are for `unfold.locate`")
    return _arranged(capture, options)


def ranges_of(source: Source, options: LogOptions) -> Capture:
    """``source`` as a capture of ranges."""
    if isinstance(source, Capture) and source.fixes is not None:
        _refuse_for_data(options.given() & FOR_RANGES)
        return source
    if not (paths := paths_of(source)):
        near = options.transmitters
        if options.anchors is not None and not paths_of(options.anchors):
            near, options = (
                options.anchors if near is None else near,
                replace(options, anchors=None),
            )
        if near is None:
            raise InputError(
                "an array of ranges needs its stations' positions: `anchors=`, or "
                "`transmitters=` and `receivers=`"
            )
        ranges = source.samples if isinstance(source, Capture) else source
        return range_captures.from_arrays(ranges, near, options.receivers, options)
    if all(path.suffix.lower() in formats.TABLES for path in paths):
        return range_captures.from_tables(paths, options)
    if len(paths) > 1:
        raise InputError(f"several files must all be tables: {', '.join(formats.TABLES)}")
    capture = range_captures.from_contents(formats.open_file(paths[0]), options)
    capture.paths = paths
    return capture


def _is_ranges(source: Source, options: ReadOptions) -> bool:
    """Whether the keywords or a table's header say so."""
    if options.given() & (FOR_RANGES - {"encoding"}):
        return True
    if isinstance(source, Capture):
        return source.fixes is not None
    paths = paths_of(source)
    if not paths or paths[0].suffix.lower() not in formats.TABLES or options.given() & set(FORMAT):
        return False
    return range_captures.has_range_column(paths[0], options.encoding)


def _only_ranges(source: Source, options: ReadOptions) -> Capture:
    if stray := options.given() - FOR_RANGES:
        raise InputError(f"`{min(stray)}=` is for samples, and these are ranges")
    return ranges_of(source, options)


def _refuse_for_data(given: set[str]) -> None:
    if given:
        raise InputError(
            f"`{min(given)}=` says how to read a file, and these data are read already; "
            "pass it to `unfold.read`"
        )


def _from_contents(
    contents: Contents, paths: list[Path], options: FileOptions, others: Sequence[Any]
) -> Capture:
    others = (*others, options.threshold)
    capture = opening.capture_of(contents, paths, options.variable, others)
    capture.paths += files_among(options.cfg)
    return _arranged(transmitters.decoded(capture), options)


def _arranged(capture: Capture, options: FileOptions) -> Capture:
    """Apply the caller's threshold, interleaving and axes."""
    if options.threshold is not None:
        capture.levels = opening.threshold_of(capture, options.threshold, options.encoding)
        capture.paths += files_among(options.threshold)
    if options.interleaved:
        capture.deinterleave()
    if options.axes is not None:
        capture.name_axes(options.axes)
    return capture
