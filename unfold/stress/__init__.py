"""Unusual problems, for each command beside the textbook method or beside a release.

``make stress`` runs it all. A command has one module here, which lists its ``CASES``, and so have
the shipped ``models``. ``cases`` says what a case is, ``verdicts`` what counts as a fault beside
the textbook, and ``regressions`` what counts as worse than a release.
"""

import importlib

from unfold.stress.cases import Case

COMMANDS = ("doa", "image", "recover", "locate", "calibrate")


def cases_of(part: str) -> list[Case]:
    """The cases of one of ``COMMANDS``, or of ``models``."""
    return list(importlib.import_module(f"unfold.stress.{part}").CASES)
