"""The commands that take a user's file: each calls the function of its name, and prints."""

import json
import shlex
from importlib import import_module
from pathlib import Path
from typing import Any

from unfold.cli.messages import printing_notes
from unfold.files import check_destination, files_among
from unfold.tasks.answer import PICTURES, Answer


def answer(
    command: str,
    file: Path,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    more: list[Path] | None = None,
    **keywords: Any,
) -> None:
    """Call the task with the remaining flags as its ``keywords``; then save, plot and print."""
    task, paths = import_module(f"unfold.tasks.{command}"), [file, *(more or ())]
    # A long run should not end in a refusal to write its result.
    inputs = files_among(paths, *keywords.values())
    if output:
        kind = task.CalibrationAnswer if command == "calibrate" else Answer
        kind.destination(output, inputs)
    if plot:
        check_destination(plot, PICTURES, inputs)
    with printing_notes():
        found = getattr(task, command)(paths, progress=True, **keywords)
        if output:
            found.save(output)
    if plot:
        found.plot(plot)
    print(json.dumps(found.to_dict(), allow_nan=False) if as_json else found.table())


def simulate(kind: str, file: Path, **keywords: Any) -> None:
    """Write an example file, and name the command that reads it."""
    import_module("unfold.tasks.simulate").simulate(kind, file, **keywords)
    command = "doa" if kind in ("circle", "stream", "magnitudes") else kind
    print(f"Wrote {file}. Try: unfold {command} {shlex.quote(str(file))}")
