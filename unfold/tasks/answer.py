"""What a task returns."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.files import check_destination
from unfold.io import results
from unfold.io.capture import Capture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

R = TypeVar("R")
PICTURES = (".png", ".pdf", ".svg")
# Each note is also logged here at level INFO as it arises, for those who watch a long run.
NOTES_LOG = logging.getLogger("unfold.notes")


class Notes:
    """The guesses and warnings of one task, starting with those of its capture."""

    def __init__(self, capture: Capture) -> None:
        self.messages: list[str] = []
        for message in capture.notes:
            self.add(message)

    def add(self, message: str) -> None:
        """Keep a message, unless it was said before."""
        if message not in self.messages:
            self.messages.append(message)
            NOTES_LOG.info(message)


@dataclass(repr=False, eq=False, kw_only=True)
class Answer(Generic[R]):
    """What was found in a capture, with its notes, and ways to show and save it.

    Attributes:
        result: The solver's typed result with its flags, on the CPU. Its first axis is the frames,
            unless the capture has no such axis or ``frame`` picked one. Fields as large as the
            samples, such as images and waveforms, are None if over several frames they come to
            more than 2²⁴ values; ``frame`` then gives them for one.
        notes: Every guess and warning.
        frames: The number in the capture of each frame in the result. Bad ones may be left out.
        solver: What found it, with the ``array`` or ``radar`` and any ``grid`` that it used.
    """

    result: R
    notes: list[str]
    frames: list[int]
    solver: Any
    report: results.Report
    draw: Callable[[], "Figure"]
    inputs: list[Path] = field(default_factory=list)
    digits: int = 4

    SUFFIXES: ClassVar[tuple[str, ...]] = results.SUFFIXES
    # What :meth:`save` writes, if that is a model or a calibration.
    KIND: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        # The working folder may change before the answer is saved.
        self.inputs = [path.absolute() for path in self.inputs]

    def table(self) -> str:
        """A row for each source, target, entry or fix, as aligned Markdown."""
        return tables.markdown(self.report.rows, self.digits)

    def to_dict(self) -> dict[str, Any]:
        """The result's fields as plain values without padding, ready for ``json.dumps``.

        With several frames each field is a list over them, and the largest are left out. NaN is
        None, and complex values are ``{"real": ..., "imag": ...}``.
        """
        return self.report.plain()

    def plot(self, path: str | Path | None = None) -> "Figure":
        """A figure of the first frame, or of every fix. It is saved if a ``path`` is given."""
        from unfold.evaluation import plots  # Matplotlib is slow to import.

        figure = self.draw()
        if path is not None:
            plots.save(figure, check_destination(path, PICTURES, self.inputs))
        return figure

    def save(self, path: str | Path) -> None:
        """Write the fields as .json, .npz or .mat, or the table as .csv.

        No input is replaced, and no other capture, log, model or calibration.
        """
        self.report.save(self.destination(path, self.inputs))

    @classmethod
    def destination(cls, path: str | Path, inputs: Sequence[Path]) -> Path:
        """The ``path``, if :meth:`save` may write there."""
        path = check_destination(path, cls.SUFFIXES, inputs, cls.KIND)
        may_be_data = path.suffix.lower() != ".json" and path.is_file() and path.stat().st_size
        if may_be_data and not results.is_result(path):
            raise InputError(
                f"that would overwrite {path}, which is no earlier result; choose another name"
            )
        return path

    def __repr__(self) -> str:
        return "\n".join([self.table(), *(f"note: {message}" for message in self.notes)])
