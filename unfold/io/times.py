"""A log's times as exact seconds, so that no window depends on rounding."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.columns import Columns
from unfold.io.text import number

SECONDS = {"s": "1", "ms": "1e-3", "us": "1e-6", "ns": "1e-9", "days": "86400"}
# Counts since 1970 that are too large to be in the next longer unit.
EPOCHS = {"ns": 1e17, "us": 1e14, "ms": 1e11}
# The years 2000 to 2100, as a spreadsheet counts days.
SERIALS = (36526, 73051)
DAY = 86400
YEAR_FIRST = re.compile(r"(\d{4})[-./](\d\d?)[-./](\d\d?),?(.*)")
YEAR_LAST = re.compile(r"(\d\d?)([-./])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
NAMED_MONTH = re.compile(
    rf"(\d\d?)[- ]({'|'.join(MONTHS)})[a-z]*[- ](\d{{4}}|\d\d)(?![\d:]),?(.*)", re.IGNORECASE
)
TWELVE_HOURS = re.compile(r"(\d\d?)(:[\d:.,]+)\s*([ap])m$", re.IGNORECASE)


class Times(NamedTuple):
    """Whole nanoseconds, how many seconds rounding may have lowered them, and if they are dates."""

    nanoseconds: np.ndarray
    slack: float
    dates: bool


def read(columns: Columns, unit: str | None, tell: Tell) -> Times:
    """The time column: numbers in ``unit`` or one that they show, or dates and clock times."""
    cells, path = columns.text("time"), columns.table.path
    # The rows of one round often share their time, which is then read once.
    is_new = np.r_[True, cells[1:] != cells[:-1]]
    distinct, rows = cells[is_new].tolist(), is_new.cumsum() - 1
    if number(distinct[0]) is None:
        try:
            moments = _moments(_year_first(distinct, path, tell))
        except ValueError as error:
            raise InputError(
                f"{path}: times must be seconds, ISO 8601 or like 31.12.2024 23:59:59 ({error})"
            ) from None
        return Times(_nanoseconds(moments)[rows], 0.0, True)
    values = columns.numbers("time")
    unit = unit or columns.units[columns.index["time"]]
    if unit is None and (unit := _likely_unit(values)) != "s":
        tell(f"taking the times in {path} as {unit}; `time_unit=` says otherwise")
    if unit not in SECONDS:
        raise InputError(
            f"{path}: {unit!r} is not a known unit of time; choose one with `time_unit=`"
        )
    exact = [Decimal(cell.replace(",", ".").replace("−", "-")) for cell in distinct]
    # A spreadsheet rounds its days, to some microseconds at best.
    last_digit = 10.0 ** min(int(value.as_tuple().exponent) for value in exact)
    slack = max(DAY * last_digit, 2e-5) if unit == "days" and last_digit < 1e-4 else 0.0
    seconds = (value * Decimal(SECONDS[unit]) for value in exact)
    return Times(_nanoseconds(seconds)[rows], slack, False)


def _nanoseconds(seconds: Iterable[Decimal]) -> np.ndarray:
    whole = [round(value * 10**9) for value in seconds]
    # Beyond 146 years from zero, differences could overflow, and Python's own numbers cannot.
    return np.array(whole, np.int64 if max(map(abs, whole)) < 2**62 else object)


def _likely_unit(values: np.ndarray) -> str:
    steps = np.diff(np.unique(values))
    # Seconds of the day have these values too, but do not advance in such small steps.
    if SERIALS[0] < values.min() < SERIALS[1] and len(steps) and steps.max() < 9e-4:
        return "days"
    return next((unit for unit, least in EPOCHS.items() if values.min() > least), "s")


def _year_first(cells: list[str], path: Path, tell: Tell) -> list[str]:
    """Dates such as 5.3.2024 or 3/5/2024 as 2024-03-05.

    Only the time between rows is used, so the order of day and month matters only if the date
    changes. The order that makes the log shortest is then taken, and said.
    """
    found = [YEAR_LAST.fullmatch(cell) for cell in cells]
    dates = {(int(f[4]) + 2000 * (len(f[4]) == 2), int(f[1]), int(f[3])) for f in found if f}
    if not dates:
        return cells
    spans = {}
    for day_first in (True, False):
        with suppress(ValueError):
            days = [date(y, b, a) if day_first else date(y, a, b) for y, a, b in dates]
            spans[day_first] = max(days) - min(days)
    day_first = min(spans, key=spans.__getitem__, default=True)
    if len(set(spans.values())) > 1:
        tell(f"taking the dates in {path} as having the {'day' if day_first else 'month'} first")
    order = r"\3-\1" if day_first else r"\1-\3"
    return [
        f.expand(rf"{'20' * (len(f[4]) == 2)}\4-{order}\5") if f else cell
        for f, cell in zip(found, cells, strict=True)
    ]


def _as_iso(cell: str) -> str:
    """With two digits for month, day and hour, on a clock of 24 hours."""
    if found := NAMED_MONTH.fullmatch(cell):
        year = f"20{found[3]}"[-4:]
        cell = f"{year}-{MONTHS.index(found[2].lower()) + 1}-{found[1]}{found[4]}"
    if found := YEAR_FIRST.fullmatch(cell):
        cell = f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}{found[4]}"
    if found := TWELVE_HOURS.search(cell):
        hour = int(found[1]) % 12 + (12 if found[3].lower() == "p" else 0)
        cell = f"{cell[: found.start()]}{hour}{found[2]}"
    return re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", " ".join(cell.removesuffix(" UTC").split()))


def _moments(cells: Sequence[str]) -> list[Decimal]:
    seconds, days = list[Decimal](), 0
    for cell in cells:
        padded = _as_iso(cell)
        clock = re.match(r"\d\d:\d\d:", padded) is not None
        moment = datetime.fromisoformat(f"2000-01-01 {padded}" if clock else padded)
        value = Decimal(f"{moment.replace(tzinfo=moment.tzinfo or UTC).timestamp():.6f}")
        if clock and seconds and value + DAY * days < seconds[-1] - DAY // 2:
            days += 1  # The clock has passed midnight.
        seconds.append(value + DAY * days)
    return seconds
