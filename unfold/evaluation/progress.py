"""Keeping the finished rows of a comparison, so that an interrupted one can go on."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from unfold.evaluation.scores import Score, Scores
from unfold.files import atomic
from unfold.models.tensors import pack, unpack

VERSION = 3


class Progress:
    """The scores already computed for the comparison that ``identity`` describes.

    Without an identity or a folder, nothing is read or written.
    """

    def __init__(self, folder: Path | None, identity: str | None) -> None:
        self.path = folder / "progress.json" if folder and identity else None
        self.run = hashlib.sha256((identity or "").encode()).hexdigest()
        self.scores: dict[str, Scores] = {}
        if self.path:
            with suppress(OSError, ValueError, KeyError):
                saved = json.loads(self.path.read_text())
                for key, row in saved["scores"].items() if saved["run"] == self.run else ():
                    self.scores[key] = {n: Score(unpack(v), how) for n, (v, how) in row.items()}

    def add(self, key: str, scores: Scores) -> None:
        """Keep a row's scores."""
        self.scores[key] = scores
        if self.path:
            packed = {
                key: {name: (pack(score.values), score.summary) for name, score in row.items()}
                for key, row in self.scores.items()
            }
            document = {"version": VERSION, "run": self.run, "scores": packed}
            with atomic(self.path) as temporary:
                temporary.write_text(json.dumps(document))

    def finish(self) -> None:
        """Delete the file."""
        if self.path:
            self.path.unlink(missing_ok=True)
