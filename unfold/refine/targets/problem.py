"""The input and the result that range-Doppler solvers share."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.batching import updated
from unfold.core.result import Result, result_type
from unfold.errors import InputError
from unfold.physics.quantizers import intervals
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
        sweeps: Likewise the Doppler bins that each crosses, as it accelerates.
        mirrored: True where, for want of a threshold, the target may as well be at its mirror
            image about the strongest.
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
    sweeps: Tensor | None = field(default=None, kw_only=True)
    mirrored: Tensor | None = field(default=None, kw_only=True)
    settled: Tensor | None = field(default=None, kw_only=True)
    crowded: Tensor | None = field(default=None, kw_only=True)


def relative_image(image: Tensor, chosen: Tensor) -> Tensor:
    """With the highest point at one, in the ``chosen`` ``(B,)`` of images ``(B, ...)``."""
    peak = image.abs().amax((-2, -1), keepdim=True)
    return image / torch.where(chosen.view(-1, *[1] * (image.ndim - 1)) & (peak > 0), peak, 1)


@dataclass
class FrameProblem:
    """Frames ``(B, chirps, samples)`` of one radar.

    With more than one bit, each sample's I and Q also lie within ``half_widths`` of ``centres``.
    An outermost interval has its one edge as its centre, and zero as its half width.
    """

    y: Tensor  # signs, and zero where a sample is missing
    threshold: Tensor
    real: bool = False  # the signs were real, and I and Q both hold them
    centres: Tensor | None = None
    half_widths: Tensor | None = None

    @property
    def reference(self) -> Tensor:
        """What the echo is compared with: the centres, or else the threshold."""
        return self.threshold if self.centres is None else self.centres


def scaled_widths(half_widths: Tensor, gain: Tensor) -> Tensor:
    """The intervals' widths for the probit likelihood, in which the outermost are infinite."""
    return torch.where(half_widths > 0, 2 * gain * half_widths, torch.inf)


def frame_problem(radar: Radar, y: Tensor, threshold: Any) -> tuple[FrameProblem, tuple[int, ...]]:
    """Check the shapes of a call. A single range profile may leave out the chirp axis."""
    levels = checks.threshold(threshold, y)
    if y.ndim == 1 and radar.chirps == 1:
        y, levels = y[None], levels[None]
    shape = checks.batch_shape("y", y, chirps=radar.chirps, samples=radar.samples)
    flat = (-1, radar.chirps, radar.samples)
    return FrameProblem(y.reshape(flat), levels.reshape(flat)), shape


def sign_problem(
    radar: Radar,
    y: Any,
    threshold: Any,
    device: torch.device,
    edges: Any = None,
    missing: Any = None,
) -> tuple[FrameProblem, tuple[int, ...]]:
    """Check complex or real signs, or the levels of a converter with these ``edges``.

    Real signs become I and Q alike. Each then counts twice in the likelihood, and each cosine
    twice in the prior, as a tone and its mirror image, so the minimum is that of the real model.
    """
    y = checks.as_tensor("y", y, device)
    is_real = not y.is_complex()
    if is_real and not isinstance(radar, LFMCW):
        raise InputError("a phase-coded radar needs complex signs; combine the parts as I + 1j * Q")
    if is_real and threshold is not None:
        threshold = checks.real("threshold", threshold)
    fields = {"threshold": checks.threshold(threshold, y)}
    if edges is None:
        fields["y"] = checks.signs(y, device, iq=not is_real)
    else:
        fields = _with_intervals(y, fields["threshold"], checks.real("edges", edges, device))
    if missing is not None:
        is_there = (
            checks.broadcast("missing", checks.real("missing", missing, device), y.shape) == 0
        )
        fields |= {name: fields[name] * is_there for name in fields.keys() & {"y", "half_widths"}}
    if is_real:
        fields = {name: torch.complex(values, values) for name, values in fields.items()}
    problem, shape = frame_problem(radar, fields["y"], None)
    flat = {name: values.reshape(problem.y.shape) for name, values in fields.items()}
    return updated(problem, flat | {"real": is_real}), shape


def _with_intervals(y: Tensor, threshold: Tensor, edges: Tensor) -> dict[str, Tensor]:
    """The fields of :class:`FrameProblem` for levels."""
    found = intervals(y, edges)
    signs, near, widths = (
        torch.view_as_real(each) if y.is_complex() else each
        for each in (found.signs, found.near, found.widths)
    )
    span = 2 * edges.nan_to_num(posinf=0, neginf=0).abs().amax(-1).to(widths.dtype)
    halves = torch.where(widths <= (span[..., None] if y.is_complex() else span), widths / 2, 0)
    centres, halves = (
        torch.view_as_complex(each) if y.is_complex() else each
        for each in (near + signs * halves, halves)
    )
    return {
        "y": found.signs,
        "threshold": threshold + found.middle,
        "centres": threshold + centres,
        "half_widths": halves,
    }
