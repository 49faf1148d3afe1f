"""Measurements, with all that is known of how they were taken."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.io.description import Description
from unfold.io.fixes import Fix
from unfold.io.geodesy import LocalFrame
from unfold.io.variables import Contents, Variable, paired
from unfold.physics.arrays import Array, DualULA
from unfold.physics.radars import Radar


class Capture:
    """Samples, their threshold, and the array or radar that took them.

    :func:`unfold.read` makes one from a file, whose samples stay on disk until they are used.

    Args:
        samples: Signs, magnitudes or full-precision values.
        threshold: What the signs were taken against. It broadcasts against them.
        axes: A name for each axis. By default they are as the solvers take them, with any frames
            first.
        array: The sensors.
        radar: The waveform.

    Attributes:
        array, radar: As given, or as the file describes them; otherwise None.
        notes: What the reader had to assume or leave out.
        paths: The files that were read.
        fixes: For ranges, those of each fix with their stations; otherwise None.
        origin: For a log in degrees, the place that its metres are measured from.
    """

    def __init__(
        self,
        samples: Any,
        threshold: Any = None,
        *,
        axes: str | Sequence[str] | None = None,
        array: Array | DualULA | None = None,
        radar: Radar | None = None,
    ) -> None:
        self.variable = Variable.given("samples", samples)
        self.levels = None if threshold is None else Variable.given("threshold", threshold)
        self.array, self.radar = array, radar
        self.notes: list[str] = []
        self.paths: list[Path] = []
        self.fixes: list[Fix] | None = None
        self.origin: LocalFrame | None = None
        # Whether each baseline was added to bistatic ranges that lacked the direct path.
        self.has_baselines_added = False
        # All arrays of the file, and what it says about the rig.
        self.contents, self.description = Contents({}), Description()
        # Whether the axes, if nothing names them, are in the solvers' order.
        self.conventional = True
        if axes is not None:
            self.name_axes(axes)

    @property
    def samples(self) -> np.ndarray:
        """All the samples, in the file's order of axes, with I and Q as complex numbers."""
        return self.variable.whole()

    @property
    def threshold(self) -> np.ndarray | None:
        """The comparator's threshold, if one is known."""
        return None if self.levels is None else self.levels.whole()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of :attr:`samples`, without reading them."""
        return self.variable.shape

    @property
    def axes(self) -> tuple[str, ...] | None:
        """The name of each axis, if the format or the caller gave them."""
        return self.variable.axes

    def stored(self, name: str) -> np.ndarray:
        """Another array of the same file, such as a ``matrix`` or the true ``angles``."""
        return self.contents.named(name).whole()

    def copy(self) -> "Capture":
        """Another capture of the same samples, which can be changed without changing this one."""
        other = copy.copy(self)
        other.notes, other.paths = list(self.notes), list(self.paths)
        return other

    def name_axes(self, axes: str | Sequence[str]) -> None:
        """Give each axis a name. One called ``iq`` is merged into complex values."""
        words = axes.split(",") if isinstance(axes, str) else axes
        names = [str(word).strip().lower() for word in words]
        if len(names) != len(self.shape):
            raise InputError(f"`axes=` needs one name for each axis of {self.shape}, got {names}")
        if "iq" in names:
            self.merge_iq_axis(names.index("iq"))
            names.remove("iq")
        self.variable = replace(self.variable, axes=tuple(names))

    def merge_iq_axis(self, axis: int) -> None:
        """Take an axis of length two as I and Q, in a real threshold of the same shape too."""
        if self.levels and not self.levels.is_complex and self.levels.shape == self.shape:
            self.levels = paired(self.levels, axis, drop=True)
        self.variable = paired(self.variable, axis, drop=True)

    def deinterleave(self) -> None:
        """Take I and Q to alternate along the last axis, in a real threshold too."""
        if self.levels and not self.levels.is_complex and math.prod(self.levels.shape) > 1:
            self.levels = paired(self.levels, len(self.levels.shape) - 1, drop=False)
        self.variable = paired(self.variable, len(self.shape) - 1, drop=False)

    def __repr__(self) -> str:
        array = self.array and f"<{self.array.sensors} sensors>"
        known = {"shape": self.shape, "axes": self.axes, "array": array, "radar": self.radar}
        return f"Capture({', '.join(f'{n}={v}' for n, v in known.items() if v is not None)})"
