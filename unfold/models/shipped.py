"""The models that come with the package: today's by name, and each release's as ``name@commit``."""

from pathlib import Path

from unfold import resources
from unfold.errors import InputError

# From the oldest. Each has a folder of its models in `checkpoints`, which never changes.
RELEASES = ("1bf904b", "c6f435a", "6f3f318")


def names(release: str = "") -> list[str]:
    """The names of today's models, or of those that a release had."""
    folder = resources.folder("checkpoints") / release
    return sorted(path.stem for path in folder.glob("*.json"))


def path_of(source: str | Path) -> Path | None:
    """The file of a shipped model, or None if ``source`` does not name one."""
    if not isinstance(source, str):
        return None
    name, pinned, release = source.partition("@")
    if (pinned and release not in RELEASES) or name not in names(release):
        return None
    return resources.folder("checkpoints") / release / f"{name}.json"


def pins(name: str) -> list[str]:
    """``name@commit`` for each release that had this model."""
    return [f"{name}@{release}" for release in RELEASES if name in names(release)]


def twin(source: str) -> str:
    """The name of a shipped model's hand-tuned rival, from the same release."""
    name, pinned, release = source.partition("@")
    return f"{name}-tuned{pinned}{release}"


def not_found(source: str | Path) -> InputError:
    """The error for what is neither a file nor a shipped model."""
    name, pinned, _ = str(source).partition("@")
    if pinned and pins(name):
        return InputError(f"no release shipped {source}; choose from {', '.join(pins(name))}")
    return InputError(f"{source} is neither a file nor a shipped model ({', '.join(names())})")
