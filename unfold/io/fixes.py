"""A table with one range per row, grouped into fixes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from unfold.errors import InputError
from unfold.io.text import Table, number

POINTS = ("", "tx_", "rx_", "true_")
ROLES = ("fix", "time", "range", "anchor", *(point + axis for point in POINTS for axis in "xyz"))
ALIASES = {"id": "fix", "fix_id": "fix", "t": "time", "timestamp": "time", "distance": "range"}
ALIASES |= {"anchor_id": "anchor", "anchor_x": "x", "anchor_y": "y", "anchor_z": "z"}
LARGEST_FIX = 4096


@dataclass
class Fix:
    """The ranges that locate the target once.

    Attributes:
        label: Its id, or the start of its window.
        ranges, lines: ``(M, L)``, with L = 1 if one-way: each range, and its line in the file.
        transmitters, receivers: ``(M, D)`` and ``(L, D)``; None if one-way.
        truth: The mean true position, if the table has one.
    """

    label: str | float
    ranges: np.ndarray
    lines: np.ndarray
    transmitters: np.ndarray
    receivers: np.ndarray | None
    truth: np.ndarray | None


class Columns:
    """A table's columns by role, from its header and from ``--columns``."""

    def __init__(self, table: Table, given: Mapping[str, str]) -> None:
        self.table, names = table, [_plain(name) for name in table.header or []]
        roles = [ALIASES.get(name, name) for name in names]
        self.index = {role: roles.index(role) for role in ROLES if role in roles}
        for role, column in given.items():
            if role not in ROLES:
                raise InputError(
                    f"--columns: unknown role {role!r}; choose from {', '.join(ROLES)}"
                )
            if column.isdigit() and 1 <= int(column) <= len(table.rows[0]):
                self.index[role] = int(column) - 1
            elif _plain(column) in names:
                self.index[role] = names.index(_plain(column))
            else:
                raise InputError(f"--columns: {table.path} has no column {column!r}")
        if twice := [r for r in self.index if roles.count(r) > 1 and r not in given]:
            raise InputError(f"several columns could be {twice[0]!r}; choose one with --columns")

    def text(self, role: str) -> list[str]:
        """A column of labels."""
        cells = [row[self.index[role]] for row in self.table.rows]
        self._require(np.array([bool(cell) for cell in cells]), role)
        return cells

    def numbers(self, role: str, complete: bool = True) -> np.ndarray:
        """A column of real numbers; unless ``complete``, NaN may stand for a missing one."""
        values = self.table.column(self.index[role])
        self._require(
            (values.imag == 0) & (np.isfinite(values) if complete else ~np.isinf(values)), role
        )
        return values.real

    def seconds(self) -> np.ndarray:
        """The time column, as seconds or as ISO 8601."""
        cells = self.text("time")
        if number(cells[0]) is not None:
            return self.numbers("time")
        try:
            moments = [datetime.fromisoformat(cell) for cell in cells]
            return np.array([(moment - moments[0]).total_seconds() for moment in moments])
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{self.table.path}: times must be seconds or ISO 8601 ({error})"
            ) from None

    def point(self, prefix: str, complete: bool = True) -> np.ndarray | None:
        """``(rows, 2 or 3)`` if there are columns for it."""
        if not {f"{prefix}x", f"{prefix}y"} <= self.index.keys():
            return None
        roles = [prefix + axis for axis in "xyz" if prefix + axis in self.index]
        return np.stack([self.numbers(role, complete) for role in roles], 1)

    def _require(self, good: np.ndarray, role: str) -> None:
        if not good.all():
            line = self.table.lines[int(good.argmin())]
            raise InputError(
                f"{self.table.path}, line {line}: {role} is missing or not a real number"
            )


def _plain(name: str) -> str:
    """A column name without its case, spaces or a unit in metres or seconds."""
    bare = re.sub(r"\s*[(\[](m|s)[)\]]$|_(m|s)$", "", name.strip().lower())
    return re.sub(r"[\s-]+", "_", bare)


def fixes(columns: Columns, window: float | None, anchors: Table | None) -> Iterator[Fix]:
    """Group rows by ``fix``, or into consecutive windows of ``window`` seconds from the first."""
    one_way = _listed(columns, anchors) if anchors else columns.point("")
    transmitters, receivers = columns.point("tx_"), columns.point("rx_")
    if receivers is None or transmitters is None:
        transmitters, receivers = one_way, None
    if "range" not in columns.index or transmitters is None:
        raise InputError(
            f"{columns.table.path} needs the columns range, x and y (or tx_x, tx_y, rx_x, rx_y). "
            "Name them in a header, or by number: --columns time=1,range=2,x=3,y=4,z=5"
        )
    ranges, lines = columns.numbers("range", complete=False), np.array(columns.table.lines)
    truth = columns.point("true_", complete=False)
    groups: dict[str | float, list[int]] = {}
    for row, label in enumerate(_labels(columns, window)):
        groups.setdefault(label, []).append(row)
    for label, rows in groups.items():
        if len(rows) > LARGEST_FIX:
            raise InputError(f"fix {label} has over {LARGEST_FIX} ranges; use a shorter --window")
        mean = None if truth is None else truth[rows].mean(0)
        if receivers is None:
            yield Fix(label, ranges[rows, None], lines[rows, None], transmitters[rows], None, mean)
            continue
        # Every row is a transmitter of its own, so a pair may be measured more than once.
        distinct, slots = np.unique(receivers[rows], axis=0, return_inverse=True)
        own = slots.reshape(-1, 1) == np.arange(len(distinct))
        spread = np.where(own, ranges[rows, None], np.nan)
        yield Fix(label, spread, own * lines[rows, None], transmitters[rows], distinct, mean)


def _labels(columns: Columns, window: float | None) -> Sequence[str | float]:
    if window is not None:
        if "time" not in columns.index:
            raise InputError("--window needs a time column; name it with --columns time=N")
        seconds = columns.seconds()
        return (seconds.min() + window * np.floor((seconds - seconds.min()) / window)).tolist()
    if "fix" in columns.index:
        return columns.text("fix")
    if "time" in columns.index:
        raise InputError("the table has times and no fix column; group it with --window SECONDS")
    return ["1"] * len(columns.table.rows)


def _listed(columns: Columns, anchors: Table) -> np.ndarray:
    """Each row's anchor position, from a list of id, x, y and perhaps z."""
    order = dict(
        zip(("anchor", "x", "y", "z"), map(str, range(1, len(anchors.rows[0]) + 1)), strict=False)
    )
    known = Columns(anchors, {} if anchors.header else order)
    role, places = "anchor" if "anchor" in known.index else "fix", known.point("")
    if places is None or role not in known.index or "anchor" not in columns.index:
        raise InputError("--anchors needs columns id, x and y, and an anchor column in the ranges")
    rows = {name: row for row, name in enumerate(known.text(role))}
    if len(rows) < len(places):
        raise InputError(f"{anchors.path} lists an anchor twice")
    if unknown := set(columns.text("anchor")) - rows.keys():
        raise InputError(f"anchor {min(unknown)!r} is not in {anchors.path}")
    return places[[rows[name] for name in columns.text("anchor")]]
