"""Rows of numbers as text and as CSV."""

import math
from collections.abc import Sequence
from typing import Any

from unfold.io.tables import Row as Row
from unfold.io.tables import columns as columns
from unfold.io.tables import write_csv as write_csv


def markdown(rows: Sequence[Row], digits: int = 3) -> str:
    """An aligned table that reads well in a terminal and renders as Markdown."""
    names = columns(rows)
    cells = [names, *([cell(row.get(name), digits) for name in names] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, line, widths)) for line in cells)
    return "\n".join(f"| {line} |" for line in lines)


def cell(value: Any, digits: int = 3) -> str:
    """One value as text, with a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:.{digits}g}"
    return str(value)
