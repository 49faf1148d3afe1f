"""A list of anchors, and which of them a log's ids and columns stand for."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io import text
from unfold.io.columns import Columns

# A wide table is matched by name if this many of its columns name an anchor.
LEAST_NAMED = 3


class Anchors:
    """A table of x, y and perhaps z, after an id or without one.

    Attributes:
        ids: As listed, or else the numbers from 1.
        places: ``(anchors, 2 or 3)``, in metres, or in ``degrees``.
    """

    def __init__(self, table: text.Table) -> None:
        self.path, first = table.path, table.rows[:, 0].tolist()
        roles = ["anchor", "x", "y", "z"][0 if table.header or _starts_with_ids(table) else 1 :]
        order = dict(zip(roles, range(1, table.rows.shape[1] + 1), strict=False))
        known = Columns(table, {} if table.header else order)
        places, self.degrees = known.point(""), known.in_degrees("")
        if places is None:
            raise InputError(f"`anchors=` needs columns x and y; {table.path} lacks one")
        role = next((r for r in ("anchor", "id") if r in known.index), None)
        self.has_ids = role is not None or 0 not in known.index.values()
        self.places, self.ids = places, [str(row + 1) for row in range(len(places))]
        if self.has_ids:
            self.ids = known.text(role).tolist() if role else first
        if len(set(self.ids)) < len(self.ids):
            raise InputError(f"{table.path} lists an anchor twice")
        is_bare = not table.header and table.rows.shape[1] == 3 and self.has_ids
        self._may_be_xyz = is_bare and all(map(_is_whole, first)) and not _count_up(first)

    def at(self, ids: Sequence[str], tell: Tell) -> np.ndarray:
        """The places of the anchors that a log names."""
        own = self.ids
        if not self.has_ids:
            own = sorted(set(ids), key=_number_in)
            if len(own) != len(self.ids) or not _count_up([str(_number_in(each)) for each in own]):
                raise InputError(
                    f"{self.path} has no ids, and the log does not number its {len(self.ids)} "
                    "anchors in turn; give it a header such as id,x,y,z and a column of ids"
                )
            tell(f"taking the rows of {self.path} as anchors {own[0]} to {own[-1]}")
        rows = {name: row for row, name in enumerate(own)}
        if unknown := set(ids) - rows.keys():
            raise InputError(f"anchor {min(unknown)!r} is not in {self.path}")
        return self.places[[rows[name] for name in ids]]

    def named_by(self, columns: Mapping[int, str]) -> dict[int, int]:
        """The anchor of each column whose name holds its id; empty if too few or too many do."""
        ids = {re.sub(r"[\s-]+", "_", name.lower()): row for row, name in enumerate(self.ids)}
        named = {i: at for i, name in columns.items() if (at := _id_in(name, ids)) is not None}
        # Columns r0 to r4 beside anchors 1 to 5 count from zero, and do not name four of them.
        stems = {re.sub(r"\d+", "0", columns[index]) for index in named}
        alike = [name for name in columns.values() if re.sub(r"\d+", "0", name) in stems]
        numbers = sorted(map(_number_in, alike))
        is_shifted = len(named) < len(alike) and numbers == list(range(len(ids)))
        is_clear = len(set(named.values())) == len(named) >= LEAST_NAMED and not is_shifted
        is_clear = is_clear and (self.has_ids or len(named) == len(ids))
        return named if is_clear else {}

    def require_clear_columns(self) -> None:
        """Refuse three columns of which the first could be ids as well as x."""
        if self._may_be_xyz:
            raise InputError(
                f"the first column of {self.path} could be ids or x; give it a header, such as "
                "x,y,z or id,x,y"
            )

    def require_order(self, names: Sequence[str]) -> None:
        """Refuse to take columns in order if the numbers in their names show another order."""
        numbers, own = list(map(_number_in, names)), list(map(_number_in, self.ids))
        is_numbered = min(numbers) >= 0 and len(set(numbers)) == len(numbers)
        if is_numbered and numbers != sorted(numbers) and numbers != own:
            raise InputError(
                f"the columns {', '.join(names)} are not in order, and match no ids in "
                f"{self.path}; use the same ids in both"
            )


def _starts_with_ids(table: text.Table) -> bool:
    """Without a header: of three columns, the first is x if it has fractions or repeats."""
    first, width = table.rows[:, 0].tolist(), table.rows.shape[1]
    if width != 3:
        return width > 3
    numbers = [cell for cell in first if text.number(cell) is not None]
    return all(map(_is_whole, numbers)) and len(set(numbers)) == len(numbers)


def _is_whole(cell: str) -> bool:
    """NumPy saves the id 1 as 1.000e+00."""
    value = text.number(cell)
    return isinstance(value, float) and value.is_integer() and value >= 0


def _count_up(cells: Sequence[str]) -> bool:
    steps = np.diff(np.sort([text.number(cell) for cell in cells]))
    return bool((steps == 1).all())


def _number_in(name: str) -> int:
    """The last whole number in a name, or -1."""
    return int(re.findall(r"\d+", name)[-1]) if re.search(r"\d", name) else -1


def _id_in(column: str, ids: Mapping[str, int]) -> int | None:
    """The longest id among a name's words, as in ``a5_range``, or the number of ``ap5_rtt``."""
    words = column.split("_")
    runs = ["_".join(words[a:b]) for a in range(len(words)) for b in range(a + 1, len(words) + 1)]
    found = [run for run in runs if run in ids] or [str(_number_in(column))]
    return ids.get(max(found, key=len))
