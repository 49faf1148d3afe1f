"""Constants that are fixed, learned, or computed for each problem by a small network."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from unfold.errors import InputError
from unfold.numerics.tracing import table

SHARING = ("layer", "shared", "frozen", "adaptive")
HIDDEN_UNITS = 24
# An adaptive constant stays within this many e-folds of its layer's value, whatever the input.
LARGEST_SHIFT = 4.0
Value = float | Sequence[float]


@dataclass(frozen=True)
class Constant:
    """One dimensionless number of an iteration.

    Attributes:
        classical: Its value in classical mode.
        start: Where learning starts: a number, or the first and last layer of a geometric ramp.
            A start of zero freezes it.
        high: Learned values stay above zero and below this.
        learn: ``"layer"`` for a value per layer, ``"shared"`` for one value, ``"frozen"`` or
            ``"adaptive"``. A constant declared shared is used outside the layers and always has
            one value.
        zero: Whether a fixed value may be zero.
        axes: If adaptive, it has the batch axis and then this many axes of length one. None
            for a constant that is needed before there is a state to adapt to.
        needs: Another constant. While that one is zero, this one has no effect.
    """

    classical: float
    start: float | tuple[float, float]
    high: float = math.inf
    learn: str = "layer"
    zero: bool = True
    axes: int | None = 1
    needs: str = ""

    def starting_values(self, count: int) -> list[float]:
        """The ramp in ``count`` steps. A single step is its first value."""
        first, last = self.start if isinstance(self.start, tuple) else (self.start, self.start)
        if first == last:
            return [first] * count
        return [first * (last / first) ** (step / max(count - 1, 1)) for step in range(count)]

    def constrain(self, raw: Tensor) -> Tensor:
        """Map any real number into the valid range."""
        return raw.exp() if math.isinf(self.high) else self.high * raw.sigmoid()

    def unconstrain(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`constrain`."""
        return value.log() if math.isinf(self.high) else (value / self.high).logit(eps=1e-15)


class Layer:
    """The constants of one step as attributes, and the step's ``index``.

    A fixed or frozen constant is a float, a learned one a scalar tensor, and an adaptive one a
    tensor with a row for each problem.
    """

    def __init__(self, index: int, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)
        self.index = index

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"no constant {name!r}; declare it in the solver's `constants`")


def active(value: Tensor | float) -> bool:
    """Whether a term with this factor has to be computed: only a fixed zero switches it off."""
    return isinstance(value, Tensor) or value != 0


