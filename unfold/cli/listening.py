"""A command whose file is ``-``: it prints each answer of :func:`unfold.stream` as it comes."""

import json
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import unfold
from unfold.cli.messages import printing_notes
from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.tasks.answer import Answer

# Later rows are not known when the heading is printed, so no column is narrower than this.
NARROWEST = 9


def listen(
    command: str,
    file: Path,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    more: list[Path] | None = None,
    **keywords: Any,
) -> None:
    """Answer standard input until it ends."""
    if output or plot or more:
        raise InputError(
            "a stream takes no other file, `output=` or `plot=`; keep its answers with "
            "`json=True` > FILE"
        )
    # At exit, Python would wait for the buffer's lock, which the thread that reads it holds.
    source = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)
    with printing_notes():
        answers = unfold.stream(getattr(unfold, command), source, **keywords)
        objects = (json.dumps(answer.to_dict(), allow_nan=False) for answer in answers)
        for text in objects if as_json else _table(answers):
            sys.stdout.write(f"{text}\n")  # In one piece, so that Ctrl-C leaves no half line.
            sys.stdout.flush()


def _table(answers: Iterable[Answer[Any]]) -> Iterator[str]:
    """Each answer's rows, after a heading if they have a column that is new."""
    widths: dict[str, int] = {}
    for answer in answers:
        rows, lines = answer.report.rows, []
        if not widths.keys() >= set(names := tables.columns(rows)):
            first = {name: tables.cell(rows[0].get(name), answer.digits) for name in names}
            widths |= {name: max(len(name), len(first[name]), NARROWEST) for name in names}
            lines = [list(widths), ["-" * width for width in widths.values()]]
        lines += [[tables.cell(row.get(name), answer.digits) for name in widths] for row in rows]
        if lines:
            yield "\n".join(f"| {' | '.join(map(str.ljust, c, widths.values()))} |" for c in lines)
