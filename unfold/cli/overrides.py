"""Reading Hydra's overrides, and rewriting those that it would refuse."""

import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import OverrideParseException

from unfold.models import shipped

# Keys whose value is a path, or a list of paths.
PATHS = (
    "checkpoint",
    "checkpoints",
    "start",
    "resume",
    "output",
    "tuned",
    "scene.path",
    "hydra.sweep.dir",
)
# Words that stand in place of a path. Unquoted, they keep a model's recorded command readable.
PLAIN = ("fit", "auto", "classical", "printed")
# Hydra's words for a sweep, which are no paths.
SWEEPS = ("choice(", "range(", "glob(", "sort(", "shuffle(")
# Any argument may be set below these, whether or not the config spells it out.
OPEN = ("loss.", "scene.", "solver.learn.", "models.untrained.")


def key_of(override: str) -> str:
    """The dotted key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def value_of(override: str) -> Any:
    """The value that an override sets, as Hydra reads it."""
    return OverridesParser.create().parse_overrides([override])[0].value()


def given_under(section: str, overrides: Sequence[str]) -> set[str]:
    """The keys directly below ``section`` that the command line sets."""
    keys = (key_of(override).split(".") for override in overrides)
    return {key[1] for key in keys if len(key) > 1 and key[0] == section}


def quote(text: str) -> str:
    """``text`` as a value that Hydra reads back exactly."""
    return QuotedString(text, Quote.single).with_quotes()


def accepted(word: str, multirun: bool = False) -> str:
    """A word of the command line, in a form that Hydra takes.

    Paths are quoted, since its grammar rejects or alters many ordinary ones. A key is set whether
    or not today's config has it, so that a command keeps working when the defaults change.
    """
    if word == "~models.untrained":
        return "models.untrained=null"
    if not re.match(r"\+{0,2}\w[\w.@/-]*=", word):
        return word
    left, _, value = word.partition("=")
    key = key_of(word)
    if key.startswith(OPEN) or (left.startswith("+") and "." in key and "@" not in key):
        left = f"++{key}"
    if key in PATHS:
        value = _paths(value, key, multirun)
    elif not value.startswith(("'", '"', "[", "{", *SWEEPS)) and not _parses(word):
        value = quote(value)
    return f"{left}={value}"


def _paths(value: str, key: str, multirun: bool) -> str:
    if value in PLAIN or shipped.path_of(value):
        return value
    if key in ("checkpoints", "scene.path") and value.startswith("[") and value.endswith("]"):
        if re.search(r"""[\[,]\s*['"]|^\[\s*\]$""", value):
            return value
        return f"[{','.join(quote(item.strip()) for item in value[1:-1].split(','))}]"
    is_quoted = value.startswith(("'", '"')) and _parses(f"{key}={value}")
    if is_quoted or value.lower() in ("", "null", "false") or "${" in value:
        return value
    if not multirun or key == "hydra.sweep.dir":
        return quote(value)
    if value.startswith(SWEEPS):
        return value
    return ",".join(_paths(item, key, multirun=False) for item in value.split(","))


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except OverrideParseException:
        return False
    return True
