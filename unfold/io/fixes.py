"""Ranges grouped into fixes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.range_rows import Rows

LARGEST_FIX = 4096
# Ranges come in rounds if nearly all are their station's only one in a round of at least this many.
ONCE_A_ROUND, SMALLEST_ROUND = 0.98, 3


@dataclass(slots=True)
class Fix:
    """The ranges that locate the target once.

    Attributes:
        label: Its id, or the start of its window.
        ranges: ``(M, L)``, with L = 1 if one-way.
        transmitters, receivers: ``(M, D)`` and ``(L, D)``; None if one-way.
        truth: The mean true position, if the table has one.
        tag: The target's id, if the table has several.
        cells, lines, names: For each row of a table: its place in the flattened ranges, its line,
            and what to call it.
        time: That of its first row as it is written, if the table has times.
    """

    label: str | float
    ranges: np.ndarray
    transmitters: np.ndarray
    receivers: np.ndarray | None
    truth: np.ndarray | None = None
    tag: str | None = None
    cells: Any = None
    lines: Any = None
    names: Any = None
    time: str | None = None

    @property
    def stations(self) -> int:
        """How many distinct stations have a range."""
        heard = np.isfinite(self.ranges)
        back = [] if self.receivers is None else self.receivers[heard.any(0)]
        return max(len({p.tobytes() for p in (*self.transmitters[heard.any(1)], *back)}), 1)


def fixes(log: Rows, window: float | None, tell: Tell, in_turn: bool = False) -> Iterator[Fix]:
    """Group each tag's rows by fix, by windows of ``window`` seconds, or by rounds.

    With ``in_turn``, a fix ends when its tag's next begins, so a label that returns is a new fix.
    """
    values = log.values
    tags, tag_numbers = _numbered(values.get("tag", np.zeros(len(values["ranges"]))))
    labels, label_numbers = _numbered(_labels(log, window, tag_numbers, tell))
    numbers = label_numbers * len(tags) + tag_numbers
    if in_turn:
        numbers = _turns(label_numbers, tag_numbers)
    elif "fix" in values and window is None:
        places = np.hstack([values[n] for n in ("transmitters", "receivers") if n in values])
        once = np.c_[numbers, places]
        again = np.c_[once, _turns(label_numbers, tag_numbers)]
        if len(np.unique(again, axis=0)) > len(np.unique(once, axis=0)):
            tell(
                "a fix's number returns later with the same stations, and all its rows are one "
                "fix; if a counter wraps, use `window=`, or read the log as a stream"
            )
    groups = _groups(numbers)
    groups.sort(key=lambda rows: rows[0])
    if "time" in values:
        groups.sort(key=lambda rows: labels[label_numbers[rows[0]]])
    for rows in groups:
        label = labels[label_numbers[rows[0]]]
        tag = tags[tag_numbers[rows[0]]] if "tag" in values else None
        if len(rows) > LARGEST_FIX:
            raise InputError(f"fix {label} has over {LARGEST_FIX} ranges; use a shorter `window=`")
        ranges, near, far = values["ranges"][rows, None], values["transmitters"][rows], None
        cells = np.arange(len(rows))
        if "receivers" in values:
            far, slots = np.unique(values["receivers"][rows], axis=0, return_inverse=True)
            distinct, own = np.unique(near, axis=0, return_inverse=True)
            cells = cells * len(far) + slots.ravel()
            # If a pair was measured twice, every row stays a transmitter of its own.
            if len(set(merged := own.ravel() * len(far) + slots.ravel())) == len(rows):
                near, cells = distinct, merged
            ranges = np.full((len(near), len(far)), np.nan)
            ranges.flat[cells] = values["ranges"][rows]
        truth = values["truth"][rows].mean(0) if "truth" in values else None
        first = rows[values["time"][rows].argmin()] if "time" in values else rows[0]
        time = values["stamp"][first] if "stamp" in values else None
        if time is not None and "row" in values and not values.keys() & {"fix", "time"}:
            label = time
        lines, names = values["lines"][rows], values["names"][rows]
        yield Fix(label, ranges, near, far, truth, tag, cells, lines, names, time)


def _numbered(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The distinct values, and each row's place among them."""
    places: dict[Any, int] = {}
    numbers = (places.setdefault(value, len(places)) for value in column.tolist())
    numbered = np.fromiter(numbers, int, len(column))
    return list(places), numbered


def _groups(numbers: np.ndarray) -> list[np.ndarray]:
    """The rows that have each number, in their order."""
    order = numbers.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _turns(labels: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """A number for each row, which changes whenever its tag's label does."""
    order, turns = tags.argsort(kind="stable"), np.zeros(len(tags), int)
    turns[order[1:]] = np.cumsum((np.diff(labels[order]) != 0) | (np.diff(tags[order]) != 0))
    return turns


def _labels(log: Rows, window: float | None, tags: np.ndarray, tell: Tell) -> np.ndarray:
    values = log.values
    if window is not None and log.clock is None:
        raise InputError("`window=` needs a time column; name it with `columns={'time': N}`")
    if log.clock is None and ("fix" in values or "row" in values):
        return values["fix" if "fix" in values else "row"]
    places = np.hstack([values[name] for name in ("transmitters", "receivers") if name in values])
    if log.clock is None:
        if len(np.unique(np.c_[tags, places], axis=0)) < len(places):
            tell("all rows are taken as one fix, though stations repeat; see `columns={'fix': N}`")
        return np.full(len(places), "1")
    first = values["time"].min()
    seconds = ((values["time"] - first) / 10**9).astype(float).round(6)
    origin = 0.0 if log.clock.dates else int(first) / 10**9
    if window is not None:
        starts = window * np.floor((seconds + log.clock.slack) / window + 1e-9)
        return (origin + starts).round(9)
    starts, stations = seconds.copy(), np.unique(places, axis=0, return_inverse=True)[1].ravel()
    for own in _groups(tags):
        starts[own] = _rounds(seconds[own], stations[own])
    tell("the ranges come in rounds, so each round is a fix; `window=` groups them otherwise")
    return (origin + starts).round(9)


def _rounds(seconds: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """The start of each row's round, if the stations answer together and then pause."""
    order = np.lexsort((seconds, stations))
    repeats = np.diff(seconds[order])[np.diff(stations[order]) == 0]
    ordered = np.sort(seconds)
    pause = np.median(repeats) / 2 if len(repeats) else 0
    starts = ordered[np.diff(ordered, prepend=-np.inf) > pause]
    rounds = np.searchsorted(starts, seconds, "right") - 1
    distinct = len(np.unique(stations * len(starts) + rounds))
    if distinct < ONCE_A_ROUND * len(seconds) or np.median(np.bincount(rounds)) < SMALLEST_ROUND:
        raise InputError("the table has times and no fix column; group it with `window=SECONDS`")
    return starts[rounds]


def stacked(found: Sequence[Fix]) -> dict[str, np.ndarray]:
    """The solver's inputs for these fixes, padded with NaN."""
    inputs = {}
    for name in ("ranges", "transmitters", "receivers"):
        arrays = [getattr(fix, name) for fix in found]
        if arrays[0] is not None:
            inputs[name] = np.full((len(arrays), *np.max([a.shape for a in arrays], 0)), np.nan)
            for row, array in zip(inputs[name], arrays, strict=True):
                row[: array.shape[0], : array.shape[1]] = array
    return inputs if "receivers" in inputs else inputs | {"ranges": inputs["ranges"][..., 0]}
