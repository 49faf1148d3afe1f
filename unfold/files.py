"""Writing files safely: a crash leaves the old one or the new one, and nothing else is lost."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from unfold.errors import InputError

PRECIOUS = re.compile(rb'"format"\s*:\s*"unfold-(model|calibration)"')
# A model or a calibration is JSON, so a file of such a name is someone's data.
DATA_SUFFIXES = (
    ".npz",
    ".npy",
    ".mat",
    ".csv",
    ".txt",
    ".bin",
    ".wav",
    ".sigmf-data",
    ".sigmf-meta",
)
# How much of a JSON file is searched for its format, which another tool may have moved.
SEARCHED_BYTES = 2**26


@contextmanager
def atomic(path: str | Path, kind: str | None = None) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it to ``path`` once it is written.

    A ``model`` or ``calibration`` there is replaced only by a file of that ``kind``.
    """
    path = Path(path)
    _spare_precious(path, kind)
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def files_among(*values: object) -> list[Path]:
    """Those of some arguments that name an existing file, in lists too."""
    found: list[Path] = []
    for value in values:
        if isinstance(value, list | tuple):
            found += files_among(*(item for item in value if isinstance(item, str | Path)))
        elif isinstance(value, str | Path) and os.path.isfile(value):
            found.append(Path(value))
    return found


def check_destination(
    path: str | Path, suffixes: Sequence[str], inputs: Sequence[Path], kind: str | None = None
) -> Path:
    """Refuse an unknown format, one of the ``inputs``, and whatever :func:`atomic` would."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {', '.join(suffixes)}")
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"that would overwrite the input {path}; choose another name")
    _spare_precious(path, kind)
    return path


def precious_kind(path: Path) -> str | None:
    """``model`` or ``calibration`` if the file is one, whatever its name."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as file:
            start = file.read(64)
            found = b"{" in start and PRECIOUS.search(start + file.read(SEARCHED_BYTES))
    except OSError as error:
        raise InputError(f"cannot tell what {path} holds: {error.strerror or error}") from None
    return found[1].decode() if found else None


def keep_copy(path: Path) -> Path:
    """Copy the file to the first free one of ``name-old1``, ``name-old2``, ..."""
    names = (path.with_stem(f"{path.stem}-old{number}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    with atomic(copy) as temporary:
        temporary.write_bytes(path.read_bytes())
    return copy


def _spare_precious(path: Path, kind: str | None) -> None:
    if (held := precious_kind(path)) not in (None, kind):
        raise InputError(f"that would overwrite the {held} {path}; choose another name")
    if kind and not held and path.suffix.lower() in DATA_SUFFIXES and path.exists():
        raise InputError(f"that would overwrite {path}, which is no {kind}; use a .json name")