class Schedule(nn.Module):
    """The values of a solver's constants at each step.

    Args:
        constants: The declarations.
        sharing: For each name, one of ``SHARING``.
        values: For each name, its value at every step, or one for all.
        steps: For each name, how many steps use it.
        unused: The names that the solver's form does not read.
        statistics: How many numbers the adaptive constants see, beside the depth.
    """

    def __init__(
        self,
        constants: Mapping[str, Constant],
        sharing: Mapping[str, str],
        values: Mapping[str, list[float]],
        steps: Mapping[str, int],
        unused: Collection[str],
        statistics: int,
    ) -> None:
        super().__init__()
        self.constants, self.sharing = dict(constants), dict(sharing)
        self.steps, self.unused = dict(steps), tuple(unused)
        self.fixed = {name: values[name] for name in constants if sharing[name] == "frozen"}
        self.raw = nn.ParameterDict()
        # Parameters are single precision. These pairs, a start and what its parameter rounds it
        # to, restore the digits lost, so that a network starts exactly at the values given.
        self.exact: dict[str, list[tuple[float, float]]] = {}
        for name in [name for name in constants if name not in self.fixed]:
            constant = constants[name]
            raw = constant.unconstrain(torch.tensor(values[name], dtype=torch.float64)).float()
            rounded = constant.constrain(raw.double()).tolist()
            self.raw[name] = nn.Parameter(raw)
            self.exact[name] = list(zip(values[name], rounded, strict=True))
        self.adaptive = [name for name in constants if sharing[name] == "adaptive"]
        if self.adaptive:
            last = nn.Linear(HIDDEN_UNITS, len(self.adaptive))
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)
            self.network = nn.Sequential(nn.Linear(statistics + 1, HIDDEN_UNITS), nn.Tanh(), last)

    def forward(
        self,
        index: int,
        statistics: Tensor | None = None,
        steps: int = 1,
        *,
        values: "Values | None" = None,
    ) -> Layer:
        """The constants of step ``index`` of ``steps``; -1 is the last layer.

        Without ``statistics`` ``(B, S)``, an adaptive constant has its layer's own value.
        A caller with many steps to take works the ``values`` out once, and passes them.
        """
        return (Values(self) if values is None else values).layer(index, statistics, steps)

    def by_step(self, name: str) -> Sequence[Any]:
        """One constant at each of its steps: numbers if it is frozen, and else scalar tensors."""
        if name in self.fixed:
            return self.fixed[name]
        raw, pair = self.raw[name].double(), None
        if name in self.exact:
            pair = table(np.array, tuple(self.exact[name]), like=raw).T
        return self.constrained(name, raw, pair).unbind()

    def learned(self) -> dict[str, list[float]]:
        """The values in every layer, by name. An adaptive constant varies about these.

        Frozen constants that the form does not read are left out.
        """
        stored = self.stored().items()
        return {name: each for name, each in stored if name in self.raw or name not in self.unused}

    def stored(self) -> dict[str, list[float]]:
        """The same for all constants, as a model's file holds them."""
        with torch.no_grad():
            return {name: list(map(float, self.by_step(name))) for name in self.constants}

    def constrained(self, name: str, raw: Tensor, exact: Any) -> Tensor:
        """The value for a parameter ``raw``, given its pair in ``exact`` or None."""
        constant = self.constants[name]
        if exact is None:
            return constant.constrain(raw)
        start, rounded = exact
        value = constant.constrain(raw) / rounded * start
        return value if math.isinf(constant.high) else value.clamp_max(constant.high)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, pairs in self.exact.items():
            destination[f"{prefix}exact.{name}"] = torch.tensor(pairs, dtype=torch.float64)
        # Frozen constants are plain numbers, which no `requires_grad_()` can thaw.
        for name, values in self.fixed.items() if self.raw else ():
            given = torch.tensor(values, dtype=torch.float64)
            destination[f"{prefix}raw.{name}"] = self.constants[name].unconstrain(given)

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any) -> None:
        for name in self.raw:
            if f"{prefix}raw.{name}" in state:
                self.exact.pop(name, None)
            if (pairs := state.pop(f"{prefix}exact.{name}", None)) is not None:
                self.exact[name] = [(start, rounded) for start, rounded in pairs.tolist()]
        for name, values in self.fixed.items():
            if (raw := state.pop(f"{prefix}raw.{name}", None)) is not None:
                stored = self.constants[name].constrain(raw.double()).tolist()
                pairs = zip(stored, values * (len(stored) // len(values)), strict=False)
                if any(not math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-14) for a, b in pairs):
                    self.fixed[name] = stored


class Values:
    """A schedule's constants, worked out from its parameters as they are now."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.by_step = {name: schedule.by_step(name) for name in schedule.constants}
        self._network: tuple[Tensor, ...] = ()
        self._unshifted: Sequence[Tensor] = ()

    def layer(self, index: int, statistics: Tensor | None = None, steps: int = 1) -> Layer:
        """See :meth:`Schedule.forward`."""
        values: dict[str, Any] = {name: _at(each, index) for name, each in self.by_step.items()}
        if statistics is not None:
            depth = ((steps - 1 if index < 0 else min(index, steps - 1)) + 0.5) / steps
            values |= self._adapted(self._shifts(statistics, depth), index)
        return Layer(index, values)

    def _shifts(self, statistics: Tensor, depth: float) -> Tensor:
        """``(B, n)``: how far the network moves the parameters of the n adaptive constants."""
        if not self._network:
            self._prepare(statistics.dtype)
        weight, by_depth, bias, *last = self._network
        bias = bias.add(by_depth, alpha=2 * depth - 1)
        hidden = linear(statistics.nan_to_num().clamp(-6, 6), weight, bias).tanh()
        return LARGEST_SHIFT * linear(hidden, *last).tanh()

    def _prepare(self, dtype: torch.dtype) -> None:
        """The network's maps, and each step's adaptive constants as ``(n,)``, in this precision."""
        first: Any = self.schedule.network[0]
        last: Any = self.schedule.network[2]
        parts = [first.weight[:, :-1], first.weight[:, -1], first.bias]
        parts += [last.weight / LARGEST_SHIFT, last.bias / LARGEST_SHIFT]
        self._network = tuple(part.to(dtype) for part in parts)
        columns = [self.by_step[name] for name in self.schedule.adaptive]
        values = [_at(each, step) for step in range(max(map(len, columns))) for each in columns]
        self._unshifted = torch.stack(values).to(dtype).view(-1, len(columns)).unbind()

    def _adapted(self, shifts: Tensor, index: int) -> dict[str, Tensor]:
        schedule, values = self.schedule, {}
        unlimited = _at(self._unshifted, index) * shifts.exp()
        for column, value in enumerate(unlimited.unbind(1)):
            name = schedule.adaptive[column]
            constant = schedule.constants[name]
            if math.isfinite(constant.high):
                raw = _at(schedule.raw[name], index) + shifts[:, column]
                exact = _at(schedule.exact[name], index) if name in schedule.exact else None
                value = schedule.constrained(name, raw, exact)
            values[name] = value.view(-1, *[1] * (constant.axes or 0))
        return values


def _at(values: Any, index: int) -> Any:
    """The value of step ``index``. A step beyond the last repeats the last."""
    return values[min(index, len(values) - 1)]


def repeating_last(value: Value, count: int) -> Value:
    """A list of values by layer, made ``count`` long. Anything else stays as it is."""
    if not isinstance(value, list | tuple) or not 1 < len(value) < count:
        return value
    return [value[min(layer, len(value) - 1)] for layer in range(count)]


def checked(name: str, value: Value, constant: Constant, count: int) -> list[float]:
    """A user's value as ``count`` numbers in the constant's range."""
    try:
        given = torch.as_tensor(value, dtype=torch.float64, device="cpu").flatten()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number, got {value!r}") from None
    if len(given) not in (1, count):
        expected = "one value" if count == 1 else f"one value, or one for each of {count} layers"
        raise InputError(f"{name} takes {expected}, got {len(given)}")
    above = given >= 0 if constant.zero else given > 0
    if not (above & (given <= constant.high * (1 + 1e-6)) & given.isfinite()).all():
        low = "[0" if constant.zero else "(0"
        raise InputError(f"{name} must be finite and lie in {low}, {constant.high}], got {value}")
    return given.clamp_max(constant.high).expand(count).tolist()
