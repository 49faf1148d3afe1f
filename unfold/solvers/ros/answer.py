"""What each iteration of RoS gives to the solver."""

from typing import Any, NamedTuple

from torch import Tensor

from unfold.core.constants import Layer
from unfold.numerics.thresholds import power, root


class Waveforms(NamedTuple):
    """The second stage's answer. Waveforms over ``gain`` are in the threshold's unit."""

    sines: Tensor  # (B, K)
    valid: Tensor  # (B, K): the slots in use
    signals: Tensor  # (B, K, Q)
    magnitudes: Tensor  # (B, K)
    gain: Tensor  # (B,)
    decisions: Tensor | None = None  # (B, 2 rounds, 2): see `searching.revise`


class Answer(NamedTuple):
    """What a state of the iteration says."""

    sources: Waveforms
    spectrum: Tensor  # (B, S): (45)
    overflow: Tensor  # (B,): there are more sources than slots
    evidence: dict[str, Any]  # the fields of a result that only training reads


def without_noise(x: Tensor, inverse: Tensor, layer: Layer) -> Tensor:
    """``(B, K)``: the RMS of the waveforms ``x``, less the noise that ``(AᴴA)⁻¹`` lets in."""
    strength = power(x).mean(2)
    noise = 2 * layer.magnitude_bias * inverse.diagonal(dim1=1, dim2=2).real
    # This subtracts the noise from a strong source, and shrinks a weak one without reaching zero.
    return layer.magnitude_gain * strength / root(strength + noise + 1e-12)
