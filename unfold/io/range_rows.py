"""Range logs, long or wide and in any number of files, as one list with a range in each row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io import formats, text, times
from unfold.io.anchors import Anchors
from unfold.io.columns import Columns, may_be_range
from unfold.io.geodesy import LocalFrame
from unfold.options import LogOptions

POINTS = {"transmitters": "tx_", "receivers": "rx_", "truth": "true_"}


@dataclass
class Rows:
    """Columns of equal length by name, in metres.

    Attributes:
        values: ``ranges``, ``lines``, ``names`` (to show a rejected range by) and ``transmitters``;
            and where the log has them, ``receivers``, ``truth``, ``fix``, ``tag``, ``time`` in
            nanoseconds, ``stamp`` (the time as written), and ``row`` for a wide table.
        clock: How the times were written.
        frame: Where the metres are measured from, if the log has degrees.
    """

    values: dict[str, np.ndarray]
    clock: times.Times | None
    frame: LocalFrame | None


def read(paths: Sequence[Path], layout: LogOptions, tell: Tell) -> Rows:
    """The rows of all files. ``tell`` hears what had to be assumed."""
    return of_tables((_table(path, layout, tell) for path in paths), layout, tell)


def of_tables(tables: Iterable[text.Table], layout: LogOptions, tell: Tell) -> Rows:
    """The same for tables that are read already."""
    listed = Anchors(_table(Path(layout.anchors), layout)) if layout.anchors else None
    files = [_File(table, listed, layout, tell) for table in tables]
    paths = [file.columns.table.path for file in files]
    for file, path in zip(files, paths, strict=True):
        shapes = [{k: v.shape[1:] for k, v in f.values.items()} for f in (file, files[0])]
        if shapes[0] != shapes[1] or file.degrees != files[0].degrees:
            raise InputError(f"{path} and {paths[0]} have different columns; run them one by one")
        if len(paths) > 1:
            file.values["names"] = f"{path.name}:" + file.values["names"]
        if len(paths) > 1 and "row" in file.values:
            file.values["row"] = f"{path.name}:" + file.values["row"]
    values = {key: np.concatenate([file.values[key] for file in files]) for key in files[0].values}
    points, frame = POINTS.keys() & values, None
    if degrees := files[0].degrees:
        if degrees != points:
            raise InputError(f"{paths[0]} mixes degrees and metres; give every point the same way")
        frame = LocalFrame(*values["transmitters"][0, :2])
        values |= {name: frame.metres(values[name]) for name in points}
    if "receivers" in values and values["receivers"].shape != values["transmitters"].shape:
        raise InputError("transmitters and receivers must both have a z column, or neither")
    if layout.minus_baseline:
        if "receivers" not in values:
            raise InputError("`minus_baseline=True` is for bistatic ranges, and these are one-way")
        values["ranges"] += np.linalg.norm(values["transmitters"] - values["receivers"], axis=1)
    if layout.tag is not None:
        tags = values.get("tag", np.array([], str))
        if not (chosen := tags == str(layout.tag)).any():
            have = ", ".join(sorted(set(tags.tolist()))[:12]) or "no tag column"
            raise InputError(f"tag {layout.tag} is not in the log, which has {have}")
        values = {name: column[chosen] for name, column in values.items()}
    return Rows(values, files[0].clock, frame)


def without_codes(ranges: np.ndarray, missing: Sequence[float], tell: Tell) -> np.ndarray:
    """NaN for the ``missing`` codes. Other negative ranges stay, as noise can give them."""
    ranges = np.where(np.isin(ranges, missing), np.nan, ranges)
    values, counts = np.unique(ranges[ranges < 0], return_counts=True)
    # A code repeats or is whole.
    if (is_code := (counts > 1) | (values == values.round())).any():
        code = f"{values[(counts * is_code).argmax()]:.15g}"
        tell(
            f"{counts.sum()} of the ranges are negative, such as {code}; if that stands for no "
            f"range, pass `missing={code}`"
        )
    return ranges


def _table(path: Path, layout: LogOptions, if_cut: Tell | None = None) -> text.Table:
    with formats.reading(path):
        return text.read(path, layout.encoding, if_cut)


class _File:
    """One file's share of :class:`Rows`. ``degrees`` names its points that are in degrees."""

    def __init__(
        self,
        table: text.Table,
        listed: Anchors | None,
        layout: LogOptions,
        tell: Tell,
    ) -> None:
        columns = Columns(table, layout.columns or {})
        self.columns, self.layout, self.tell, self.clock = columns, layout, tell, None
        self.degrees = {name for name, prefix in POINTS.items() if columns.in_degrees(prefix)}
        wide = listed is not None and "range" not in columns.index
        if layout.tags and not wide:
            raise InputError("`tags=` is for a table with one column per anchor, beside `anchors=`")
        places = self._wide_columns(listed) if listed and wide else {}
        lines = table.lines.astype(table.rows.dtype)
        values: dict[str, Any] = {"lines": table.lines}
        values |= {"truth": columns.point("true_", complete=False)}
        values |= self._stations(listed) if not wide else {"row": lines}
        if "id" in columns.index and not wide:
            columns.index.setdefault("fix", columns.index["id"])
        values |= {role: columns.text(role) for role in ("fix", "tag") if role in columns.index}
        if "time" in columns.index:
            values["stamp"] = columns.text("time", complete=wide)
            if layout.window or not (wide or "fix" in values):
                self.clock = times.read(columns, layout.time_unit, tell)
                values["time"] = self.clock.nanoseconds
        self.values = {name: column for name, column in values.items() if column is not None}
        if listed and wide:
            self._lengthen(listed, places)
        else:
            self.values |= {"ranges": self._ranges([columns.index["range"]]), "names": lines}
        if listed and listed.degrees:
            self.degrees.add("transmitters")

    def _ranges(self, indices: list[int]) -> np.ndarray:
        """Those columns in metres, row by row."""
        values = self.columns.ranges(indices, self.tell)
        values = without_codes(values, self.layout.missing, self.tell)
        return (values * [self.columns.metres(i, self.layout.range_unit) for i in indices]).ravel()

    def _stations(self, listed: Anchors | None) -> dict[str, Any]:
        columns, index = self.columns, self.columns.index
        pair = {name: columns.point(POINTS[name]) for name in ("transmitters", "receivers")}
        if "range" in index and all(point is not None for point in pair.values()):
            return pair
        if listed:
            if "anchor" not in index and "id" not in index:
                raise InputError("`anchors=` needs an anchor column in the ranges; see `columns=`")
            if "anchor" not in index:
                index["anchor"] = index.pop("id")
            return {"transmitters": listed.at(columns.text("anchor").tolist(), self.tell)}
        if "range" not in index or (places := columns.point("")) is None:
            raise InputError(
                f"{columns.table.path} needs the columns range, x and y (or tx_x, tx_y, rx_x, "
                "rx_y). Name them in a header, or by number: "
                "`columns={'time': 1, 'range': 2, 'x': 3, 'y': 4, 'z': 5}`. "
                "A table with one column per anchor needs `anchors=`"
            )
        self.degrees |= {"transmitters"} if columns.in_degrees("") else set()
        if "id" in index:
            ids = columns.text("id").tolist()
            # An id that always has the same position names the anchor.
            placed = {(name, *place) for name, place in zip(ids, places, strict=True)}
            if len(placed) == len(set(ids)):
                del index["id"]
        return {"transmitters": places}

    def _wide_columns(self, listed: Anchors) -> dict[int, tuple[int, int]]:
        """For each column of ranges, its anchor and its tag."""
        columns, count, tags = self.columns, len(listed.ids), self.layout.tags or 1
        free = [index for index in range(columns.width) if index not in columns.index.values()]
        # An anchor may have more columns than its range.
        lengths = {
            i: columns.names[i] for i in free if may_be_range(columns.names[i], columns.units[i])
        }
        if tags == 1 and (named := listed.named_by(lengths)):
            if unused := [columns.names[index] for index in free if index not in named]:
                self.tell(f"{', '.join(unused)} match no anchor in {listed.path}, and are not read")
            return {index: (anchor, 0) for index, anchor in named.items()}
        listed.require_clear_columns()
        free = list(lengths)
        if len(free) % count == 1 and free[0] == 0 and "time" not in columns.index:
            columns.index["time"] = free.pop(0)
        if len(free) != count * tags:
            each, spare = divmod(len(free), count)
            advice = f"give `tags={each}`" if each and not spare else "see `columns=`"
            raise InputError(
                f"{columns.table.path} has no range column, and its {len(free)} other columns are "
                f"not one for each of the {count} anchors; {advice}"
            )
        if tags == 1:
            listed.require_order([columns.names[index] for index in free])
        self.tell(f"taking columns {free[0] + 1} to {free[-1] + 1} as {listed.path} in order")
        fastest = self.layout.tag_order == "fastest"
        return {
            index: divmod(n, tags) if fastest else divmod(n, count)[::-1]
            for n, index in enumerate(free)
        }

    def _lengthen(self, listed: Anchors, places: dict[int, tuple[int, int]]) -> None:
        rows = len(self.columns.table.rows)
        anchors, tags = (np.tile(part, rows) for part in zip(*places.values(), strict=True))
        self.values = {name: column.repeat(len(places), 0) for name, column in self.values.items()}
        self.values["ranges"] = self._ranges(list(places))
        self.values |= {
            "transmitters": listed.places[anchors],
            "names": np.array(listed.ids, self.columns.table.rows.dtype)[anchors],
        }
        if self.layout.tags:
            self.values["tag"] = tags.astype(str)
