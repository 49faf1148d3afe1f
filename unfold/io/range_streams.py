"""The fixes of a range log that is still being written."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io import pipes, range_rows, text
from unfold.io.capture import Capture
from unfold.io.fixes import Fix, fixes
from unfold.io.range_captures import capture_of
from unfold.options import LogOptions

# The first lines are read again with all later ones, so that the header, the units, the origin
# and the start of the windows stay as they were.
HEAD = 64
# Fewer lines may not show what kind of log this is, so an error waits for more.
FEW = 32
# With a larger share of lines that cannot be read, the log is not what it seemed.
MOST_UNREADABLE = 0.2


def captures(pipe: pipes.Pipe, layout: LogOptions, tell: Tell) -> Iterator[Capture]:
    """The fixes that are complete, each time that there are some."""
    log = _Log(layout, tell)
    for lines in pipes.lines(pipe):
        log.extend(lines)
        try:
            found = log.complete(has_ended=False)
        except InputError:
            if log.count >= FEW or log.has_answered:
                raise
            continue
        yield from found
    if log.open or not log.has_answered:
        yield from log.complete(has_ended=True)


class _Log:
    """The first lines, and the ``open`` ones that are in no complete fix yet, by their numbers."""

    def __init__(self, layout: LogOptions, tell: Tell) -> None:
        self.layout, self.tell, self.count, self.has_answered = layout, tell, 0, False
        self.head: dict[int, str] = {}
        self.open: dict[int, str] = {}

    def extend(self, lines: list[bytes]) -> None:
        for line in lines:
            self.count += 1
            try:
                words = line.decode(self.layout.encoding or "utf-8-sig", "replace")
            except LookupError:
                raise InputError(f"unknown encoding {self.layout.encoding!r}") from None
            self.open[self.count] = words
            if self.count <= HEAD:
                self.head[self.count] = self.open[self.count]

    def complete(self, has_ended: bool) -> list[Capture]:
        """A fix is complete once a row of the next has come, or if it is one row of a wide log."""
        rows = self._readable_rows(is_known=has_ended or self.has_answered or self.count >= FEW)
        values = rows.values
        if not (self.layout.window or "fix" in values or "row" in values):
            raise InputError("in a stream, a log needs a fix column, or times and `window=`")
        kept = np.isin(values["lines"], list(self.open))
        if not kept.any():
            self.open.clear()
            return []
        if self.layout.window and "time" in values:
            kept[values["time"].argmin()] = True
        rows = replace(rows, values={name: column[kept] for name, column in values.items()})
        every = fixes(rows, self.layout.window, self.tell, in_turn=not self.layout.window)
        found = [fix for fix in every if fix.lines.max() in self.open]
        is_wide = "row" in values and not self.layout.window and "fix" not in values
        held = [] if has_ended or is_wide else self._unfinished(found)
        self.open = {n: self.open[n] for fix in held for n in fix.lines.tolist() if n in self.open}
        if len(held) == len(found):
            return []
        self.has_answered = True
        done = [fix for fix in found if fix.lines.max() not in self.open]
        return [capture_of(done, rows, self.layout)]

    def _unfinished(self, found: list[Fix]) -> list[Fix]:
        """The fixes of the last window, or else each tag's last."""
        if not self.layout.window:
            return list({fix.tag: fix for fix in found}.values())
        last = max(found, key=lambda fix: fix.lines.max()).label
        return [fix for fix in found if fix.label == last]

    def _readable_rows(self, is_known: bool) -> range_rows.Rows:
        """Once the kind of log is known, a few lines that do not fit it are noise on the wire."""
        for _ in range(math.ceil(MOST_UNREADABLE * len(self.head | self.open)) if is_known else 0):
            try:
                return self._rows()
            except InputError as error:
                named = re.match(rf"{pipes.NAME}, line (\d+)", str(error))
                if named is None or (line := int(named[1])) not in self.open:
                    raise
                self.tell(
                    f"line {line} of the stream is no row of the log; such lines are left out"
                )
                self.head.pop(line, None)
                del self.open[line]
        return self._rows()

    def _rows(self) -> range_rows.Rows:
        numbers, lines = zip(*sorted((self.head | self.open or {1: ""}).items()), strict=True)
        try:
            table = text.parse("\n".join(lines) + "\n", pipes.NAME)
        except InputError as error:
            message = re.sub(r"(?<=line )\d+", lambda n: str(numbers[int(n[0]) - 1]), str(error))
            raise InputError(message) from None
        table.lines = np.array(numbers)[table.lines - 1]
        return range_rows.of_tables([table], self.layout, self.tell)
