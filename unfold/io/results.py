"""Results as JSON, CSV, .npz or .mat. Every format carries ``format_version``."""

import json
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfold.errors import InputError
from unfold.files import atomic
from unfold.io import tables

VERSION = 1
SUFFIXES = (".json", ".csv", ".npz", ".mat")


@dataclass
class Report:
    """What was found, in the form that is printed and saved.

    Attributes:
        records: The result fields of each frame, without padding.
        rows: The same as a table, one row for each source, target, entry or fix.
        shared: Fields that hold for the whole file.
        bulky: Arrays that only .npz and .mat get.
    """

    records: list[dict[str, Any]] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    shared: dict[str, Any] = field(default_factory=dict)
    bulky: dict[str, np.ndarray] = field(default_factory=dict)

    def fields(self) -> dict[str, Any]:
        """One frame's fields as they are; for several frames, each field as a list over them."""
        values = {key: [record[key] for record in self.records] for key in self.records[0]}
        own = self.records[0] if len(self.records) == 1 else values
        return {"format_version": VERSION, "frames": len(self.records), **own, **self.shared}

    def plain(self) -> dict[str, Any]:
        """:meth:`fields` as JSON has them: NaN is None, and complex is ``real`` and ``imag``."""
        return _jsonable(self.fields())

    def save(self, path: Path) -> None:
        """Write atomically, in the format of the suffix."""
        suffix = path.suffix.lower()
        if suffix == ".csv":
            tables.write_csv([row | {"format_version": VERSION} for row in self.rows], path)
        elif suffix == ".json":
            with atomic(path) as temporary:
                temporary.write_text(json.dumps(self.plain(), allow_nan=False) + "\n")
        else:
            save_arrays(_arrays(self.fields()) | self.bulky, path)


def is_result(path: Path) -> bool:
    """Whether a .csv, .npz or .mat file has the fields that :meth:`Report.save` writes."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".csv":
            with path.open("rb") as file:
                return b"format_version" in file.readline(2**16)
        if suffix == ".mat":
            return {"format_version", "frames"} <= {name for name, *_ in scipy.io.whosmat(path)}
        with zipfile.ZipFile(path) as archive:
            return {"format_version.npy", "frames.npy"} <= set(archive.namelist())
    except Exception:  # The libraries raise a dozen kinds for a file that is not theirs.
        return False


def save_arrays(arrays: Mapping[str, Any], path: Path) -> None:
    """Write .npz or .mat atomically."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat")
    with atomic(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            scipy.io.savemat(file, dict(arrays))


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if np.iscomplexobj(value):
            return {"real": _jsonable(value.real), "imag": _jsonable(value.imag)}
        return _jsonable(value.tolist())
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _arrays(fields: dict[str, Any]) -> dict[str, np.ndarray]:
    """Rectangular arrays. A list of records, such as ``targets``, becomes ``targets_<field>``."""
    arrays: dict[str, np.ndarray] = {}
    for name, value in fields.items():
        if keys := _record_keys(value):
            arrays |= {f"{name}_{key}": _rectangular(_picked(value, key)) for key in keys}
        else:
            arrays[name] = _rectangular(value)
    return arrays


def _record_keys(value: Any) -> list[str]:
    if isinstance(value, list):
        return next((keys for keys in map(_record_keys, value) if keys), [])
    return list(value) if isinstance(value, dict) else []


def _picked(value: Any, key: str) -> Any:
    return [_picked(item, key) for item in value] if isinstance(value, list) else value[key]


def _rectangular(value: Any) -> np.ndarray:
    """Frames of unequal length are padded with NaN."""
    parts = [np.asarray(item) for item in value] if isinstance(value, list) else []
    if len({part.shape for part in parts}) <= 1:
        return np.asarray(value)
    shape = np.max([part.shape for part in parts], 0)
    whole = np.full((len(parts), *shape), np.nan, np.result_type(float, *{p.dtype for p in parts}))
    for row, part in zip(whole, parts, strict=True):
        row[tuple(map(slice, part.shape))] = part
    return whole
