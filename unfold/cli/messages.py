"""What goes to standard error."""

import os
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
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
