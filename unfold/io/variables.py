"""Arrays in a file that are read a slice at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold.errors import InputError
from unfold.io.description import STATABLE, Description

Index = tuple[slice, ...]
# A variable of more values holds measurements, whatever it is called.
LARGEST_SETTING = 2**22


@dataclass
class Variable:
    """An array of numbers that may be larger than memory.

    Attributes:
        shape: In the order the user knows, which for MATLAB is MATLAB's.
        is_complex: Whether the values are.
        read: Takes one slice for each axis.
        axes: What each axis is, if the format says.
    """

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    axes: tuple[str, ...] | None = None

    @classmethod
    def of(cls, array: Any, axes: tuple[str, ...] | None = None) -> "Variable":
        """Wrap a NumPy array or a memory map."""
        return cls(
            tuple(array.shape), array.dtype.kind == "c", lambda i: np.asarray(array[i]), axes
        )

    @classmethod
    def given(cls, name: str, values: Any) -> "Variable":
        """Wrap the numbers that a caller passed as ``name``. A memory map stays on disk."""
        if isinstance(values, Variable):
            return values
        if isinstance(values, torch.Tensor):
            values = values.numpy(force=True)
        try:
            array = np.asarray(values)
        except (ValueError, RuntimeError):
            array = None
        if not is_numeric(array):
            raise InputError(f"{name} must be a rectangular array of numbers, and not empty")
        return cls.of(array)

    @classmethod
    def by_rows(
        cls,
        shape: tuple[int, ...],
        is_complex: bool,
        rows: Callable[[int, int], np.ndarray],
        axes: tuple[str, ...] | None = None,
    ) -> "Variable":
        """Wrap a function that gives the part from one index of the first axis to another."""

        def read(index: Index) -> np.ndarray:
            start, stop, _ = index[0].indices(shape[0])
            return rows(start, stop).reshape(-1, *shape[1:])[(slice(None), *index[1:])]

        return cls(shape, is_complex, read, axes)

    def whole(self) -> np.ndarray:
        """All of it."""
        require_fit(math.prod(self.shape), np.dtype(complex).itemsize, "the whole array")
        return self.read((slice(None),) * len(self.shape))


@dataclass
class Contents:
    """What a file holds.

    Attributes:
        variables: Its arrays of numbers, by name.
        header: What its format says about the rig.
        notes: What the reader assumed or left out.
        lost: For a frame's number, how many of its bytes stand in for lost packets.
        paths: The other files that it names, which were read too.
        gaps: For a sample's number in a recording, how many were lost before it.
    """

    variables: dict[str, Variable]
    header: Description = field(default_factory=Description)
    notes: list[str] = field(default_factory=list)
    lost: Callable[[int], int] | None = None
    paths: list[Path] = field(default_factory=list)
    gaps: dict[int, int] = field(default_factory=dict)

    def find(self, name: str) -> Variable | None:
        """A variable by name, in any letter case if that is not ambiguous."""
        loose = [key for key in self.variables if key.lower() == name.lower()]
        return self.variables.get(loose[0] if len(loose) == 1 else name)

    def named(self, names: str) -> Variable:
        """The variable ``NAME``, or the complex one made of ``I,Q``."""
        parts = [self.find(name.strip()) for name in names.split(",")]
        found = [part for part in parts if part is not None]
        if len(found) != len(parts) or len(parts) > 2:
            raise InputError(f"there is no variable {names!r}; the file has {self.listing()}")
        return found[0] if len(found) == 1 else combined(*found)

    def description(self) -> Description:
        """What it says about the rig, in variables or else in its header."""
        said: dict[str, Any] = {}
        for name in STATABLE:
            if (variable := self.find(name)) and math.prod(variable.shape) <= LARGEST_SETTING:
                values = variable.whole().squeeze()
                said[name] = values.item() if values.ndim == 0 else values
        return Description(**said).over(self.header)

    def listing(self) -> str:
        """The variables and their shapes."""
        return ", ".join(f"{name} {variable.shape}" for name, variable in self.variables.items())


# What cannot be read in slices is read whole, up to this size.
LARGEST_IN_MEMORY = 2**31


def require_fit(count: int, item_size: int, what: str) -> None:
    """Refuse to pull more than 2 GiB into memory."""
    if count * item_size > LARGEST_IN_MEMORY:
        raise InputError(
            f"{what} would take {count * item_size / 2**30:.3g} GiB, and the limit is "
            f"{LARGEST_IN_MEMORY // 2**30} GiB. Save large captures as .npy or MATLAB v7.3, which "
            "are read a few frames at a time"
        )


def is_numeric(array: Any) -> bool:
    """Whether this is a non-empty array of numbers or booleans."""
    return isinstance(array, np.ndarray) and array.dtype.kind in "biufc" and array.size > 0


def combined(real: Variable, imaginary: Variable) -> Variable:
    """Complex values from separate I and Q."""
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise InputError(
            f"I and Q must be real and alike; they have {real.shape}, {imaginary.shape}"
        )
    return Variable(real.shape, True, lambda i: real.read(i) + 1j * imaginary.read(i), real.axes)


def side_by_side(parts: Sequence[Variable]) -> Variable:
    """Recordings ``(time, channels)`` as one, as long as the shortest."""

    def rows(start: int, stop: int) -> np.ndarray:
        return np.hstack([part.read((slice(start, stop), slice(None))) for part in parts])

    shape = min(part.shape[0] for part in parts), sum(part.shape[1] for part in parts)
    return Variable.by_rows(shape, any(part.is_complex for part in parts), rows, parts[0].axes)


def paired(variable: Variable, axis: int, drop: bool) -> Variable:
    """Complex values from I and Q that alternate along ``axis``; ``drop`` a mere pair."""
    length = variable.shape[axis]
    if variable.is_complex or length % 2 or (drop and length != 2):
        raise InputError(f"axis {axis + 1} of shape {variable.shape} does not hold real I, Q pairs")

    def read(index: Index) -> np.ndarray:
        if drop:
            both = variable.read((*index[:axis], slice(None), *index[axis:]))
        else:
            start, stop, _ = index[axis].indices(length // 2)
            both = variable.read((*index[:axis], slice(2 * start, 2 * stop), *index[axis + 1 :]))
        both = np.moveaxis(both, axis, 0)
        values = np.moveaxis(both[0::2] + 1j * both[1::2], 0, axis)
        return values.squeeze(axis) if drop else values

    before, after = variable.shape[:axis], variable.shape[axis + 1 :]
    if drop:
        return Variable((*before, *after), True, read)
    return Variable((*before, length // 2, *after), True, read, variable.axes)


def between_gaps(variable: Variable, gaps: Mapping[int, int], length: int) -> Variable:
    """Of a recording ``(time, ...)``, only the frames of this ``length`` that no gap reaches."""
    starts, lost = list[int](), 0
    for first, end in pairwise([0, *gaps, variable.shape[0]]):
        lost += gaps.get(first, 0)
        starts += range(first + -(first + lost) % length, end - length + 1, length)
    if not starts:
        raise InputError(f"a frame needs {length} samples, and a gap reaches every one")

    def rows(start: int, stop: int) -> np.ndarray:
        rest = (slice(None),) * (len(variable.shape) - 1)
        firsts = starts[start // length : -(-stop // length)]
        frames = [variable.read((slice(at, at + length), *rest)) for at in firsts]
        return np.concatenate(frames)[start % length :][: stop - start]

    shape = (len(starts) * length, *variable.shape[1:])
    return Variable.by_rows(shape, variable.is_complex, rows, variable.axes)


def cut(variable: Variable, axis: int, sizes: tuple[int, ...]) -> Variable:
    """Replace a long ``axis`` with frames of shape ``sizes``. A partial one is left out."""
    length, before, after = math.prod(sizes), variable.shape[:axis], variable.shape[axis + 1 :]
    frames = variable.shape[axis] // length
    if frames == 0:
        raise InputError(f"a frame needs {length} samples, and there are {variable.shape[axis]}")

    def read(index: Index) -> np.ndarray:
        start, stop, _ = index[axis].indices(frames)
        rest = axis + 1 + len(sizes)
        part = variable.read((*index[:axis], slice(start * length, stop * length), *index[rest:]))
        part = part.reshape(*part.shape[:axis], -1, *sizes, *part.shape[axis + 1 :])
        return part[(slice(None),) * (axis + 1) + index[axis + 1 : rest]]

    return Variable((*before, frames, *sizes, *after), variable.is_complex, read)
