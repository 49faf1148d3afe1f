"""Constants that are either the paper's values or learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfold.errors import InputError

SHARING = ("layer", "shared", "frozen")
Value = float | Sequence[float]


@dataclass(frozen=True)
class Constant:
    """One dimensionless number of an iteration.

    Attributes:
        classical: Its value in classical mode.
        start: Where learning starts: a number, or the first and last layer of a geometric ramp.
        high: Learned values stay above zero and below this.
        learn: ``"layer"`` for a value per layer, ``"shared"`` for one value, or ``"frozen"``.
            A constant declared shared is used outside the layers and always has one value.
        zero: Whether a fixed value may be zero.
    """

    classical: float
    start: float | tuple[float, float]
    high: float = math.inf
    learn: str = "layer"
    zero: bool = True

    def starting_values(self, count: int) -> Tensor:
        """``(count,)`` values to learn from."""
        first, last = self.start if isinstance(self.start, tuple) else (self.start, self.start)
        return torch.linspace(math.log(first), math.log(last), count, dtype=torch.float64).exp()

    def constrain(self, raw: Tensor) -> Tensor:
        """Map any real number into the valid range."""
        return raw.exp() if math.isinf(self.high) else self.high * raw.sigmoid()

    def unconstrain(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`constrain`."""
        return value.log() if math.isinf(self.high) else (value / self.high).logit(eps=1e-15)


class Layer:
    """The constants of one step as attributes, and the step's ``index``.

    They are floats in classical mode and scalar tensors in unfolded mode.
    """

    def __init__(self, index: int, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)
        self.index = index

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"no constant {name!r}; declare it in the solver's `constants`")


class Schedule(nn.Module):
    """The values of a solver's constants at each step. ``layers=None`` is classical mode."""

    def __init__(
        self,
        constants: Mapping[str, Constant],
        layers: int | None,
        learn: Mapping[str, str],
        values: Mapping[str, Value],
    ) -> None:
        super().__init__()
        for name in (*learn, *values):
            if name not in constants:
                known = ", ".join(constants) or "none"
                raise InputError(f"unknown setting {name!r}; this solver's constants are: {known}")
        self.constants = dict(constants)
        self.fixed: dict[str, float] = {}
        self.sharing: dict[str, str] = {}
        self.raw = nn.ParameterDict()
        for name, constant in constants.items():
            sharing = learn.get(name, constant.learn)
            if sharing not in SHARING:
                raise InputError(f"learn[{name!r}] must be one of {SHARING}, got {sharing!r}")
            if layers is None:
                value = values.get(name, constant.classical)
                self.fixed[name] = _checked(name, value, constant, 1, closed=True).item()
                continue
            self.sharing[name] = sharing
            count = 1 if "shared" in (sharing, constant.learn) else layers
            start = constant.starting_values(count)
            if name in values:
                start = _checked(name, values[name], constant, count, sharing == "frozen")
            raw = constant.unconstrain(start).float()
            self.raw[name] = nn.Parameter(raw, requires_grad=sharing != "frozen")

    def forward(self, index: int) -> Layer:
        """The constants of step ``index``; -1 is the last layer."""
        if not self.raw:
            return Layer(index, self.fixed)
        values = {
            name: self.constants[name].constrain(raw[index if len(raw) > 1 else 0])
            for name, raw in self.raw.items()
        }
        return Layer(index, values)

    def learned(self) -> dict[str, list[float]]:
        """The values in every layer, by name. Empty in classical mode."""
        return {
            name: self.constants[name].constrain(raw.detach().double()).tolist()
            for name, raw in self.raw.items()
        }


def _checked(name: str, value: Value, constant: Constant, count: int, closed: bool) -> Tensor:
    """A user's value as ``(count,)``. A value to be learned cannot start at zero."""
    try:
        given = torch.as_tensor(value, dtype=torch.float64).flatten()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number, got {value!r}") from None
    if len(given) not in (1, count):
        expected = "one value" if count == 1 else f"one value, or one for each of {count} layers"
        raise InputError(f"{name} takes {expected}, got {len(given)}")
    above = given >= 0 if closed and constant.zero else given > 0
    if not (above & (given <= constant.high) & given.isfinite()).all():
        low = "[0" if closed and constant.zero else "(0"
        raise InputError(f"{name} must be finite and lie in {low}, {constant.high}], got {value}")
    return given.expand(count).clone()
