"""``unfold export``."""

from pathlib import Path

import unfold
from unfold.cli.messages import printing_notes
from unfold.cli.parser import capture_flags
from unfold.deploy.examples import task_of


def run(model: str, like: Path, output: Path, others: list[str]) -> None:
    """Write the file, and print its tensors and how it compares with the network."""
    keywords = capture_flags(task_of(unfold.load(model)), others)
    with printing_notes():
        print(unfold.export(model, like, output, **keywords))
