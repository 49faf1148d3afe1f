"""A release or the working tree, in a process of its own, with a cache of its replies."""

import hashlib
import io
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from unfold.errors import InputError
from unfold.files import atomic
from unfold.stress import runner
from unfold.stress.cases import Job, Reply

ROOT = Path(__file__).resolve().parents[2]
# The folders that decide a package's answers.
PARTS = ("unfold", "checkpoints")


class Package:
    """The ``unfold`` in ``tree``. Its process starts with the first job that is not cached."""

    def __init__(self, tree: Path, cache: Path) -> None:
        self.tree = tree
        self.process: subprocess.Popen[bytes] | None = None
        digest = hashlib.sha256(f"{torch.__version__} {np.__version__}".encode())
        digest.update(Path(runner.__file__).read_bytes())
        for path in sorted(path for part in PARTS for path in (tree / part).rglob("*")):
            if path.suffix in (".py", ".json") and path.parent.name != "stress":
                digest.update(str(path.relative_to(tree)).encode() + path.read_bytes())
        self.cache = cache / digest.hexdigest()[:16]

    def __call__(self, job: Job) -> Reply:
        """What the package replies, now or in an earlier run."""
        digest = hashlib.sha256(repr((job.command, job.settings)).encode())
        for name, values in job.arrays.items():
            digest.update(f"{name} {values.shape} {values.dtype}".encode() + values.tobytes())
        kept = self.cache / f"{digest.hexdigest()[:32]}.pickle"
        if not kept.exists():
            reply = self._ask(job)
            with atomic(kept) as temporary:
                temporary.write_bytes(pickle.dumps(reply))
        return Reply(**pickle.loads(kept.read_bytes()))

    def _ask(self, job: Job) -> object:
        if self.process is None:
            self.process = subprocess.Popen(
                [sys.executable, "-P", runner.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": str(self.tree), "OMP_NUM_THREADS": "1"},
            )
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        try:
            pickle.dump(tuple(job), self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, BrokenPipeError):
            raise InputError(f"a package's process died in `{job.command}`; see above") from None


@contextmanager
def opened(source: str | Path, cache: Path) -> Iterator[Package]:
    """The package of a folder or a commit. It is copied, so a folder may be edited meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        if (Path(source) / "checkpoints").is_dir():
            for part in PARTS:
                shutil.copytree(Path(source, part), Path(folder, part))
        else:
            _check_out(str(source), folder)
        package = Package(Path(folder), cache)
        try:
            yield package
        finally:
            if package.process is not None:
                package.process.kill()
                package.process.communicate()


def _check_out(commit: str, folder: str) -> None:
    command = ["git", "-C", str(ROOT), "archive", "--end-of-options", commit, *PARTS]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise InputError(
            f"{commit} is neither a commit of this repository nor a folder with its sources; "
            "`git log` lists the commits, and a shallow clone needs `git fetch --unshallow`"
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
