"""Other places where the target could be: closed-form solutions and mirror images.

A robust fit from the stations' centre can drop the one range that would lead it out. Each
candidate here is moved a few steps downhill, and all are judged by the same cost.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfold.core.batching import gather_rows, map_tensors, one_hot
from unfold.numerics.thresholds import ratio
from unfold.refine.positions.judging import judge
from unfold.refine.positions.position_fit import stepped
from unfold.refine.positions.problem import RangeProblem

# With at most FEW ranges one outlier spoils every fit, so the worst are left out in turn.
FEW, LEFT_OUT = 12, 6
# The position, its mirror image, the closed form and its two lifted versions, and those.
MOST_CANDIDATES = 5 + LEFT_OUT
# Steps with the ranges that a candidate came from, and then with those that the cost keeps.
OWN_STEPS, JUDGED_STEPS = 2, 2
# In units of the stations' spread: the farthest that a closed-form solution may lie.
FARTHEST = 1e4


class Candidates(NamedTuple):
    """Positions with their costs. The first is the one that was given, moved downhill."""

    positions: Tensor  # (B, C, D)
    costs: Tensor  # (B, C)

    def best(self, allowed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The position ``(B, D)`` and cost ``(B,)`` of the best among those ``allowed``."""
        costs = self.costs if allowed is None else torch.where(allowed, self.costs, torch.inf)
        cost, index = costs.min(1, keepdim=True)
        return gather_rows(self.positions, index)[:, 0], cost[:, 0]


def scout(problem: RangeProblem, position: Tensor) -> Candidates:
    """``position``, its mirror image and the closed-form solutions, each moved downhill."""
    valid, kept = problem.valid, judge(problem, position).kept
    plain = closed_form(problem)
    places = torch.stack([position, mirrored(problem, position), plain, *lifted(problem, plain)], 1)
    masks = torch.stack([kept, kept, valid, valid, valid], 1)
    counted = torch.ones_like(places[..., 0], dtype=torch.bool)
    # A large bistatic problem is not expected to be missing so many ranges that few are left.
    if problem.one_way or valid[0].numel() <= 3 * FEW:
        more_places, more_masks = _leaving_one_out(problem, plain)
        has_few = valid.sum((1, 2))[:, None] <= FEW
        places, masks = torch.cat([places, more_places], 1), torch.cat([masks, more_masks], 1)
        counted = torch.cat([counted, has_few.expand(-1, more_places.shape[1])], 1)
    each, moved = _repeated(problem, places.shape[1]), places.flatten(0, 1)
    for _ in range(OWN_STEPS):
        moved = stepped(each, moved, masks.flatten(0, 1))
    for _ in range(JUDGED_STEPS):
        moved = stepped(each, moved, judge(each, moved).kept)
    costs = judge(each, moved).cost.view_as(counted)
    return Candidates(moved.view_as(places), torch.where(counted, costs, torch.inf))


def _leaving_one_out(problem: RangeProblem, plain: Tensor) -> tuple[Tensor, Tensor]:
    """Closed-form solutions ``(B, C, D)``, each without one of the ranges that fit ``plain`` worst.

    Also returns the ranges ``(B, C, M, L)`` that each one used.
    """
    valid = problem.valid
    # Adding `valid` ranks every range that is there above those that are missing.
    misses = (problem.residuals(stepped(problem, plain, valid)).abs() + valid).flatten(1)
    worst = misses.topk(min(LEFT_OUT, misses.shape[1])).indices
    masks = valid[:, None] * (~one_hot(worst, misses.shape[1])).unflatten(2, valid.shape[1:])
    each = replace(_repeated(problem, worst.shape[1]), valid=masks.flatten(0, 1))
    return closed_form(each).view(*worst.shape, -1), masks


def closed_form(problem: RangeProblem) -> Tensor:
    """``(B, D)``: the least-squares solution of the squared ranges, which are linear in it.

    One-way: ``d² - |a|² = |z|² - 2 a·z``, with ``|z|²`` as one more unknown. Bistatic:
    ``d² - |t|² + |r|² = 2 d ρ - 2 (t - r)·z``, with one more, ``ρ = |z - r|``, for each receiver,
    and the same with transmitters and receivers exchanged.
    """
    ranges, valid, split = problem.ranges, problem.valid, problem.ranges.shape[1]
    squares = problem.stations.square().sum(2) + problem.rise
    near, own = problem.stations[:, :split, None], squares[:, :split, None]
    if problem.one_way:
        systems = [(-2 * near, ranges.square() - own, valid, 1)]
    else:
        apart, gap = near - problem.stations[:, None, split:], own - squares[:, None, split:]
        systems = [
            (-2 * apart, ranges.square() - gap, valid * ranges, 1),
            (2 * apart, ranges.square() + gap, valid * ranges, 2),
        ]
    parts = []
    # Each system's extra unknown is removed by projecting its column out along `axis`.
    for slopes, sides, nuisance, axis in systems:
        rows = torch.cat([slopes, sides[..., None]], 3) * valid[..., None]
        unit = normalize(nuisance, dim=axis)[..., None]
        rows = (rows - unit * (unit * rows).sum(axis, keepdim=True)).flatten(1, 2)
        parts.append(rows.mT @ rows)
    normal = torch.stack(parts).sum(0)
    matrix, pull = normal[:, :-1, :-1], normal[:, :-1, -1]
    ridge = 8 * torch.finfo(pull.dtype).eps * matrix.diagonal(dim1=1, dim2=2).sum(1, keepdim=True)
    solved = torch.linalg.solve_ex(matrix + (ridge + 1e-20).expand_as(pull).diag_embed(), pull)
    return solved.result.nan_to_num().clamp(-FARTHEST, FARTHEST)


def mirrored(problem: RangeProblem, position: Tensor) -> Tensor:
    """The image in the line, or plane, that the stations are nearest to."""
    return position - 2 * side(problem, position)[:, None] * problem.normal


def side(problem: RangeProblem, position: Tensor) -> Tensor:
    """The signed distance of ``(B, ..., D)`` from that line or plane."""
    return torch.einsum("b...d,bd->b...", position, problem.normal)


def lifted(problem: RangeProblem, position: Tensor) -> tuple[Tensor, Tensor]:
    """``position`` moved off that plane, to either side, to the distance that the ranges show.

    Flat stations leave the closed form nothing to find the height from.
    """
    foot = position - side(problem, position)[:, None] * problem.normal
    legs = 1 if problem.one_way else 2
    excess = problem.ranges.square() - problem.paths(foot).lengths.square()
    mean = ratio((problem.valid * excess).sum((1, 2)), problem.valid.sum((1, 2)))
    lift = (mean.clamp_min(1e-6).sqrt() / legs)[:, None] * problem.normal
    return foot + lift, foot - lift


def _repeated(problem: RangeProblem, times: int) -> RangeProblem:
    return map_tensors(lambda value: value.repeat_interleave(times, 0), problem)
