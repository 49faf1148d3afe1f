"""The ``unfold`` command. Nothing heavy is imported before the arguments are parsed."""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from unfold.cli.messages import as_flags, reporting

CONFIGURED = ("train", "compare", "benchmark")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label from the user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    if words[:1] == ["benchmark"]:
        # These pin NumPy to an old kernel on some machines, which would flatter our solvers.
        for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
            os.environ.pop(name, None)
    if words and words[0] in CONFIGURED:
        with reporting():
            import_module("unfold.cli.configured").launch(words[0], words[1:])
    else:
        with reporting(as_flags):
            _run(**import_module("unfold.cli.parser").parsed(words))


def _run(command: str, **flags: Any) -> None:
    if command == "check":
        import_module("unfold.cli.check").run(**flags)
    elif command == "export":
        import_module("unfold.cli.export").run(**flags)
    elif str(flags.get("file")) == "-" and command != "simulate":
        import_module("unfold.cli.listening").listen(command, **flags)
    elif command == "simulate":
        import_module("unfold.cli.answering").simulate(**flags)
    else:
        import_module("unfold.cli.answering").answer(command, **flags)
