"""How an option is declared once. Its keyword, flag, help and check all follow from that.

This module imports nothing heavy, so that ``unfold --help`` does not wait for PyTorch.
"""

import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import Field, dataclass, field, fields
from numbers import Integral
from typing import (
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    Self,
    TypeVar,
    get_args,
    get_origin,
)

from unfold.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")


class Kind(NamedTuple):
    """A kind of value. Both functions raise a ValueError or a TypeError for another kind.

    Attributes:
        expected: The kind in words.
        parse: Reads a flag's text.
        check: Gives a value in its usual type. None leaves that to whoever uses it.
    """

    expected: str
    parse: Callable[[str], Any]
    check: Callable[[Any], Any] | None = None


def _whole(least: int, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError
    return int(value)


def _positive(value: Any) -> float:
    if isinstance(value, str) or not 0 < float(value) < math.inf:
        raise ValueError
    return float(value)


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError
    return float(text)


def _listed(convert: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    return lambda text: tuple(convert(part.strip()) for part in text.split(","))


def _positions(text: str) -> Any:
    """Numbers, pairs of numbers, or else the name of a variable or a file."""
    try:
        rows = [[float(number) for number in item.split(":")] for item in text.split(",")]
    except ValueError:
        return text
    return tuple(row[0] if len(row) == 1 else tuple(row) for row in rows)


def _direction(text: str) -> Any:
    angles = _listed(_finite)(text)
    return angles[0] if len(angles) == 1 else angles


def _bits(value: Any) -> int | tuple[int, ...]:
    """One number for all channels, or a tuple with one for each."""
    each = tuple(_whole(1, bits) for bits in ([value] if isinstance(value, Integral) else value))
    if max(each) > 4:
        raise ValueError
    return each[0] if len(each) == 1 else each


def _rising(values: Any) -> tuple[float, ...]:
    numbers = tuple(map(_finite, values))
    if isinstance(values, str) or not numbers or list(numbers) != sorted(set(numbers)):
        raise ValueError
    return numbers


def _wholes(least: int) -> Kind:
    expected = f"a list of whole numbers from {least}"
    return Kind(expected, _listed(int), lambda values: tuple(_whole(least, v) for v in values))


TEXT = Kind("text", str)
COUNT = Kind("a whole number from 1", int, functools.partial(_whole, 1))
INDEX = Kind("a whole number from 0", int, functools.partial(_whole, 0))
COUNTS, INDICES = _wholes(1), _wholes(0)
SIZES = Kind(COUNTS.expected, _listed(lambda text: _whole(1, int(text))))
POSITIVE = Kind("a finite number above zero", float, _positive)
NUMBER = Kind("a number", _finite)
NUMBERS = Kind("numbers separated by commas", _listed(_finite))
RISING = Kind("numbers in rising order", _listed(_finite), _rising)
BITS = Kind("a whole number from 1 to 4, or one for each channel", _listed(int), _bits)
DIRECTION = Kind(NUMBERS.expected, _direction)
POSITIONS = Kind("positions", _positions)
ROLES = Kind("ROLE=COLUMN,...", lambda text: dict(_listed(lambda pair: pair.split("="))(text)))


def option(
    meaning: str, kind: Kind | None = TEXT, shown: str | None = None, *, default: Any = None
) -> Any:
    """A field of :class:`Options`. A ``bool`` is a switch, and a ``Literal`` gives the choices.

    Args:
        meaning: The help. It names other options as :mod:`unfold.errors` describes.
        kind: Of its values; None for an option that only Python can give, which has no flag.
        shown: How the flag's value is written, such as ``N,M``.
        default: Its value if it is not given, or is given as None.
    """
    return field(default=default, metadata={"meaning": meaning, "kind": kind, "shown": shown})


def choices(declared: Field[Any]) -> tuple[str, ...]:
    """The values that an option's ``Literal`` allows, or none."""
    for kind in (declared.type, *get_args(declared.type)):
        if get_origin(kind) is Literal:
            return get_args(kind)
    return ()


def meaning(declared: Field[Any]) -> str:
    """An option's help, with its default."""
    is_worth_saying = declared.type is not bool and declared.default not in (None, ())
    default = f" By default {declared.default}." if is_worth_saying else ""
    return f"{declared.metadata['meaning']}{default}"


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked keywords. A subclass declares each with :func:`option`."""

    title: ClassVar[str]  # of the group in `--help`

    def __post_init__(self) -> None:
        for declared in fields(self):
            object.__setattr__(
                self, declared.name, _checked(declared, getattr(self, declared.name))
            )

    @classmethod
    def among(cls, others: "Options", **changes: Any) -> Self:
        """Those of the ``others`` that are declared here too."""
        shared = {each.name for each in fields(cls)} & vars(others).keys()
        return cls(**{name: getattr(others, name) for name in shared} | changes)

    @classmethod
    def groups(cls) -> Iterator[tuple[str, list[Field[Any]]]]:
        """The options with the titles of their groups, the most particular first."""
        for base in cls.__mro__:
            own = inspect.get_annotations(base)
            if group := [each for each in fields(cls) if each.name in own]:
                yield vars(base)["title"], group

    def given(self) -> set[str]:
        """The names of those that differ from their defaults."""
        values = [(each, getattr(self, each.name)) for each in fields(self)]
        return {
            each.name
            for each, value in values
            if value is not None
            and not (type(value) is type(each.default) and value == each.default)
        }


def _checked(declared: Field[Any], value: Any) -> Any:
    name, kind, allowed = declared.name, declared.metadata["kind"], choices(declared)
    if value is None:
        return False if declared.type is bool else declared.default
    if allowed and value not in allowed:
        raise InputError(f"`{name}=` must be one of {', '.join(allowed)}; got {value!r}")
    try:
        return kind.check(value) if kind and kind.check else value
    except (TypeError, ValueError):
        raise InputError(f"`{name}=` must be {kind.expected}, got {value!r}") from None


def keyword_section(options: Any) -> str:
    """The part of a docstring that describes a class of :class:`Options`."""
    lines = [f"{each.name}: {meaning(each)}" for _, group in options.groups() for each in group]
    indents: dict[str, Any] = {"initial_indent": " " * 8, "subsequent_indent": " " * 12}
    return "\n    Keyword Args:\n" + "\n".join(
        textwrap.fill(line, 100, **indents) for line in lines
    )


def takes(
    options: Callable[P, T],
) -> Callable[[Callable[[Any, T], R]], Callable[Concatenate[Any, P], R]]:
    """Turn ``function(source, options)`` into one that takes these ``options`` as its keywords."""

    def decorate(function: Callable[[Any, T], R]) -> Callable[..., R]:
        own = inspect.signature(function)
        first, _ = own.parameters.values()
        public = own.replace(parameters=[first, *inspect.signature(options).parameters.values()])

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> R:
            try:
                given = public.bind(*args, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            build: Any = options
            return function(given.pop(first.name), build(**given))

        vars(call)["__signature__"] = public
        call.__doc__ = f"{function.__doc__}{keyword_section(options)}"
        return call

    return decorate
