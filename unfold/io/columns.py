"""The columns of a range log: which is which, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.text import MISSING, Table

POINTS = ("", "tx_", "rx_", "true_")
AXES = ("x", "y", "z", "lat", "lon", "alt")
ROLES = ("fix", "time", "tag", "range", "anchor", *(p + axis for p in POINTS for axis in AXES))
OTHER_NAMES = {
    "fix": "fix_id epoch epoch_id frame round",
    "time": "t timestamp time_stamp datetime date_time",
    "tag": "tag_id tagid target target_id",
    "range": "distance dist distancefromtag",
    "anchor": "anchor_id anchorid",
    "lat": "latitude",
    "lon": "longitude lng",
    "alt": "altitude",
}
ALIASES = {name: role for role, names in OTHER_NAMES.items() for name in names.split()}
# Elsewhere than beside a latitude and a longitude, these may be an angle or the tag's own height.
ALTITUDES = ("elevation", "elev", "height")
METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "in": 0.0254}
NOT_RANGES = {"rss", "rssi", "snr", "std", "stddev", "power", "quality", "los", "nlos"}
TIMES = ("s", "ms", "us", "ns", "days")
SPELLINGS = {"µs": "us", "μs": "us", "sec": "s", "seconds": "s", "°": "deg", "degrees": "deg"}
SPELLINGS |= dict.fromkeys(("metres", "meters", "metre", "meter"), "m") | {"feet": "ft"}


def split_name(name: str) -> tuple[str, str | None]:
    """A column's name without its case, spaces or ROS's ``field.``, and its unit."""
    name, unit = name.strip().lower().removeprefix("field."), None
    suffixes = "|".join([*METRES, *TIMES, "deg"])
    if found := re.search(rf"\s*[(\[]\s*(.*?)\s*[)\]]$|[_ /]({suffixes})$", name):
        name, unit = name[: found.start()], found[1] or found[2]
    return re.sub(r"[\s-]+", "_", name), unit and SPELLINGS.get(unit, unit)


def role_of(name: str) -> str:
    """The role that a column of this name has, or else the name."""
    point, rest = _split_point(name)
    if (axis := ALIASES.get(rest, rest)) in AXES:
        return point + axis
    return ALIASES.get(name, name)


def _split_point(name: str) -> tuple[str, str]:
    """One of ``POINTS`` and the rest of a name such as ``tx_x``, or ``anchorX`` in lower case."""
    for point in (*POINTS[1:], "anchor_"):
        if name.startswith(stem := point.removesuffix("_")):
            return point.replace("anchor_", ""), name.removeprefix(stem).removeprefix("_")
    return "", name


def may_be_range(name: str, unit: str | None) -> bool:
    """Whether a column of a wide table is not plainly something else, such as ``A1 RSS (dBm)``."""
    return unit not in ("db", "dbm") and not NOT_RANGES & set(re.findall("[a-z]+", name))


def _is_failure(cell: str) -> bool:
    """A cell with digits could be a range that is mistyped, so only words count."""
    is_word = cell.startswith("#") or not any(map(str.isdigit, cell))
    return is_word and cell.lower() not in MISSING


class Columns:
    """A table's columns by role, from its header and from the caller's ``given`` roles.

    A column called ``id`` has the role ``id``, as only its values tell an anchor from a fix.
    """

    def __init__(self, table: Table, given: Mapping[str, str | int]) -> None:
        self.table, self.width = table, len(table.rows[0])
        pairs = [split_name(name) for name in table.header or [""] * self.width]
        self.names, self.units = [name for name, _ in pairs], [unit for _, unit in pairs]
        roles, chosen = [role_of(name) for name in self.names], {}
        for role, column in given.items():
            if role not in ROLES:
                raise InputError(
                    f"`columns=`: unknown role {role!r}; choose from {', '.join(ROLES)}"
                )
            index = self._find(str(column))
            # Degrees stay degrees, even if they are given as x and y.
            degrees = roles[index][-3:] in ("lat", "lon") and role[-1] in "xy"
            chosen[role[:-1] + roles[index][-3:] if degrees else role] = index
        roles = [role if index not in chosen.values() else "" for index, role in enumerate(roles)]
        self.index = {role: roles.index(role) for role in (*ROLES, "id") if role in roles} | chosen
        if twice := [role for role in self.index if roles.count(role) > 1 and role not in chosen]:
            raise InputError(f"several columns could be {twice[0]!r}; choose one with `columns=`")
        for index, (point, rest) in enumerate(map(_split_point, self.names)):
            is_free = index not in self.index.values() and self.units[index] != "deg"
            if rest in ALTITUDES and is_free and self.in_degrees(point):
                self.index.setdefault(f"{point}alt", index)

    def _find(self, column: str) -> int:
        if column.isdigit() and 1 <= int(column) <= self.width:
            return int(column) - 1
        if column.lower() in (self.table.header or []):
            return (self.table.header or []).index(column.lower())
        if column and split_name(column)[0] in self.names:
            return self.names.index(split_name(column)[0])
        raise InputError(f"`columns=`: {self.table.path} has no column {column!r}")

    def text(self, role: str, complete: bool = True) -> np.ndarray:
        """A column of labels. pandas writes the label 7 as 7.0 once its column has a gap."""
        cells = self.table.rows[:, self.index[role]].copy()
        for row in np.flatnonzero(np.strings.endswith(cells, ".0")):
            cells[row] = cells[row][:-2] if cells[row][:-2].isdigit() else cells[row]
        if complete:
            self._require(cells != "", role)
        return cells

    def numbers(self, role: str, complete: bool = True) -> np.ndarray:
        """A column of real numbers; unless ``complete``, NaN may stand for a missing one."""
        values = self.table.column(self.index[role])
        good = (values.imag == 0) & (np.isfinite(values) if complete else ~np.isinf(values))
        self._require(good, role)
        return values.real

    def ranges(self, indices: Sequence[int], tell: Tell) -> np.ndarray:
        """``(rows, columns)``. A word such as ``timeout``, or infinity, is a range that failed."""
        cells = self.table.rows[:, indices]
        words = [word for word in set(cells.ravel().tolist()) if _is_failure(word)]
        failed = np.zeros(cells.shape, bool)
        for word in words:
            failed |= cells == word
        if failed.any() and not failed.all():
            row, column = np.argwhere(failed)[0]
            tell(
                f"{failed.sum()} of the ranges in {self.table.path} are not numbers and are left "
                f"out, the first being {cells[row, column]!r} on line {self.table.lines[row]}"
            )
            table = replace(self.table, rows=self.table.rows.copy())
            table.rows[:, indices] = np.where(failed, "nan", cells)
        else:
            table = self.table
        values = np.stack([table.column(index) for index in indices], 1)
        self._require(((values.imag == 0) & ~np.isinf(values)).all(1), "range")
        return values.real

    def metres(self, index: int, unit: str | None = None) -> float:
        """The metres in one of a column's units: ``unit`` if given, else the header's."""
        if (unit := unit or self.units[index] or "m") not in METRES:
            raise InputError(
                f"{self.table.path}, column {index + 1}: {unit!r} is not a known unit of length; "
                f"write one of {', '.join(METRES)} in the header"
            )
        return METRES[unit]

    def in_degrees(self, prefix: str) -> bool:
        """Whether this point is given as latitude and longitude, and not as x and y."""
        has = self.index.keys()
        return {f"{prefix}lat", f"{prefix}lon"} <= has and not {f"{prefix}x", f"{prefix}y"} <= has

    def point(self, prefix: str, complete: bool = True) -> np.ndarray | None:
        """``(rows, 2 or 3)`` in metres, or latitude, longitude and metres; None if it is absent."""
        degrees = self.in_degrees(prefix)
        roles = [prefix + axis for axis in (("lat", "lon") if degrees else "xy")]
        if not set(roles) <= self.index.keys():
            return None
        roles += [prefix + up for up in ("z", "alt") if prefix + up in self.index][:1]
        values = np.stack([self.numbers(role, complete) for role in roles], 1)
        for axis in range(2 if degrees else 0, len(roles)):
            values[:, axis] *= self.metres(self.index[roles[axis]])
        if degrees and (abs(values[:, :2]) > [90, 360]).any():
            raise InputError(f"{self.table.path}: give latitude and longitude in decimal degrees")
        return values

    def _require(self, good: np.ndarray, role: str) -> None:
        if not good.all():
            line = self.table.lines[int(good.argmin())]
            raise InputError(
                f"{self.table.path}, line {line}: {role} is missing or not a real number"
            )
