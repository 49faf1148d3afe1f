"""What a scene is, and the random draws scenes share."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics.thresholds import widened

Span = float | Sequence[float]
"""A fixed value, or ``[low, high]`` to draw one uniformly for each problem."""

Seed = int | Sequence[int]

# Seeds start with their stream, so no choice of seed lets a test see a training problem.
TRAINING, VALIDATION, TEST = 1, 2, 3


@dataclass
class Batch:
    """Problems with their answers.

    Attributes:
        inputs: The solver's arguments, by name.
        truth: What losses, metrics and bounds read.
        setup: The solver's settings that the problems fix, such as ``array``.
    """

    inputs: dict[str, Tensor]
    truth: dict[str, Tensor]
    setup: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A scene may well draw its problems in NumPy.
        self.inputs, self.truth = (
            part
            | single(**{n: value for n, value in part.items() if isinstance(value, np.ndarray)})
            for part in (self.inputs, self.truth)
        )

    def to(self, device: torch.device | str) -> "Batch":
        """The same batch on ``device``."""
        inputs = {name: value.to(device) for name, value in self.inputs.items()}
        truth = {name: value.to(device) for name, value in self.truth.items()}
        return Batch(inputs, truth, self.setup)

    def double(self) -> "Batch":
        """The same batch in double precision."""
        inputs, truth = (
            {name: widened(value) for name, value in part.items()}
            for part in (self.inputs, self.truth)
        )
        return Batch(inputs, truth, self.setup)


class Scene:
    """A distribution of problems. A subclass implements :meth:`draw`."""

    def sample(self, size: int, seed: Seed = 0) -> Batch:
        """``size`` problems, the same for the same ``seed``."""
        if np.min(seed) < 0:
            raise InputError(f"seed must not be negative, got {np.min(seed)}")
        return self.draw(checks.count("size", size), np.random.default_rng(seed))

    def part(self, first: int, size: int, seed: Seed) -> Batch:
        """Problems ``first`` to ``first + size`` of a fixed set. Drawn ones need only the seed."""
        return self.sample(size, seed)

    def files_read(self) -> list[Path]:
        """The files that the problems come from, which no output may replace."""
        return []

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """``size`` problems, with all randomness from ``rng``."""
        raise NotImplementedError

    def arguments(self) -> set[str]:
        """The names of what :meth:`changed` can set: the fields, if the scene is a dataclass."""
        is_dataclass = dataclasses.is_dataclass(self)
        return {each.name for each in dataclasses.fields(self)} if is_dataclass else set()  # type: ignore[arg-type]

    def changed(self, **changes: Any) -> Self:
        """A copy with other arguments."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@dataclass(init=False)
class Mixture(Scene):
    """Each batch comes from one of ``scenes``, chosen at random.

    Any other argument, such as ``snr=(0, 10)``, is set in every scene that has it.
    """

    scenes: Sequence[Scene]

    def __init__(self, scenes: Sequence[Scene], **changes: Any) -> None:
        self.scenes = scenes
        if unknown := changes.keys() - self.arguments():
            raise InputError(
                f"no scene of this mixture has {min(unknown)!r}; "
                f"they have {', '.join(sorted(self.arguments())) or 'nothing that can be set'}"
            )
        self.scenes = []
        for scene in scenes:
            own = {name: value for name, value in changes.items() if name in scene.arguments()}
            self.scenes.append(scene.changed(**own) if own else scene)

    def files_read(self) -> list[Path]:
        """Those of any of its scenes."""
        return [path for scene in self.scenes for path in scene.files_read()]

    def arguments(self) -> set[str]:
        """Those of any of its scenes."""
        return {name for scene in self.scenes for name in scene.arguments()}

    def changed(self, **changes: Any) -> Self:
        """A copy with other arguments in its scenes."""
        return type(self)(self.scenes, **changes)

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Draw from one scene."""
        return self.scenes[int(rng.integers(len(self.scenes)))].draw(size, rng)


def bounds(span: Span) -> tuple[float, float]:
    """The ends of a span."""
    ends: Any = [span, span] if isinstance(span, Real) else span
    if not isinstance(ends, Sequence) or isinstance(ends, str) or len(ends) != 2:
        raise InputError(f"expected a number or [low, high], got {span!r}")
    if not ends[0] <= ends[1]:
        raise InputError(f"expected [low, high] in that order, got {span!r}")
    return ends[0], ends[1]


def uniform(span: Span, shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Real numbers from a span."""
    return rng.uniform(*bounds(span), shape)


def whole(span: Span, shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Whole numbers from a span, both ends included."""
    low, high = bounds(span)
    return rng.integers(int(low), int(high) + 1, shape)


def logarithmic(span: Span, shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Positive numbers from a span, uniform in their logarithm."""
    low, high = bounds(span)
    if low <= 0:
        raise InputError(f"expected numbers above zero, got {span!r}")
    return low * (high / low) ** rng.random(shape)


def complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Circular Gaussian numbers of unit power."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def single(**arrays: Any) -> dict[str, Tensor]:
    """NumPy arrays as single-precision tensors, by name."""
    dtypes = {"f": torch.float32, "c": torch.complex64}
    return {
        name: torch.as_tensor(np.array(value), dtype=dtypes.get(np.asarray(value).dtype.kind))
        for name, value in arrays.items()
    }
