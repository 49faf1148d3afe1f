"""The separate-subarray method: Section III-A of the ToyBar paper."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics import peaks
from unfold.physics.arrays import DualULA
from unfold.physics.grid import degrees
from unfold.refine.directions.problem import DoAResult
from unfold.solvers.toybar.paper import MagnitudeProblem
from unfold.solvers.toybar.solver import ToyBar


class SeparateSubarrays(ToyBar):
    """Run ToyBar on each line alone, then fix the angles from the two sets of sine differences.

    One line gives the sines only up to a shift and a mirror image. The joint :class:`ToyBar`
    is more accurate, and needs no count.

    Args:
        array: A :class:`DualULA`.
        sources: The number of sources, at least two.
        **options: ``rho``, ``starts``, ``seed``, ``grid_step`` and ``iterations`` of ToyBar.
    """

    def __init__(self, array: DualULA, sources: int, **options: Any) -> None:
        if others := options.keys() - {"rho", "starts", "seed", "grid_step", "iterations"}:
            raise InputError(f"SeparateSubarrays does not take {', '.join(sorted(others))}")
        super().__init__(array, **options)
        self.sources = checks.count("sources", sources, least=2)

    def forward(self, y: checks.Data, history: bool = False) -> DoAResult:
        """As :class:`unfold.ToyBar`. The spectrum and the history are the first line's."""
        problem, shape = self.problem(y)
        array, sines, results = self.array, [], []
        lines = [*range(array.first)], [0, *range(array.first, array.sensors)]
        for rows, tilt in zip(lines, (0.0, array.tilt), strict=True):
            # The real factor has orthonormal rows, so the complex one carries the whole norm.
            atoms = problem.atoms._replace(left=problem.atoms.left[:, rows])
            norm = torch.linalg.matrix_norm(atoms.left, 2, keepdim=True).square()
            rho = problem.rho * len(rows) / array.sensors
            results.append(
                self.solve(MagnitudeProblem(problem.y[:, rows], rho, atoms, norm), shape, history)
            )
            spectrum = results[-1].spectrum.reshape(len(problem.y), -1)
            positions = (self._angles(spectrum) - tilt).deg2rad().sin()
            centroids, mass = peaks.lobe_centroids(
                spectrum, positions, self.sources, outline=spectrum
            )
            sines.append(peaks.padded(centroids, mass > 0).sort(1).values)
        angles = angles_from_sines(sines[0], sines[1], math.radians(array.tilt)).reshape(*shape, -1)
        failed = angles.isnan().any(-1)
        angles = torch.where(failed[..., None], torch.nan, angles)
        return replace(
            results[0], angles=angles, count=torch.where(failed, 0, self.sources), ambiguous=failed
        )


def angles_from_sines(first: Tensor, second: Tensor, tilt: float) -> Tensor:
    """Ascending angles ``(B, K)`` from each line's ascending sines, shifted and maybe mirrored."""
    spans = (first - first.flip(1)).abs(), (second - second.flip(1)).abs()
    middle = torch.atan2(spans[1] / math.cos(tilt) - spans[0], spans[0] * abs(math.tan(tilt)))
    middle = middle * math.copysign(1, tilt)  # half of (15)
    half = (spans[0] / (2 * middle.cos())).clamp_max(1).asin()  # (16)
    count = first.shape[1]
    side = (torch.arange(count, device=first.device) - (count - 1) / 2).sign()
    angles = middle + side * half  # (17), for each pair from the outside in
    if count % 2:
        # (18): each line offers the middle source and its mirror image; they agree on one.
        offers = []
        for sines, turn in ((first, 0.0), (second, tilt)):
            gap = sines[:, count // 2] - sines[:, 0]
            low, high = (angles[:, [0, -1]] - turn).sin().unbind(1)
            offers.append(degrees(torch.stack([low + gap, high - gap], 1)).deg2rad() + turn)
        pairs = torch.stack(
            torch.broadcast_tensors(offers[0][:, :, None], offers[1][:, None])
        ).flatten(2)
        closest = (pairs[0] - pairs[1]).abs().argmin(1, keepdim=True)
        angles[:, count // 2] = pairs.mean(0).gather(1, closest)[:, 0]
    return angles.rad2deg().sort(1).values
