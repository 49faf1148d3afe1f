"""SigMF recordings, collections and archives, laid out as the specification says."""

import io
import json
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from unfold.errors import InputError, Tell
from unfold.io import raw
from unfold.io.description import Description
from unfold.io.variables import Contents, Variable, require_fit, side_by_side

SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf-collection")
GEOMETRY = "spatial:element_geometry"
# Antennas share a coordinate if it varies by less than this share of the array's size.
FLAT = 0.01
# Gives the bytes of a file, on disk or in an archive.
Open = Callable[[Path], np.ndarray]


class _Recording(NamedTuple):
    """A data file with its metadata. ``starts`` has the first sample of each capture."""

    data: Path
    samples: Variable
    about: dict[str, Any]
    captures: list[dict[str, Any]]
    starts: list[int]


def is_archive(path: Path) -> bool:
    """Whether the name is that of an archive, plain or compressed."""
    return re.search(r"\.sigmf(\.tar)?(\.(gz|xz|bz2|zip))?$", path.name.lower()) is not None


def read(path: Path) -> Contents:
    """The samples as ``(time, channels)``. A collection's recordings are its channels."""
    notes: list[str] = []
    with _archive(path) if is_archive(path) else _folder(path) as (first, open_):
        collection, metas = {}, [first]
        if first.suffix.lower() == ".sigmf-collection":
            collection = _json(open_(first))["collection"]
            names = [s["name"] if isinstance(s, dict) else s[0] for s in collection["core:streams"]]
            metas = [first.with_name(f"{Path(name).name}.sigmf-meta") for name in names]
        recordings = [_recording(meta, open_, notes.append) for meta in metas]
    recordings.sort(key=lambda each: each.about.get("spatial:channel_index", 0))
    samples = _together(path, recordings, notes.append)
    if gaps := _gaps(recordings[0]):
        notes.append(
            f"by its core:global_index, {path} lacks {sum(gaps.values())} samples in {len(gaps)} "
            f"gaps, the first at sample {min(gaps)}. Snapshots are joined across them, and a "
            "radar's frames that they reach are left out"
        )
    captures = [capture for each in recordings for capture in each.captures]
    frequencies = {capture["core:frequency"] for capture in captures if "core:frequency" in capture}
    if len(frequencies) > 1:
        notes.append(f"the captures of {path} have different frequencies, so none is used")
    carrier = (frequencies.pop() or None) if len(frequencies) == 1 else None
    header = Description(
        sample_rate=recordings[0].about.get("core:sample_rate") or None, carrier=carrier
    ).over(_antennas(_points(recordings, collection), carrier, notes.append))
    paths = [] if is_archive(path) else [*metas, *(each.data for each in recordings)]
    return Contents({"samples": samples}, header, notes, paths=paths, gaps=gaps)


def _recording(path: Path, open_: Open, tell: Tell) -> _Recording:
    """The samples that this metadata describe, without any header or trailing bytes."""
    meta = _json(open_(path))
    about, captures = meta["global"], meta.get("captures") or [{}]
    data = path.with_name(Path(about.get("core:dataset", path.with_suffix(".sigmf-data"))).name)
    content = open_(data)
    kind, channels = about["core:datatype"], int(about.get("core:num_channels", 1))
    dtype, is_complex = raw.sample_type(kind)
    width = dtype.itemsize * (2 if is_complex else 1) * channels
    end = len(content) - about.get("core:trailing_bytes", 0)
    starts = [capture.get("core:sample_start", 0) for capture in captures]
    # Sample numbers are absolute, though some writers count captures from the file's start.
    offset = about.get("core:offset", 0)
    if min(starts) >= offset:
        starts = [start - offset for start in starts]
    spans = [(0, starts[0] * width)]
    at = starts[0] * width
    for capture, start, following in zip(captures, starts, [*starts[1:], None], strict=True):
        at += capture.get("core:header_bytes", 0)
        length = end - at if following is None else (following - start) * width
        if length < 0 or at + length > end:
            raise InputError(f"{data} is shorter than its captures say; it is cut short")
        spans.append((at, length))
        at += length
    samples = raw.stream(content, data, kind, channels, spans)
    marked = [
        a["core:sample_start"] + a.get("core:sample_count", 0) for a in meta.get("annotations", [])
    ]
    if spans[-1][1] % width or max(marked, default=0) - offset > samples.shape[0]:
        tell(f"{data} is cut short; its {samples.shape[0]} whole samples are read")
    return _Recording(data, samples, about, captures, starts)


def _together(path: Path, recordings: Sequence[_Recording], tell: Tell) -> Variable:
    """The channels of recordings that were sampled together."""
    first = recordings[0]
    if len(recordings) == 1:
        if first.about.get("spatial:num_elements", 0) > first.samples.shape[1]:
            tell(f"{path} has only a part of its array; name the .sigmf-collection to read all")
        return first.samples
    timings = [(each.about.get("core:sample_rate"), _gaps(each)) for each in recordings]
    if any(timing != timings[0] for timing in timings):
        raise InputError(
            f"the recordings of {path} differ in their rates or their gaps, so they are not the "
            "channels of one array; name one of them"
        )
    samples = side_by_side([_in_phase(each) for each in recordings])
    if any(each.samples.shape[0] > samples.shape[0] for each in recordings):
        tell(f"the recordings of {path} differ in length; {samples.shape[0]} samples are read")
    return samples


