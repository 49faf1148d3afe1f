"""Finding the measurements and their threshold among the arrays of a file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfold.errors import InputError, Tell
from unfold.io import text
from unfold.io.capture import Capture
from unfold.io.formats import IQ_NAMES, open_file
from unfold.io.variables import Contents, Variable
from unfold.options import FileOptions

# Variables that describe the rig, which are never the measurements.
RIG = ("threshold", "positions", "dual", "matrix", "code", "edges")


def capture_of(
    contents: Contents,
    paths: Sequence[Path] = (),
    variable: str | None = None,
    others: Sequence[Any] = (),
) -> Capture:
    """The measurements of a file, with its variable ``threshold`` if it has one.

    Args:
        contents: What the file holds.
        paths: Where that came from.
        variable: The measurements' name, or ``I,Q``. By default ``y``, or the only candidate.
        others: Arguments that may name a variable with another role, which is no candidate.
    """
    name = variable or _only_candidate(contents, others)
    capture = Capture(contents.named(name), contents.find("threshold"))
    capture.contents, capture.notes = contents, list(contents.notes)
    capture.paths = [*paths, *(path for path in contents.paths if path not in paths)]
    capture.description = contents.description()
    capture.conventional = name.lower() == "y"
    return capture


def _only_candidate(contents: Contents, others: Sequence[Any]) -> str:
    if contents.find("y"):
        return "y"
    named = [name for other in others if isinstance(other, str) for name in other.split(",")]
    taken = {*RIG, *map(str.lower, named)}
    rest = [
        name
        for name, variable in contents.variables.items()
        if name.lower() not in taken and math.prod(variable.shape) > 1
    ]
    for pair in IQ_NAMES:
        if sorted(map(str.lower, rest)) == sorted(pair):
            return ",".join(pair)
    if len(rest) != 1:
        raise InputError(
            f"cannot tell which variable holds the measurements: {contents.listing()}. "
            "Choose with `variable=NAME`, or `variable='I,Q'` for separate parts"
        )
    return rest[0]


def referred_to(
    capture: Capture, role: str, reference: Any, encoding: str | None, tell: Tell
) -> Variable:
    """Numbers as given, a variable of the capture's file, or the only one of another file."""
    if not isinstance(reference, str | Path):
        return Variable.given(role, reference)
    reference, contents = str(reference), capture.contents
    if all(contents.find(name) for name in reference.split(",")):
        return contents.named(reference)
    if not Path(reference).exists():
        nor = f"one of {contents.listing()}" if contents.variables else "numbers"
        raise InputError(f"`{role}=`: {reference!r} is neither a file nor {nor}")
    other = open_file(reference, options=FileOptions(encoding=encoding))
    for message in other.notes:
        tell(message)
    if len(other.variables) > 1:
        raise InputError(f"{reference} must hold one array; it has {other.listing()}")
    return next(iter(other.variables.values()))


def threshold_of(capture: Capture, reference: Any, encoding: str | None) -> Variable:
    """As :func:`referred_to`, and a number may also be written as text."""
    is_word = isinstance(reference, str) and "," not in reference
    if is_word and (value := text.number(reference)) is not None:
        reference = value
    return referred_to(capture, "threshold", reference, encoding, capture.notes.append)
