"""Targets that cross range bins within a frame, or Doppler bins as they accelerate.

A fit of fixed places covers such a target with a cluster of false ones. This finds the straight
track through each cluster that gathers the most of its echo.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics.thresholds import power
from unfold.physics.radars import Radar
from unfold.refine.targets.peaks import gaps
from unfold.refine.targets.target_fit import Fit, TargetModel, chirp_echo, chirp_times

# Targets within this many resolution cells of each other belong to one cluster.
LINK = 2.0
# The longest walk that is looked for, in resolution cells. Its middle is within half of that
# from the cluster's strongest target.
LONGEST = 8
# Points in a resolution cell: of the range profiles, and of the walks and middles that are tried.
PROFILE_POINTS, TRACK_POINTS = 32, 4
# The nats that a walk has to earn, and a sweep too.
WALK_BAR = 7.0


class Tracks(NamedTuple):
    """For each slot, the walking target that could replace the cluster that it leads."""

    members: Tensor  # (B, K, K): the slots in its cluster
    places: Tensor  # (B, 4, K)
    amplitudes: Tensor  # (B, A, K)
    promising: Tensor  # (B, K)


def tracks(model: TargetModel, fit: Fit) -> Tracks:
    """Follow the echo of each cluster. Its strongest target leads it."""
    radar, members = model.radar, _clusters(model.radar, fit)
    strongest = (members * fit.energies[:, None]).argmax(2)
    slots = torch.arange(members.shape[1], device=members.device)
    leads = (strongest == slots) & (members.sum(2) > 1)
    found = Tracks(members, fit.places.clone(), fit.amplitudes.clone(), torch.zeros_like(leads))
    if not leads.any():
        return found
    atoms = model.atoms(fit)
    slopes, weights = model.slopes_and_weights(fit, atoms)
    # A Newton step turns the gradient into the part of the echo that the fit lacks.
    lacking = model.frames(slopes / (weights.mean(2, keepdim=True) + 1e-3))
    for frame, slot in leads.nonzero().tolist():
        own, leader = members[frame, slot], fit.amplitudes[frame, :, slot]
        # All of a walking target has one direction, so the antennas can be added as for the leader.
        beam = (leader.conj() / power(leader).sum()).to(atoms.dtype)
        sizes = beam @ fit.amplitudes[frame][:, own].to(atoms.dtype)
        echo = torch.tensordot(sizes, atoms[frame, own], 1)
        whole = echo + torch.tensordot(beam, lacking[frame], 1)
        nats = (power(leader) * weights[frame].sum(1)).sum() / 4  # of an echo of size one
        near = fit.places[frame, :, slot]
        place, size = _best_track(radar, whole, near, WALK_BAR / nats)
        found.places[frame, :, slot], found.amplitudes[frame, :, slot] = place, size * leader
        found.promising[frame, slot] = place[2:].any()
    return found


def _clusters(radar: Radar, fit: Fit) -> Tensor:
    """``(B, K, K)``: which targets are joined by a chain of neighbours."""
    near = torch.maximum(*gaps(radar, fit.places)) < LINK
    joined = (near & fit.used[:, None] & fit.used[..., None]).float()
    for _ in range(joined.shape[1].bit_length()):
        joined = (joined @ joined).clamp_max(1)
    return joined > 0


def _best_track(radar: Radar, echo: Tensor, near: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """The place and amplitude of the best track.

    A walk and a sweep each have to add the ``price`` to the power that is gathered.
    """

    def span(reach: int, points: int) -> Tensor:
        steps = torch.arange(-reach * points, reach * points + 1, device=near.device)
        return steps.to(near.dtype) / points

    cell, times = radar.range_resolution, chirp_times(radar, near)
    ranges = near[0] + cell * span(LONGEST, PROFILE_POINTS)
    profiles = echo @ chirp_echo(radar, ranges).to(echo.dtype).mH / echo.numel()
    middles, walks = span(LONGEST // 2, TRACK_POINTS), span(LONGEST, TRACK_POINTS)
    offsets = middles[:, None] + walks[:, None, None] * times
    chirps = torch.arange(radar.chirps, device=near.device)
    along = profiles[chirps, ((offsets + LONGEST) * PROFILE_POINTS).round().long()]
    dopplers = near[1] + middles
    tones = (-2j * torch.pi * times[:, None] * dopplers).exp().to(along.dtype)

    # Sweeps are tried without a walk, and with the best one.
    still, sweeps = len(walks) // 2, walks
    best = power(along @ tones).flatten(1).amax(1).argmax()
    rows = torch.stack([torch.full_like(best, still), best])
    ramps = (-1j * torch.pi * sweeps[:, None, None] * times**2).exp().to(along.dtype)
    sizes = (along[rows, None] * ramps) @ tones
    freed = (walks[rows, None] != 0).int() + (sweeps != 0).int()
    worth = power(sizes) - price * freed[..., None, None]
    row, sweep, middle, doppler = torch.unravel_index(worth.argmax(), sizes.shape)
    place = [near[0] + cell * middles[middle], dopplers[doppler], cell * walks[rows[row]]]
    return torch.stack([*place, sweeps[sweep]]), sizes[row, sweep, middle, doppler]
