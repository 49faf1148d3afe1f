"""The one-bit converter and the thresholds it compares against."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.numerics.thresholds import inner, ratio, root, straight_through

THRESHOLDS = ("zero", "gaussian", "uniform", "levels")
# Threshold power over signal power: the best ratio in the RoS paper's Fig. 2.
POWER_RATIO = 0.3
LEVELS_RATIO = 3 / 14


def quantize(signal: checks.Data, threshold: Any = None) -> Tensor:
    """``csign(signal - threshold)``, with zero counted as +1. A real signal gives real signs.

    Gradients pass straight through: they are those of ``tanh`` at the RMS of each difference.
    """
    values = checks.finite("signal", checks.as_tensor("signal", signal))
    difference = values - checks.threshold(threshold, values)
    parts = torch.view_as_real(difference) if values.is_complex() else difference
    signs = 2 * (parts >= 0).to(parts.dtype) - 1
    if parts.requires_grad:
        signs = straight_through(signs, (parts / root(parts.detach().square().mean())).tanh())
    return torch.view_as_complex(signs) if values.is_complex() else signs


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
