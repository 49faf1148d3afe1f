"""The input and the result that direction finders share."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.result import Result, result_type
from unfold.errors import InputError
from unfold.numerics.thresholds import Number, columns, inner, median, root
from unfold.physics.arrays import Array
from unfold.physics.quantizers import OPEN, intervals, linearised

# How rarely a working channel may be taken for a stuck one.
STUCK_BY_CHANCE = 1e-5


@result_type
class DoAResult(Result):
    """Directions of arrival.

    Attributes:
        angles: ``(..., slots)`` in degrees, ascending, NaN past ``count``. On a plane they are
            azimuths in (-180, 180].
        elevations: On a plane, ``(..., slots)`` from 0 to 90°. Both sides of it look the same.
        count: ``(...)``, the number of sources.
        spectrum: ``(..., S)``, the strength at each angle of ``solver.grid``.
        ambiguous: ``(...)``, True where the data cannot fix the angles or the number of
            sources.
        aliases: ``(..., slots, most)``, the other angles in the sector that give the very same
            data, padded with NaN. None if the sensors are close enough to have none.
        alias_elevations: On a plane, the elevations of those.
        angle_std: With ``refine=True``, the standard error of each angle in degrees. For
            one-bit data it allows for errors in the array's gains, and for filtered noise.
        elevation_std: The same for each elevation. It is large near the plane.
        settled: With ``refine=True``, False where the fit was still improving when it stopped.
        model_error: With ``refine=True``, the RMS relative error of the gains that the data
            show, or zero.
        misfit: With ``refine=True``, True where that is over half the tolerance. Check the
            cables and the positions, or calibrate.
        moving: With ``refine=True``, True where a source's direction changes during the frame.
        pulsed: With ``refine=True``, True where a source comes and goes during the frame. Its
            magnitude is then too low, and a much weaker source beside it may be false.
        dc_offset: With ``refine=True``, True where the channels have constant offsets. They are
            left out, as is a carrier at the tuned frequency that reaches all sensors in phase.
        diffuse: With ``refine=True``, True where noise comes from all sides. It is left out.
        near_field: With ``refine=True``, True where a source is so near that its wavefront is
            curved. Its direction is then from the array's middle, and ``misfit`` is set too.
        split: With ``refine=True``, True where sources that carry one signal may be one source, on
            an array with a fault. ``ambiguous`` is set too.
        independent: With ``refine=True``, how many of the snapshots count as independent.
        weak: From a refined :class:`ROCSDoA`, True for an angle that the data do not support.
        stuck: ``(..., sensors)``, True for a channel whose bits never change. It is left out.
    """

    finite_fields: ClassVar = ("spectrum",)

    angles: Tensor
    count: Tensor
    spectrum: Tensor
    ambiguous: Tensor
    aliases: Tensor | None = field(default=None, kw_only=True)
    elevations: Tensor | None = field(default=None, kw_only=True)
    alias_elevations: Tensor | None = field(default=None, kw_only=True)
    angle_std: Tensor | None = field(default=None, kw_only=True)
    settled: Tensor | None = field(default=None, kw_only=True)
    model_error: Tensor | None = field(default=None, kw_only=True)
    misfit: Tensor | None = field(default=None, kw_only=True)
    elevation_std: Tensor | None = field(default=None, kw_only=True)
    moving: Tensor | None = field(default=None, kw_only=True)
    pulsed: Tensor | None = field(default=None, kw_only=True)
    dc_offset: Tensor | None = field(default=None, kw_only=True)
    diffuse: Tensor | None = field(default=None, kw_only=True)
    near_field: Tensor | None = field(default=None, kw_only=True)
    split: Tensor | None = field(default=None, kw_only=True)
    independent: Tensor | None = field(default=None, kw_only=True)
    weak: Tensor | None = field(default=None, kw_only=True)
    stuck: Tensor | None = field(default=None, kw_only=True)


@dataclass
class ArrayProblem:
    """One-bit snapshots of an array."""

    y: Tensor  # (B, M, Q), zero on a stuck channel
    threshold: Tensor  # (B, M, Q)
    samples: Tensor | None = None  # (B, M, Q): what `y` is the sign of, for the refinement
    # With more bits, `y` holds their signs, and these the rest, as `quantizers.Intervals` has it.
    near: Tensor | None = None
    widths: Tensor | None = None

    @property
    def stuck(self) -> Tensor:
        """``(B, M)``: the channels that are left out."""
        return self.y[..., 0] == 0

    @property
    def dead(self) -> Tensor:
        """``(B,)``: every bit is the same, which a dead converter gives too."""
        return (self.y == self.y[:, :1, :1]).flatten(1).all(1)

    def linearised(self) -> tuple[Tensor, Tensor]:
        """See :func:`unfold.physics.quantizers.linearised`."""
        return linearised(self.y, self.threshold)

    def footprint(self) -> int:
        """The bytes of one problem's copies of the data and of their covariance."""
        sensors, snapshots = self.y.shape[1:]
        return self.y.element_size() * sensors * (24 * snapshots + 8 * sensors)


