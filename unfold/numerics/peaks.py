"""From a spectrum to a list of sources."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfold.numerics.thresholds import ratio


def is_peak(spectrum: Tensor, ends_meet: bool = False) -> Tensor:
    """The local maxima of ``(B, S)``. If ``ends_meet``, the first and last point are one."""
    wall = torch.full_like(spectrum[:, :1], -torch.inf)
    before, after = (spectrum[:, -2:-1], -wall) if ends_meet else (wall, wall)
    extended = torch.cat([before, spectrum, after], 1)
    return (spectrum > extended[:, :-2]) & (spectrum >= extended[:, 2:])


def largest_peaks(spectrum: Tensor, count: int) -> Tensor:
    """Indices ``(B, count)`` of the highest local maxima of ``(B, S)``, highest first.

    If there are too few, the highest other points fill the list.
    """
    span = spectrum.amax(-1, keepdim=True) - spectrum.amin(-1, keepdim=True)
    return (spectrum - 2 * span * ~is_peak(spectrum)).topk(count).indices


def between_points(spectrum: Tensor, index: Tensor) -> Tensor:
    """Fractional indices where parabolas through ``index`` ``(B, K)`` and its neighbours peak."""
    last = spectrum.shape[1] - 1
    left, top, right = (spectrum.gather(1, (index + k).clamp(0, last)) for k in (-1, 0, 1))
    shift = ratio(right - left, 2 * (2 * top - left - right)).clamp(-0.5, 0.5)
    return (index + shift).clamp(0, last)


def lobe_centroids(
    mass: Tensor,
    positions: Tensor,
    most: int,
    bridge: int = 0,
    period: float | None = None,
    outline: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """One source per run of non-zero ``mass``, at the run's centroid.

    Args:
        mass: ``(B, S)``, zero between lobes.
        positions: ``(S,)`` or ``(B, S)``, ascending.
        most: How many of the heaviest lobes to return.
        bridge: Runs with at most twice this many zeros between them are one lobe.
        period: If given, the two ends of the axis are the same point, this far apart.
        outline: If given, ``(B, S)``: each of its valleys starts a new lobe.

    Returns:
        Centroids and masses, both ``(B, most)``, heaviest first. Unused slots have zero mass.
    """
    positions = positions.expand_as(mass)
    occupied = (mass > 0).to(mass.dtype)
    inside = max_pool1d(occupied[:, None], 2 * bridge + 1, 1, bridge)[:, 0] > 0
    starts = inside & ~pad(inside, (1, 0))[:, :-1]
    if outline is not None:
        starts = starts | (is_peak(-outline, ends_meet=period is not None) & inside)
    labels = starts.cumsum(-1)
    first = positions[:, :1]
    if period is not None:
        wraps = inside[:, :1] & inside[:, -1:] & (labels == labels[:, -1:]) & (labels > 1)
        labels, positions = torch.where(wraps, 1, labels), positions - period * wraps.to(mass.dtype)
    empty = mass.new_zeros(len(mass), max(mass.shape[1] + 1, most))
    totals, heaviest = empty.scatter_add(1, labels, mass).topk(most)
    centroids = ratio(empty.scatter_add(1, labels, mass * positions).gather(1, heaviest), totals)
    if period is not None:
        centroids = centroids + period * (centroids < first).to(mass.dtype)
    return centroids, totals


def ascending_order(values: Tensor, valid: Tensor) -> Tensor:
    """Indices that sort the valid entries of each row and put the others last."""
    return torch.where(valid, values, torch.inf).argsort(dim=-1, stable=True)


def padded(values: Tensor, valid: Tensor) -> Tensor:
    """NaN in the slots that hold no source."""
    return torch.where(valid, values, torch.nan)
