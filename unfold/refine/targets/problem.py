"""The input and the result that range-Doppler solvers share."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.result import Result, result_type
from unfold.errors import InputError
from unfold.physics.radars import LFMCW, Radar


@result_type
class ImageResult(Result):
    """A range-Doppler image. The target fields come with ``refine=True``.

    Attributes:
        image: ``(..., Doppler, range)``, complex amplitudes. Range ascends from bin 0 and Doppler
            is centred.
        noise_std: ``(...)``, σ of the complex noise.
        relative: ``(...)``, True where no threshold fixes the scale. Amplitudes and ``noise_std``
            are then relative to the image's highest point.
        range_bins, doppler_bins, amplitudes: ``(..., slots)``, the targets off the grid,
            strongest first and padded with NaN.
        range_std, doppler_std: Their standard errors in bins.
        walks: The range bins that each crosses within the frame, or zero if it shows none. Its
            ``range_bins`` are those at the frame's middle.
        settled: ``(...)``, False where their fit was still improving when it stopped.
        crowded: ``(...)``, True where the slots ran out, so there may be more targets.
    """

    finite_fields: ClassVar = ("image", "noise_std")

    image: Tensor
    noise_std: Tensor
    relative: Tensor
    range_bins: Tensor | None = field(default=None, kw_only=True)
    doppler_bins: Tensor | None = field(default=None, kw_only=True)
    amplitudes: Tensor | None = field(default=None, kw_only=True)
    range_std: Tensor | None = field(default=None, kw_only=True)
    doppler_std: Tensor | None = field(default=None, kw_only=True)
    walks: Tensor | None = field(default=None, kw_only=True)
    settled: Tensor | None = field(default=None, kw_only=True)
    crowded: Tensor | None = field(default=None, kw_only=True)


@dataclass
class FrameProblem:
    """Frames of one radar."""

    y: Tensor  # (B, chirps, samples)
    threshold: Tensor  # (B, chirps, samples)
    real: bool = False  # the signs were real, and I and Q both hold them


def frame_problem(radar: Radar, y: Tensor, threshold: Any) -> tuple[FrameProblem, tuple[int, ...]]:
    """Check the shapes of a call. A single range profile may leave out the chirp axis."""
    levels = checks.threshold(threshold, y)
    if y.ndim == 1 and radar.chirps == 1:
        y, levels = y[None], levels[None]
    shape = checks.batch_shape("y", y, chirps=radar.chirps, samples=radar.samples)
    flat = (-1, radar.chirps, radar.samples)
    return FrameProblem(y.reshape(flat), levels.reshape(flat)), shape


def sign_problem(
    radar: Radar, y: Any, threshold: Any, device: torch.device
) -> tuple[FrameProblem, tuple[int, ...]]:
    """Check complex or real signs.

    Real signs become I and Q alike. Each then counts twice in the likelihood, and each cosine
    twice in the prior, as a tone and its mirror image, so the minimum is that of the real model.
    """
    y = checks.as_tensor("y", y, device)
    if y.is_complex():
        return frame_problem(radar, checks.signs(y, device, iq=True), threshold)
    if not isinstance(radar, LFMCW):
        raise InputError("a phase-coded radar needs complex signs; combine the parts as I + 1j * Q")
    y = checks.signs(y, device, iq=False)
    levels = checks.threshold(
        threshold if threshold is None else checks.real("threshold", threshold), y
    )
    problem, shape = frame_problem(radar, torch.complex(y, y), torch.complex(levels, levels))
    return replace(problem, real=True), shape
