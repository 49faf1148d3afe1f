"""What a file or a caller says about how measurements were taken."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from unfold.core import checks


@dataclass(frozen=True)
class Description:
    """What is said of the rig, and None for the rest.

    The first fields have the names and meanings of :mod:`unfold.options`. A file's variables of
    those names fill them too.

    Attributes:
        metres: The ``positions`` in metres, where the format gives them so.
        layout: A board's channels' places on its line, NaN for those off it. Empty if the board is
            unknown.
        delays: How much of a chirp interval later each channel is sampled.
        coded: The channels that hold the sum, and those that hold the difference, of two
            transmitters.
    """

    sensors: float | None = None
    spacing: float | None = None
    positions: Any = None
    dual: Any = None
    tilt: float | None = None
    carrier: float | None = None
    sample_rate: float | None = None
    slope: float | None = None
    chirp_time: float | None = None
    code: Any = None
    transmitters: float | None = None
    sparsity: float | None = None
    metres: Any = None
    layout: Sequence[float] | None = None
    delays: Sequence[float] | None = None
    coded: Sequence[range] | None = None

    @classmethod
    def stated_in(cls, options: Any) -> "Description":
        """What a task's options say."""
        return cls(**{name: getattr(options, name, None) for name in STATABLE})

    def over(self, other: "Description") -> "Description":
        """This one, with the ``other`` where it says nothing."""
        return replace(other, **{n: value for n, value in vars(self).items() if value is not None})


ONLY_IN_HEADERS = ("metres", "layout", "delays", "coded")
STATABLE = [each.name for each in fields(Description) if each.name not in ONLY_IN_HEADERS]


def whole_number(name: str, value: float | None) -> int | None:
    """A count that a description gives. MATLAB stores those as doubles."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return None if value is None else checks.count(name, value)
