"""Tables of numbers as people and spreadsheets write them."""

import codecs
import csv
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from unfold.errors import InputError, Tell

LARGEST_BYTES = 2**28
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")
# The rows that are looked at to tell what kind of table this is.
SAMPLED_ROWS = 200
# A first column that counts up for this many rows is their numbers, and not data.
LEAST_COUNTED_ROWS = 4
# Cells become an array this many at a time, as Python's own strings take four times the memory.
CELLS_AT_ONCE = 2**16
# Between spaces: a quoted cell, or a date with its time, or any word.
WORD = re.compile(r'"([^"]*)"(?!\S)|(\d+[-./]\d+[-./]\d+ +\d+:\d\d\S*(?: [AP]M\b)?|\S+)')
BOOLEANS = {"true": 1.0, "false": 0.0}
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Table:
    """The cells below the header, as text.

    Attributes:
        header: The column names in lower case, or None.
        rows: ``(rows, columns)`` of strings.
        lines: The line of the file that each row is on.
        blanks: The lines without a value.
    """

    path: Path
    header: list[str] | None
    rows: np.ndarray
    lines: np.ndarray
    blanks: Sequence[int] = ()

    def column(self, index: int) -> np.ndarray:
        """A column of numbers, with NaN for a missing one."""
        cells = self.rows[:, index]
        if not _has(cells, "_").any():
            with suppress(ValueError):
                return cells.astype(float)
        values = [number(cell) for cell in cells.tolist()]
        if None in values:
            at = values.index(None)
            raise InputError(
                f"{self.path}, line {self.lines[at]}, column {index + 1}: expected a number, "
                f"got {cells[at]!r}"
            )
        return np.array(values)

    def matrix(self, tell: Tell = lambda message: None) -> np.ndarray:
        """The numbers, less the row labels and column numbers that pandas and R write.

        An empty row among the data becomes NaN, unless one follows every row. ``tell`` hears of
        numbers that were left out.
        """
        table, width = self, len(self.rows[0])
        if self._starts_with_column_numbers():
            header = self.rows[0].tolist()
            table = replace(self, header=header, rows=self.rows[1:], lines=self.lines[1:])
            tell(f"taking line {self.lines[0]} of {self.path} as the numbers of the columns")
        labels = table.rows[:, 0].tolist()
        named = table.header is not None and table.header[0] in ("", "index", "unnamed: 0")
        worded = all(number(cell) is None for cell in labels)
        counted = _counts(labels, LEAST_COUNTED_ROWS)
        first = 1 if width > 1 and (named or worded or counted) else 0
        if first and counted and not named:
            tell(f"taking the first column of {self.path} as the numbers of the rows")
        values = np.stack([table.column(index) for index in range(first, width)], 1)
        inside = [line for line in self.blanks if table.lines[0] < line < table.lines[-1]]
        places = np.searchsorted(table.lines, inside).astype(int)
        if len(set(places)) == len(values) - 1 > 1:
            return values
        return np.insert(values, places, np.nan, 0)

    def _starts_with_column_numbers(self) -> bool:
        if self.header is not None or len(self.rows) == 1:
            return False
        top = self.rows[0].tolist()
        if not top[0]:  # The corner above pandas' index.
            return _counts(top[1:], least=1)
        # A row as short as "0" or "0,1" could be data, but not above nothing but signs.
        below = {number(cell) for row in self.rows[1:SAMPLED_ROWS] for cell in row}
        only_signs = below <= {1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j}
        return (len(top) > 2 or (top[0] == "0" and only_signs)) and _counts(top, least=1)


def _has(cells: np.ndarray, mark: str) -> np.ndarray:
    return np.strings.find(cells, mark) >= 0


def _counts(cells: Sequence[str], least: int) -> bool:
    """Whether at least ``least`` cells count up from 0 or 1."""
    starts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    return len(cells) >= least and list(cells) in starts


def number(cell: str) -> float | complex | None:
    """A real number, a complex one such as MATLAB's ``1+1i``, a boolean, or None."""
    word = cell.lower().replace("−", "-").replace(",", ".")
    if word in MISSING:
        return np.nan
    if "_" in word or word.lstrip("+-") in ("i", "j"):
        return None
    try:
        if word.rstrip(")").endswith(("i", "j")):
            return complex(word.replace(" ", "").replace("+-", "-").replace("i", "j"))
        return BOOLEANS[word] if word in BOOLEANS else float(word)
    except ValueError:
        return None


