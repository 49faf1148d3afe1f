"""What goes to standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from unfold.errors import InputError


def note(message: str) -> None:
    """Tell the user something without disturbing standard output."""
    print(f"note: {message}", file=sys.stderr)


@contextmanager
def reporting() -> Iterator[None]:
    """Turn a user's mistake into one message and a non-zero exit."""
    try:
        yield
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
