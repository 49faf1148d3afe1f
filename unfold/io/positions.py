"""Sensors' positions as a user gives them: numbers, a variable or a table."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfold.core import checks
from unfold.errors import InputError
from unfold.io import formats, text
from unfold.io.capture import Capture
from unfold.io.columns import METRES, split_name
from unfold.io.opening import referred_to
from unfold.physics.arrays import HOST, LinearArray
from unfold.physics.planes import PlanarArray

# Sensors lie in one plane if their heights differ by less than this share of the array's size.
FLAT = 0.01
AXES = {"x": "x", "y": "y", "z": "z", "east": "x", "north": "y", "up": "z"}
NUMBERINGS = ("channel", "ch", "id", "index", "sensor", "mic", "antenna", "element")


def array_at(positions: Any) -> LinearArray | PlanarArray:
    """A line for one coordinate for each sensor, and a plane for two."""
    values = checks.real("positions", positions, HOST).detach().numpy()
    if values.ndim != 2:
        return LinearArray(values)
    if 1 in values.shape:
        return LinearArray(values.ravel())
    # MATLAB's users keep each sensor in a column.
    if values.shape[1] != 2 and values.shape[0] in (2, 3) and values.shape != (3, 3):
        values = values.T
    if values.shape[1] == 3:
        sizes = np.ptp(values, axis=0)
        if sizes[2] > FLAT * sizes.max():
            raise InputError(
                "the sensors differ in their third coordinate, and only lines and planes are "
                "supported; if they lie in one plane, give their two coordinates in it"
            )
        values = values[:, :2]
    return PlanarArray(values)


def on_circle(circle: float | Sequence[float], sensors: int) -> np.ndarray:
    """``(sensors, 2)``, counter-clockwise, for a radius or for that and the first one's azimuth."""
    values = checks.finite("`circle=`", checks.real("`circle=`", circle, HOST)).flatten().tolist()
    if len(values) not in (1, 2) or values[0] <= 0:
        raise InputError(
            f"`circle=` is a radius above zero, and may add the first azimuth; got {circle}"
        )
    if sensors < 3:
        raise InputError(f"`circle=` needs at least three sensors, and the data have {sensors}")
    radius, first = values[0], math.radians(values[1]) if len(values) == 2 else 0.0
    turns = first + 2 * np.pi * np.arange(sensors) / sensors
    return radius * np.stack([np.cos(turns), np.sin(turns)], 1)


def read(capture: Capture, reference: str | Path, encoding: str | None) -> tuple[np.ndarray, Any]:
    """The positions in a variable or another file, and the unit that a table's header names."""
    path = Path(reference)
    if path.suffix.lower() in formats.TABLES and path.is_file():
        with formats.reading(path):
            return _from_table(text.read(path, encoding), capture)
    variable = referred_to(capture, "positions", reference, encoding, capture.notes.append)
    return variable.whole().squeeze(), None


def _from_table(table: text.Table, capture: Capture) -> tuple[np.ndarray, str | None]:
    """The columns that are named for x, y and z, as ``pos_x`` is, or else all columns."""
    named = [split_name(name) for name in table.header or ()]
    axes = [_axis_of(name) for name, _ in named]
    columns = {axis: index for index, axis in enumerate(axes) if axis}
    if any(axes.count(axis) > 1 for axis in columns):
        columns = {name: index for index, (name, _) in enumerate(named) if name in columns}
        if not columns:
            raise InputError(f"{table.path} has two columns for one axis; call the right ones x, y")
    if "x" in columns:
        values = np.stack([table.column(columns[name]) for name in sorted(columns)], 1)
        values = values[_in_order_of_channels(table, [name for name, _ in named], capture)]
        named = [named[index] for index in columns.values()]
    else:
        values = table.matrix(capture.notes.append)
        if named and values.shape[1] in (2, 3):
            capture.notes.append(f"taking the columns of {table.path} as x and y, in that order")
    units = {unit for _, unit in named if unit}
    if len(units) > 1 or not units <= {*METRES, "wavelengths"}:
        raise InputError(
            f"{table.path} has columns in {' and '.join(sorted(units))}; give x and y, both in "
            f"wavelengths or in one of {', '.join(METRES)}"
        )
    return values, units.pop() if units else None


def _axis_of(name: str) -> str | None:
    words = re.findall("[a-z]+", re.sub("pos(ition)?|coord(inate)?", " ", name))
    return next((AXES[word] for word in words if word in AXES), None)


def _in_order_of_channels(table: text.Table, names: list[str], capture: Capture) -> np.ndarray:
    """The order of the rows, by a column that numbers them if there is one."""
    order = np.arange(len(table.rows))
    for index in (names.index(name) for name in NUMBERINGS if name in names):
        numbers = [text.number(row[index]) for row in table.rows]
        if None not in numbers and (np.argsort(np.real(numbers)) != order).any():  # type: ignore[arg-type]
            capture.notes.append(
                f"the rows of {table.path} are taken in the order of {names[index]}"
            )
            return np.argsort(np.real(numbers))  # type: ignore[arg-type]
    return order
