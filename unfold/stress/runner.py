"""Answers jobs with whichever ``unfold`` is on the path.

As a program it takes pickled jobs on standard input and pickles their replies. It runs with every
release, so it uses only the command line and the public names, and no other module of ``stress``.
"""

import contextlib
import csv
import io
import json
import os
import pickle
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import unfold
from unfold.cli import main

# The fields that no verdict reads, and that would fill the cache.
BULKY = ("grid", "spectrum", "signals")


def reply(command: str, arrays: dict[str, np.ndarray], settings: Any) -> dict[str, Any]:
    """The ``fields`` of the answer or else the ``failure``, with the CPU ``seconds`` it took."""
    start = time.process_time()
    try:
        found = (
            _loaded(arrays, **settings) if command == "load" else _run(command, arrays, settings)
        )
    except unfold.InputError as error:
        found = {"failure": str(error)}
    except Exception as error:  # A crash is a finding, and must not end the run.
        found = {"failure": repr(error), "crashed": True}
    return found | {"seconds": time.process_time() - start}


def _loaded(arrays: dict[str, np.ndarray], source: str, **setup: Any) -> dict[str, Any]:
    for name, value in setup.items():
        if isinstance(value, dict):
            kind = value["geometry"]
            if not hasattr(unfold, kind):
                raise unfold.InputError(f"there is no {kind}")
            setup[name] = getattr(unfold, kind)(
                **{k: value[k] for k in value.keys() - {"geometry"}}
            )
    fields = vars(unfold.load(source, **setup)(**arrays))
    return {
        "fields": {n: v.numpy() for n, v in fields.items() if torch.is_tensor(v) and n not in BULKY}
    }


def _run(command: str, arrays: dict[str, Any], flags: list[str]) -> dict[str, Any]:
    """The fields that a command prints for a file of these arrays, and its table's ``rows``."""
    out, notes = io.StringIO(), io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        capture, table = Path(folder, "capture.npz"), Path(folder, "table.csv")
        np.savez(capture, **arrays)
        saving = [] if command == "calibrate" else ["--output", str(table)]
        try:
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(notes):
                main([command, str(capture), *flags, "--json", *saving])
        except SystemExit as stop:
            if stop.code != 2:
                raise KeyboardInterrupt from None
            if "unrecognized arguments: --no-refine" in notes.getvalue():
                # This release's command has no refinement to leave out.
                return _run(command, arrays, [flag for flag in flags if flag != "--no-refine"])
            return {"failure": notes.getvalue().splitlines()[-1]}
        rows = csv.DictReader(table.read_text("utf-8").splitlines() if saving else [])
    fields = json.loads(out.getvalue())
    return {
        "fields": {name: value for name, value in fields.items() if name not in BULKY},
        "rows": [{name: _cell(text) for name, text in row.items() if text} for row in rows],
    }


def _cell(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def serve() -> None:
    """Reply to jobs until the input ends."""
    replies, seen = os.fdopen(os.dup(1), "wb"), set()
    os.dup2(2, 1)  # Nothing that a package prints may come between the replies.
    torch.set_num_threads(1)
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            job = pickle.load(sys.stdin.buffer)
            if job[0] not in seen:
                reply(*job)  # The first call also imports, which is not to be timed.
                seen.add(job[0])
            pickle.dump(reply(*job), replies)
            replies.flush()


if __name__ == "__main__":
    serve()