def decode(path: Path, encoding: str | None, lenient: bool = False) -> str:
    """A file's text, by its byte-order mark if it has one. ``lenient`` skips stray bytes."""
    if path.stat().st_size > LARGEST_BYTES:
        raise InputError(f"{path} is over the 256 MiB limit for text; save it as .npy or split it")
    content = path.read_bytes()
    found = next((name for mark, name in MARKS if content.startswith(mark)), None)
    # Without a mark, UTF-16 shows by the zero in one half of each Latin character.
    head = content[:200]
    if not found and not encoding and head.count(0) > len(head) / 4:
        found = "utf-16-be" if head[0::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(found or encoding or "utf-8", "ignore" if lenient else "strict")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try cp1252 or latin-1") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: not {error.encoding} text; name the encoding with `encoding=`, "
            "such as cp1252, or for a file of bare samples their type with `raw=`"
        ) from None


def read(path: Path, encoding: str | None = None, if_cut: Tell | None = None) -> Table:
    """A file's table, as :func:`parse` finds it."""
    return parse(decode(path, encoding), path, if_cut)


def parse(content: str, path: Path, if_cut: Tell | None = None) -> Table:
    """Find the delimiter and the header. Titles, comments, blank rows and a total are skipped.

    With ``if_cut``, so is a last line that a logger left unfinished, and that function hears of it.
    """
    content = content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    content = re.sub(r"(?m)^ +$", "#", content)  # Unlike an empty row, this stands for no data.
    delimiter = _delimiter(content)
    every = partial(_split, content, delimiter)
    tail = deque((pair for pair in every() if _is_data(pair[1])), SAMPLED_ROWS)
    if tail and tail[-1][1][0].lower() in ("total", "sum"):
        tail.pop()
    # The end of the file shows what a row of data looks like; headers have fewer numbers.
    usual = Counter((len(row), count) for _, row in tail if (count := _numbers(row)))
    if not usual:
        raise InputError(f"{path} has no rows of numbers")
    width, count = max(usual, key=lambda kind: (usual[kind], kind))
    above, start = _above_the_data(every(), width, count)
    header = _header(above, width)
    shortest = width if header is None else width - 1  # An empty last cell may be left off.
    *earlier, last = [row for line, row in tail if line >= start]
    is_open = not content.endswith("\n")
    if if_cut and earlier and (len(last) < shortest or (is_open and _is_cut(last, earlier))):
        if_cut(f"{path} ends within line {tail.pop()[0]}, which is left out")

    parts, lines, blanks, rows, end = [], [], [], [], tail[-1][0]
    for line, row in every():
        if not any(row):
            blanks.append(line)
        elif start <= line <= end and row != header and _is_data(row):
            if any(row[width:]) or len(row) < shortest:
                raise InputError(
                    f"{path}, line {line}: {len(row)} cells, where other rows have {width}"
                )
            lines.append(line)
            rows.append([*row, ""][:width])
        if rows and (len(rows) * width >= CELLS_AT_ONCE or line >= end):
            parts.append(np.array(rows, np.dtypes.StringDType()))
            rows = []
    cells = np.concatenate(parts)
    names = [name.lstrip("#% ").lower() for name in [*header, ""][:width]] if header else None
    used = np.flatnonzero((cells != "").any(0) | [bool(name) for name in names or [""]])
    kept = slice(used[0], used[-1] + 1)
    table = Table(path, names and names[kept], cells[:, kept], np.array(lines), blanks)
    _check_decimal_marks(table, delimiter)
    return table


def _split(content: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with its line."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", content))
    if delimiter == " ":
        for line, words in enumerate(map(WORD.findall, lines), 1):
            yield line, [quoted.strip() or plain for quoted, plain in words]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, [cell.strip() for cell in row]


