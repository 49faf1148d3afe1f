"""Converters of one bit or a few, and the thresholds that they compare against.

A converter gives the odd *level* ±1, ±3, ... of the interval in which ``signal - threshold`` lies,
in I and in Q. Its *edges* part those intervals: an ascending last axis of ``2^bits - 1`` numbers in
the signal's unit, whose other axes broadcast against the samples. Where channels differ in their
bits, the shorter lists have infinite edges added at both ends. No edges stand for one bit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics.thresholds import inner, ratio, root, straight_through

THRESHOLDS = ("zero", "gaussian", "uniform", "levels")
# Threshold power over signal power: the best ratio in the RoS paper's Fig. 2.
POWER_RATIO = 0.3
LEVELS_RATIO = 3 / 14
# By the number of bits: the uniform step that distorts Gaussian samples least, over their RMS.
BEST_STEPS = {1: 1.596, 2: 0.996, 3: 0.586, 4: 0.335, 5: 0.188, 6: 0.104, 7: 0.057, 8: 0.031}
# An open interval is this many times as wide as the furthest edge is from zero. Unlike an infinite
# width, that can be scaled and differentiated.
OPEN = 1e6


@dataclass(frozen=True)
class Quantizer:
    """A converter's intervals.

    Attributes:
        bits: For each of I and Q; one number, or one for each channel.
        step: The distance between uniform edges. By default it suits the samples' RMS.
        edges: In place of a step, the ``2^bits - 1`` ascending edges.
    """

    bits: int | Sequence[int] = 1
    step: float | None = None
    edges: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if any(checks.count("bits", each) not in BEST_STEPS for each in self.channels):
            raise InputError(f"bits must be from 1 to {max(BEST_STEPS)}, got {self.bits}")
        if self.step is not None:
            checks.positive("step", self.step)
        if self.edges is None:
            return
        if self.step is not None:
            raise InputError("give a converter's `step=` or its `edges=`, not both")
        count = 2 ** max(self.channels) - 1
        is_ascending = np.isfinite(self.edges).all() and (np.diff(self.edges) > 0).all()
        if len(self.edges) != count or not is_ascending or len(set(self.channels) - {1}) > 1:
            raise InputError(
                f"`edges=` must be {count} ascending numbers for {max(self.channels)} bits, which "
                f"all channels of more than one bit have; got {list(self.edges)}"
            )

    @property
    def channels(self) -> list[int]:
        """The bits of each channel, or one number for all."""
        return np.atleast_1d(self.bits).tolist()

    def edges_for(self, rms: Any = 1.0) -> np.ndarray | None:
        """``(..., channels or 1, E)``, or None for signs.

        ``rms`` ``(...)`` is that of one real part of ``signal - threshold``.
        """
        bits = np.array(self.channels)[:, None]
        if bits.max() == 1 and self.edges is None:
            return None
        places = np.arange(2 ** bits.max() - 1) - (2 ** (bits.max() - 1) - 1)
        best = np.vectorize(BEST_STEPS.get)(bits) * np.asarray(rms)[..., None, None]
        edges = places * (self.step or best) if self.edges is None else np.array(self.edges)
        edges = edges + np.zeros_like(best)
        return np.where(abs(places) < 2 ** (bits - 1), edges, np.copysign(np.inf, places))


def quantize(signal: checks.Data, threshold: Any = None, edges: Any = None) -> Tensor:
    """``csign(signal - threshold)``, with zero counted as +1. A real signal gives real signs.

    With the ``edges`` of a converter of more bits, it gives the levels ±1, ±3 and so on. Gradients
    pass straight through: they are those of ``tanh`` at the RMS of each difference.
    """
    values = checks.finite("signal", checks.as_tensor("signal", signal))
    parts = _parts(values - checks.threshold(threshold, values))
    if edges is None:
        levels = 2 * (parts >= 0).to(parts.dtype) - 1
    else:
        edges = _checked_edges(edges, values)
        levels = (2 * (parts[..., None] >= edges).sum(-1) - edges.shape[-1]).to(parts.dtype)
    if parts.requires_grad:
        levels = straight_through(levels, (parts / root(parts.detach().square().mean())).tanh())
    return _joined(levels)


class Intervals(NamedTuple):
    """Levels as the likelihood takes them: ``0 ≤ sign (signal - threshold - near) < width``.

    Each field has the shape and type of the levels, and holds I and Q as its two parts.
    """

    signs: Tensor
    middle: Tensor  # the middle edge, which is the threshold of those signs alone
    near: Tensor  # the edge of each sample's interval that is nearer to the middle
    widths: Tensor  # see `OPEN`


def intervals(y: Any, edges: Any, device: torch.device | None = None) -> Intervals:
    """Check that ``y`` holds levels of a converter with these ``edges``, and look them up."""
    y = checks.finite("y", checks.as_tensor("y", y, device))
    levels, edges = _parts(y), _checked_edges(edges, y)
    count = edges.shape[-1]
    outer = edges.new_full((*edges.shape[:-1], 1), torch.inf)
    ends = torch.cat([-outer, edges, outer], -1).expand(*levels.shape, -1)
    index = ((levels + count) / 2).long().clamp(0, count)[..., None]
    lower, upper = ends.gather(-1, index)[..., 0], ends.gather(-1, index + 1)[..., 0]
    checks.require(
        (2 * index[..., 0] - count == levels) & (lower < upper),
        f"y must hold the converter's levels, which are the odd numbers from -{count} to {count}, "
        "or fewer on a channel with fewer bits; unfold.quantize gives them",
    )
    widest = OPEN * edges.nan_to_num(posinf=0, neginf=0).abs().amax(-1)
    fields = (
        levels.sign(),
        ends[..., count // 2 + 1],
        torch.where(levels > 0, lower, upper),
        torch.minimum(upper - lower, torch.where(widest > 0, widest, OPEN)),
    )
    return Intervals(*map(_joined, fields))


def _checked_edges(edges: Any, y: Tensor) -> Tensor:
    """``(..., 1, E)``, to broadcast against the parts of ``y``."""
    edges = torch.atleast_1d(checks.real("edges", edges, y.device)).to(y.real.dtype)
    count = edges.shape[-1]
    checks.broadcast("edges, less their last axis,", edges[..., 0], tuple(y.shape))
    message = "edges must ascend along their last axis, and number 1, 3, 7 or 15 for 1 to 4 bits"
    if count & (count + 1):
        raise InputError(f"{message}; got {count}")
    ascending = (edges[..., 1:] > edges[..., :-1]) | edges[..., 1:].isinf()
    checks.require(ascending.all(-1) & edges[..., count // 2].isfinite(), message)
    return edges[..., None, :]


def _parts(values: Tensor) -> Tensor:
    """With a last axis of I and Q, or of the one real part."""
    return torch.view_as_real(values) if values.is_complex() else values[..., None]


def _joined(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.contiguous()) if parts.shape[-1] == 2 else parts[..., 0]


def linearised(y: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The linear part of signs ``(B, ., .)``: ``y ≈ gain (signal - threshold)``.

    Returns ``gain · signal`` and the gain ``(B, 1, 1)``, which is zero without a threshold.
    """
    gain = -ratio(inner(threshold, y), inner(threshold, threshold))
    return y + threshold * gain, gain


