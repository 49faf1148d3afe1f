"""An iteration's form: its named options, and the presets that bundle them with constants."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from unfold.core import checks
from unfold.core.constants import SHARING, Constant, Value, checked
from unfold.errors import InputError

Count = Annotated[int, "may be zero"]
T = TypeVar("T")


class UnusedSetting(InputError):
    """A setting that would do nothing in the chosen form."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def inheriting(kind: Callable[..., T], arguments: Mapping[str, Any], chosen: Collection[str]) -> T:
    """``kind(**arguments)``, for arguments taken over from another solver or from a file.

    Those that do nothing in the new form are left out, unless the user has just ``chosen`` them.
    """
    try:
        return kind(**arguments)
    except UnusedSetting as error:
        if error.name in chosen or error.name not in arguments:
            raise
        others = {name: value for name, value in arguments.items() if name != error.name}
    return inheriting(kind, others, chosen)


@dataclass(frozen=True)
class Usage:
    """Which settings an iteration reads. The solver refuses a change to any other.

    Attributes:
        constants: The constants that it reads, or None for all that the solver declares.
        steps: For those that do not have a value for each layer, how many they have.
        unlearnable: Those that learning cannot improve. They are frozen by default.
        unread: The options of the form that it does not read, and perhaps ``thresholding``.
        tolerated: Unused settings that a release accepted. They warn, and are not refused.
    """

    constants: Collection[str] | None = None
    steps: Mapping[str, int] = field(default_factory=dict)
    unlearnable: Collection[str] = ()
    unread: Collection[str] = ()
    tolerated: Collection[str] = ()

    def reads(self, name: str, is_constant: bool) -> bool:
        """Whether the iteration reads this constant or option."""
        if is_constant:
            return self.constants is None or name in self.constants
        return name not in self.unread


@dataclass(frozen=True)
class Form:
    """A solver's options of structure, as fields. Each is also an argument of the solver."""

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """Which settings this form uses.

        Args:
            layers: The number of steps, or None if a stopping rule decides it.
            has_module: Whether a user's ``thresholding`` module replaces a part.
        """
        return Usage()

    def neighbours(self) -> Iterator[tuple[str, "Form"]]:
        """The forms that differ from this one in one option, each with its words."""
        for option in fields(self):
            if get_origin(option.type) is Literal:
                for choice in get_args(option.type):
                    yield f"{option.name}={choice!r}", replace(self, **{option.name: choice})
            elif option.type is bool:
                flipped = not getattr(self, option.name)
                yield f"{option.name}={flipped}", replace(self, **{option.name: flipped})
            elif option.type == Count:
                yield f"{option.name} above zero", replace(self, **{option.name: 1})

    def changed(self, arguments: dict[str, Any]) -> "Form":
        """A copy with the options among ``arguments``, which are checked and taken out."""
        kinds = {each.name: each.type for each in fields(self)}
        given = {name: arguments.pop(name) for name in kinds if name in arguments}
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if get_origin(kinds[name]) is Literal:
                checks.choice(name, value, get_args(kinds[name]))
            elif kinds[name] is bool:
                checks.instance(name, value, bool, "True or False")
            elif kinds[name] in (int, Count):
                checks.count(name, value, least=int(kinds[name] is int))
            elif kinds[name] is float and value != 0:
                checks.positive(name, value)
        return replace(self, **given)


class Closed(Form):
    """The form of a method that has no step for a ``thresholding`` module to replace."""

    def usage(self, layers: int | None, has_module: bool) -> Usage:
        """All its constants, and no module."""
        return Usage(unread=("thresholding",))


@dataclass(frozen=True)
class Preset:
    """A form with the constants that suit it.

    Attributes:
        form: The options.
        network: Whether constants take their ``start``, and not their ``classical`` value.
        values: Those that differ from that: a number, or a ramp's first and last value.
        learn: Those that are learned otherwise than declared.
    """

    form: Form = field(default_factory=Form)
    network: bool = False
    values: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    learn: Mapping[str, str] = field(default_factory=dict)

    def settle(
        self,
        constants: Mapping[str, Constant],
        lengths: Mapping[str, int] | None,
        learn: Mapping[str, str],
        given: Mapping[str, Value],
    ) -> tuple[dict[str, str], dict[str, list[float]]]:
        """How each constant is learned, and its values.

        Args:
            constants: The declarations.
            lengths: How many steps use each constant; None if nothing is learned.
            learn, given: The user's choices.
        """
        sharing, values = {}, {}
        for name, constant in constants.items():
            kind = learn.get(name, self.learn.get(name, constant.learn))
            checks.choice(f"learn[{name!r}]", kind, SHARING)
            usual = self.values.get(name, constant.start if self.network else constant.classical)
            count = 1 if lengths is None or kind == "shared" else lengths[name]
            if lengths is None and isinstance(usual, tuple):
                usual = math.sqrt(usual[0] * usual[1])
            start = replace(constant, start=usual).starting_values(count)
            values[name] = checked(name, given[name], constant, count) if name in given else start
            if lengths is None or (name not in learn and not any(values[name])):
                kind = "frozen"
            if kind != "frozen" and not all(values[name]):
                raise InputError(
                    f"{name} cannot be learned from zero; give it a small start, or freeze it "
                    f"with learn={{{name!r}: 'frozen'}}"
                )
            if kind == "adaptive" and constant.axes is None:
                raise InputError(f"{name} is needed before the first step, so it cannot adapt")
            sharing[name] = kind
        return sharing, values