def _above_the_data(
    every: Iterator[tuple[int, list[str]]], width: int, count: int
) -> tuple[list[list[str]], int]:
    """The rows above the data, whose usual row has ``count`` numbers, and its first line."""
    above = []
    for start, row in every:
        numbers = _numbers(row) if _is_data(row) else 0
        if 2 * numbers > count or (len(row) == width and 0 < numbers == sum(map(bool, row))):
            break
        if any(row):
            above.append((start, row))
    # Rows of data whose measurements failed have few numbers, but a time or an id like the rest.
    while above and _is_data(above[-1][1]) and _is_like(above[-1][1], row):
        start = above.pop()[0]
    return [row for _, row in above], start


def _is_like(row: list[str], data: list[str]) -> bool:
    """Whether two cells are filled, and one differs from the data's only in its digits."""
    if len(row) < len(data) - 1 or sum(map(bool, row)) < 2 or not row[0]:
        return False
    own, other = ([re.sub(r"\d+", "0", cell) for cell in each] for each in (row, data))
    return any(a == b and "0" in a for a, b in zip(own, other, strict=False))


def _is_cut(last: list[str], earlier: list[list[str]]) -> bool:
    """Whether the last cell is missing, or has fewer decimals, where no earlier row's does."""
    column = max(map(len, earlier)) - 1

    def decimals(row: list[str]) -> int:
        cell = "".join(row[column:])
        return len("".join(re.split("[.,]", cell)[1:])) if cell else -1

    usual = {decimals(row) for row in earlier if any(map(str.isdigit, "".join(row[column:])))}
    if decimals(last) < 0:
        return min(map(decimals, earlier)) >= 0
    is_number = any(map(str.isdigit, last[-1])) and not last[-1].startswith("-")
    is_regular = len(earlier) >= LEAST_COUNTED_ROWS and len(usual) == 1
    return is_number and is_regular and decimals(last) < usual.pop()


def _header(above: list[list[str]], width: int) -> list[str] | None:
    """The row with the most different names. A padded title has one, and units repeat."""
    rows = [row[1:] if row[0] in ("#", "%") else row for row in reversed(above)]
    best = max(
        (row for row in rows if len(row) >= width - 1),
        key=lambda row: len({*row} - {""}),
        default=[],
    )
    return best if 2 * sum(map(bool, best)) > width else None


def _is_data(row: list[str]) -> bool:
    """Neither blank nor a comment. Data may start with # too: a label, or ``#DIV/0!``."""
    if not any(row):
        return False
    first = row[0].lower()
    if not first.startswith(("#", "%", "sep=")):
        return True
    return re.match(r"[#%](\s|$)", first) is None and _numbers(row) > 0


def _numbers(row: list[str]) -> int:
    """How many cells are numbers. The column numbers that pandas writes as a header are not."""
    if len(row) > 2 and row == ["", *map(str, range(len(row) - 1))]:
        return 0
    return sum(bool(cell) and number(cell) is not None for cell in row)


def _delimiter(content: str) -> str:
    """The first of tab, semicolon, bar and comma that most lines have, else white space."""
    lines = [
        re.sub(r'"[^"]*"', "", line) for line in content[-(2**20) :].split("\n") if line.strip()
    ]
    sample = [line for line in lines if any(map(str.isdigit, line))][-SAMPLED_ROWS:] or lines
    return next((mark for mark in "\t;|," if 2 * sum(mark in s for s in sample) > len(sample)), " ")


def _check_decimal_marks(table: Table, delimiter: str) -> None:
    """A comma is a decimal mark only if no cell uses a point, and it is not plainly grouping."""

    def numbers_with(mark: str) -> Iterator[tuple[int, str]]:
        rows, columns = np.nonzero(_has(table.rows, mark))
        cells = zip(table.lines[rows], table.rows[rows, columns], strict=True)
        return ((line, cell) for line, cell in cells if number(cell) is not None)

    if (first := next(numbers_with(","), None)) is None:
        return
    grouping = re.compile(r"-?[1-9]\d{0,2},\d{3}")
    grouped = delimiter == "," and all(grouping.fullmatch(cell) for _, cell in numbers_with(","))
    if grouped or any(numbers_with(".")):
        line, cell = first
        raise InputError(
            f"{table.path}, line {line}: the comma in {cell!r} could group thousands or mark "
            "decimals; export the table without thousands separators"
        )