def draw_threshold(
    kind: str,
    shape: tuple[int, ...],
    power: np.ndarray | float,
    rng: np.random.Generator,
    power_ratio: np.ndarray | float | None = None,
) -> np.ndarray:
    """A complex threshold of the given ``shape`` for a signal of the given ``power``.

    By default ``gaussian`` and ``uniform`` have 0.3 of that power, and ``levels`` takes each part
    from eight even steps within half the signal's RMS, as in the weighted SPICE paper. A
    ``power_ratio`` scales any of them to that share of the power.
    """
    size = (2, *shape)
    match checks.choice("threshold", kind, THRESHOLDS):
        case "zero":
            parts = np.zeros(size)
        case "gaussian":
            parts = rng.standard_normal(size) * np.sqrt(POWER_RATIO / 2)
        case "uniform":
            parts = rng.uniform(-1, 1, size) * np.sqrt(3 * POWER_RATIO / 2)
        case _:
            parts = rng.choice(np.linspace(-0.5, 0.5, 8), size)
    if power_ratio is not None:
        shares = np.reshape(power_ratio, np.shape(power) if np.ndim(power_ratio) else ())
        power = power * shares / (LEVELS_RATIO if kind == "levels" else POWER_RATIO)
    return (parts[0] + 1j * parts[1]) * np.sqrt(power)
