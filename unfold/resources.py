"""Where the configs and trained models are."""

from pathlib import Path


def folder(name: str) -> Path:
    """``conf`` or ``checkpoints``: inside an installed package, beside it in a source tree."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name
