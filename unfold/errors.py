"""The exception for mistakes a user can put right, and how messages name an argument.

Errors and notes write an argument as Python does, in backquotes: "give `axes=`", or with a value,
"pass `drop=[3, 7]`". A caller with other terms rewrites those with :func:`respelled`, so that the
same message says ``--drop 3,7`` on the command line and ``scene.window=`` in a config.
"""

import re
from collections.abc import Callable

ARGUMENT = re.compile(r"`([a-z_]+)=([^`]*)`")
# Hears a note: something that had to be assumed or left out.
Tell = Callable[[str], None]


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the fix."""


def respelled(message: str, spell: Callable[[str, str], str]) -> str:
    """``message`` with each argument replaced by ``spell(name, value)``. The value may be empty."""
    return ARGUMENT.sub(lambda found: spell(*found.groups()), message)
