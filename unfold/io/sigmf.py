"""SigMF recordings and archives. The byte layout is worked out here, from the specification."""

import io
import json
import re
import tarfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.io import raw, text
from unfold.io.description import Description
from unfold.io.variables import Contents, require_fit


def is_archive(path: Path) -> bool:
    """Whether the name is that of an archive, plain or compressed."""
    return re.search(r"\.sigmf(\.tar)?(\.(gz|xz|bz2|zip))?$", path.name.lower()) is not None


def read(path: Path) -> Contents:
    """The samples as ``(time, channels)``, without any header or trailing bytes."""
    meta, data, content = _archive(path) if is_archive(path) else _pair(path)
    about, captures = meta["global"], meta.get("captures") or [{}]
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
    samples, notes = raw.stream(content, data, kind, channels, spans), []
    marked = [
        a["core:sample_start"] + a.get("core:sample_count", 0) for a in meta.get("annotations", [])
    ]
    if spans[-1][1] % width or max(marked, default=0) - offset > samples.shape[0]:
        notes.append(f"{data} is cut short; its {samples.shape[0]} whole samples are read")
    frequencies = {capture["core:frequency"] for capture in captures if "core:frequency" in capture}
    if len(frequencies) > 1:
        notes.append(f"the captures of {path} have different frequencies, so none is used")
    carrier = frequencies.pop() if len(frequencies) == 1 else None
    header = Description(sample_rate=about.get("core:sample_rate") or None, carrier=carrier or None)
    return Contents({"samples": samples}, header, notes, paths=[data])


def _pair(path: Path) -> tuple[dict[str, Any], Path, np.ndarray]:
    described = path.with_suffix(".sigmf-meta")
    if not described.is_file():
        raise InputError(f"{path} needs {described.name} beside it")
    meta = json.loads(text.decode(described, None))
    name = meta["global"].get("core:dataset", path.with_suffix(".sigmf-data").name)
    data = path.with_name(Path(name).name)
    if not data.is_file():
        raise InputError(f"{path} has no samples; {data.name} must lie beside it")
    return meta, data, raw.mapped(data)


def _archive(path: Path) -> tuple[dict[str, Any], Path, np.ndarray]:
    """A plain archive's samples stay on disk, and a compressed one's are read whole."""
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\3\4"
    if is_zip:
        with zipfile.ZipFile(path) as zipped:
            meta, data = _recording(path, {m.filename: m.file_size for m in zipped.infolist()})
            require_fit(zipped.getinfo(data).file_size, 1, f"{path}, once unpacked,")
            return json.loads(zipped.read(meta)), path, np.frombuffer(zipped.read(data), np.uint8)
    with tarfile.open(path) as archive:
        members = {member.name: member for member in archive if member.isfile()}
        meta, data = _recording(path, {name: member.size for name, member in members.items()})
        extract: Any = archive.extractfile
        about, member = json.load(extract(meta)), members[data]
        if isinstance(archive.fileobj, io.BufferedReader) and not member.issparse():
            return about, path, raw.mapped(path)[member.offset_data :][: member.size]
        require_fit(member.size, 1, f"{path}, once unpacked,")
        return about, path, np.frombuffer(extract(data).read(), np.uint8)


def _recording(path: Path, sizes: Mapping[str, int]) -> tuple[str, str]:
    """The names of the only recording's two files. macOS adds a ``._`` twin of each."""
    names = [n for n in sizes if n.endswith(".sigmf-meta") and not Path(n).name.startswith("._")]
    if len(names) != 1 or sizes[names[0]] > text.LARGEST_BYTES:
        raise InputError(f"{path} holds {len(names)} recordings; unpack it and name one")
    if (data := names[0].removesuffix("meta") + "data") not in sizes:
        raise InputError(f"{path} has no samples; it must hold {data}")
    return names[0], data
