"""What goes to standard error, with the library's arguments named in the command's own terms."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from unfold.errors import InputError, respelled

# How PyTorch says so, on a CPU and on a GPU.
OUT_OF_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory")
TOO_LARGE = "this needs more memory than there is; check the sizes, and the unit of any positions"


def as_flags(message: str) -> str:
    """For the commands that take a file: ``drop=[3, 7]`` becomes ``--drop 3,7``."""
    return re.sub(r"`unfold\.(\w+)`", r"unfold \1", respelled(message, _flag))


def as_keys(message: str) -> str:
    """For the commands that take overrides, where only the scene reads a user's file."""
    return respelled(message, _key)


def _flag(name: str, value: str) -> str:
    flag = name.replace("_", "-")
    if value in ("", "True"):
        return f"--{flag}"
    if value == "False":
        return f"--no-{flag}"
    bare = re.sub(r"[\[\](){}' ]", "", value)
    return f"--{flag} {bare.replace(':', '=')}"


def _key(name: str, value: str) -> str:
    bare = re.sub(r"[' ]", "", value)
    # Hydra adds an entry to a mapping only if it is marked so.
    plus = "+" if bare.startswith("{") else ""
    return f"{plus}scene.{name}={bare}" if bare else f"scene.{name}"


def note(message: str) -> None:
    """Tell the user something without disturbing standard output."""
    print(f"note: {message}", file=sys.stderr)


class _NotePrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(as_flags(record.getMessage()))


@contextmanager
def printing_notes() -> Iterator[None]:
    """Print a task's notes as they arise, so that a guess is seen before a long run or an error."""
    log, printer = logging.getLogger("unfold.notes"), _NotePrinter()
    level, propagate = log.level, log.propagate
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagate


@contextmanager
def reporting(spell: Callable[[str], str] = as_keys) -> Iterator[None]:
    """Turn a user's mistake into one message and a non-zero exit. ``spell`` names arguments."""
    usual_format = warnings.formatwarning

    def spelled_format(*parts: Any, **named: Any) -> str:
        return spell(usual_format(*parts, **named))

    warnings.formatwarning = spelled_format
    try:
        yield
    except InputError as error:
        print(f"error: {spell(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not OUT_OF_MEMORY.search(str(error)):
            raise
        print(f"error: {TOO_LARGE} ({error})", file=sys.stderr)
        raise SystemExit(2) from None
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        warnings.formatwarning = usual_format