def evenly_spread(count: int, total: int, like: Tensor) -> Tensor:
    """The indices of at most ``count`` of ``total`` snapshots, on the device of ``like``."""
    if count >= total:
        return torch.arange(total, device=like.device)
    # Steps of the golden ratio spread evenly, and fall in with no period of a waveform.
    turns = torch.arange(count, device=like.device, dtype=torch.float64) * (5**0.5 - 1) / 2
    return (turns % 1 * total).long()


def check_sources(array: Array, sources: int) -> int:
    """A number of sources that the array can tell apart."""
    if checks.count("sources", sources) >= array.sensors:
        raise InputError(f"{array.sensors} sensors resolve at most {array.sensors - 1} sources")
    return sources


def array_problem(
    array: Array,
    y: Any,
    threshold: Any,
    device: torch.device,
    analog: bool = False,
    edges: Any = None,
) -> tuple[ArrayProblem, tuple[int, ...]]:
    """Check a call's signs, its levels between ``edges``, or its ``analog`` samples.

    Returns the problem and the batch axes.
    """
    found = None if edges is None else intervals(y, edges, device)
    y = y if found is None else found.signs
    y = checks.samples(y, device) if analog else checks.signs(y, device, iq=True)
    shape = checks.batch_shape("y", y, sensors=array.sensors, snapshots=None)
    flat = (-1, *y.shape[-2:])
    levels = checks.threshold(threshold, y)
    if threshold is not None and array.offsets:
        levels = levels + levels.new_tensor(array.offsets)[:, None]
    y, levels = y.reshape(flat), levels.reshape(flat)
    if analog:
        return ArrayProblem(y, levels), shape
    working = ~stuck_channels(y)[..., None]
    if found is None:
        return ArrayProblem(y * working, levels * working), shape
    middle, near, widths = (each.reshape(flat) for each in found[1:])
    # An interval without an end says nothing of the gain.
    widths = torch.where(working, widths, OPEN * widths)
    threshold, near = (levels + middle) * working, (near - middle) * working
    return ArrayProblem(y * working, threshold, near=near, widths=widths), shape


def stuck_channels(y: Tensor) -> Tensor:
    """``(B, M)``: I or Q never changes, which the other channels show to be no accident."""
    sensors, snapshots = y.shape[1:]
    balance = torch.view_as_real(y.detach()).mean(2).abs().amax(2)
    chance = ((1 + median(balance)) / 2) ** snapshots
    return (balance == 1) & (chance < STUCK_BY_CHANCE / sensors)


STATISTICS = (
    "disagreement",
    "agreement",
    "field power",
    "threshold power",
    "sensors",
    "snapshots",
    "sources",
    "stage",
)


def fit_statistics(
    problem: ArrayProblem, field: Tensor, gain: Number, sources: Number, stage: float = 0.0
) -> Tensor:
    """``(B, 8)``: how a ``field``, less ``gain`` times the threshold, fits the signs.

    The numbers below only move each statistic to lie around zero, with a spread of about one.
    """
    y, size = problem.y, 2 * problem.y[0].numel()
    offset = gain * problem.threshold
    fitted = field - offset
    wrong = (torch.view_as_real(y) * torch.view_as_real(fitted) < 0).flatten(1).sum(1)
    return columns(
        (wrong.to(y.real.dtype) / size + 0.02).log() + 1.5,
        4 * inner(y, fitted) / root(size * inner(fitted, fitted)) - 2,
        (inner(field, field) / size + 0.01).log() / 2,
        (inner(offset, offset) / size + 0.01).log() / 2 + 1,
        math.log(y.shape[1] / 20),
        math.log(y.shape[2] / 64) / 2,
        (sources + 1) ** 0.5 - 1.7,
        stage,
        like=y,
    )