def _in_phase(recording: _Recording) -> Variable:
    """The samples, less the phase offset of each capture."""
    samples = recording.samples
    offsets = np.radians([each.get("spatial:phase_offset", 0) for each in recording.captures])
    if not (offsets.any() and samples.is_complex):
        return samples

    def rows(start: int, stop: int) -> np.ndarray:
        captures = np.searchsorted(recording.starts[1:], np.arange(start, stop), "right")
        turns = np.exp(-1j * offsets).astype(np.complex64)[captures, None]
        return samples.read((slice(start, stop), slice(None))) * turns

    return Variable.by_rows(samples.shape, True, rows, samples.axes)


def _gaps(recording: _Recording) -> dict[int, int]:
    """How many samples were lost before a stored one, by the receiver's own count."""
    leads = [
        (start, capture.get("core:global_index", start) - start)
        for start, capture in zip(recording.starts, recording.captures, strict=True)
        if "core:global_index" in capture or start == 0
    ]
    return {start: lead - last for (_, last), (start, lead) in pairwise(leads) if lead > last}


def _points(recordings: Sequence[_Recording], collection: dict[str, Any]) -> list[Any]:
    """Each channel's point, or None. A capture lists the whole array, or only its own channels."""
    points: list[Any] = []
    for recording in recordings:
        own = (capture[GEOMETRY] for capture in recording.captures if GEOMETRY in capture)
        listed, channels = next(own, collection.get(GEOMETRY, [])), recording.samples.shape[1]
        if len(listed) > channels:
            listed = listed[recording.about.get("spatial:channel_index", len(points)) :]
        points += [*(each.get("point") for each in listed), *[None] * channels][:channels]
    return points


def _antennas(points: list[Any], carrier: float | None, tell: Tell) -> Description:
    """A line or a plane along those of the axes x, y and z on which the points differ."""
    if len(points) == 1 or not any(points):
        return Description()
    sizes = np.ptp(np.array(points, float), axis=0) if all(points) else np.zeros(3)
    axes = np.flatnonzero(sizes > FLAT * sizes.max())
    if len(axes) not in (1, 2):
        tell(f"{GEOMETRY} does not put every antenna on a line or a plane along its axes")
        return Description(layout=[])
    first, last = "xyz"[axes[0]], "xyz"[axes[-1]]
    start = "broadside" if first == last else f"its {first} axis"
    tell(f"the antennas are as {GEOMETRY} says; angles run from {start} towards its {last} axis")
    metres = np.array(points, float)[:, axes].squeeze()
    if carrier is None:
        return Description(metres=metres, layout=[])
    return Description(metres=metres, positions=metres * carrier / speed_of_light)


def _json(content: np.ndarray) -> Any:
    require_fit(len(content), 8, "the metadata")
    return json.loads(content.tobytes(), parse_float=_number)


def _number(text: str) -> float:
    """Some writers give a count as 4.0 or 1.0E+6."""
    return int(value) if (value := float(text)).is_integer() else value


@contextmanager
def _folder(path: Path) -> Iterator[tuple[Path, Open]]:
    """The file to start from, and a way to open those beside it."""

    def open_(file: Path) -> np.ndarray:
        if not file.is_file():
            raise InputError(f"{path} needs {file.name} beside it")
        return raw.mapped(file)

    yield path.with_suffix(".sigmf-meta") if path.suffix.lower() == ".sigmf-data" else path, open_


@contextmanager
def _archive(path: Path) -> Iterator[tuple[Path, Open]]:
    """As :func:`_folder`. A plain archive's samples stay on disk, and others are read whole."""
    is_zip = bytes(raw.mapped(path)[:4]) == b"PK\3\4"
    archive: Any = zipfile.ZipFile(path) if is_zip else tarfile.open(path)  # noqa: SIM115
    with archive:
        if is_zip:
            listed = [(m.filename, m.file_size, m) for m in archive.infolist()]
        else:
            listed = [(m.name, m.size, m) for m in archive if m.isfile()]
        members = {Path(name).name: member for name, _, member in listed}
        is_plain = not is_zip and isinstance(archive.fileobj, io.BufferedReader)
        if not is_plain or any(member.issparse() for member in members.values()):
            require_fit(sum(size for _, size, _ in listed), 1, f"{path}, once unpacked,")

        def open_(file: Path) -> np.ndarray:
            if (member := members.get(file.name)) is None:
                raise InputError(f"{path} is incomplete; it must hold {file.name}")
            if is_plain and not member.issparse():
                return raw.mapped(path)[member.offset_data :][: member.size]
            content = archive.read(member) if is_zip else archive.extractfile(member).read()
            return np.frombuffer(content, np.uint8)

        yield _first(path, [Path(name) for name, _, _ in listed]), open_


def _first(path: Path, files: Sequence[Path]) -> Path:
    """An archive's collection, or else its only recording. macOS adds a ``._`` twin of each."""
    files = [file for file in files if not file.name.startswith("._")]
    for suffix in (".sigmf-collection", ".sigmf-meta"):
        if len(found := [file for file in files if file.suffix == suffix]) == 1:
            return found[0]
    raise InputError(f"{path} holds {len(found)} recordings; unpack it and name one")
