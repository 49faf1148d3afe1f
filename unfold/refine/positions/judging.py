"""One robust cost for any position, and the ranges that it keeps there.

The cost is minus the log evidence that the best-fitting ranges have Gaussian noise of unknown
size, and the others are outliers of unknown size. With one outlier that is a t-test, so few ranges
reject only what stands far out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.numerics.devices import running_sum
from unfold.numerics.thresholds import ascending
from unfold.refine.positions.problem import RangeProblem

# In nats: one position must lead by this to rule another out.
LEAD = 3.0
# An outlier of size r has the density OUTLIER / |r|. Clean noise then loses one range in fifty.
OUTLIER = 0.036
# As a share of the ranges: residuals below this are rounding errors.
RESOLUTION = 3e-6
# In the same unit: noise above this is more likely made of outliers.
LOUD = 0.1
# In the same unit, for each path to spare: noise below this counts as clean, if no range was
# dropped and if one was. Louder noise cannot be told from blocked paths.
CLEAN, CLEAN_BY_DROPPING = 0.012, 0.002
# The least and most paths that count in those two limits.
PATHS_COUNTED, PATHS_COUNTED_BY_DROPPING = (2, 6), (1, 7)
# With this many paths to spare, any noise counts as clean.
PLENTY = 20
# With fewer ranges to spare than this, some subset fits well by chance, so outliers cost more.
FEW_SPARE = 3
# The ranges' typical length is taken to lie within these multiples of the stations' spread.
LENGTHS = (1, 100)
# Stands in for a cost that is infinite or not a number.
WORST = 1e9


class Verdict(NamedTuple):
    """What the cost says of a position."""

    cost: Tensor  # (B,), in nats
    kept: Tensor  # (B, M, L), one or zero
    noise: Tensor  # (B,): the standard deviation of the ranges kept, as a share of their length
    freedom: Tensor  # (B,): how many more of them there are than unknowns
    clean: Tensor  # (B,): they agree too well for that to be chance


def judge(problem: RangeProblem, position: Tensor) -> Verdict:
    """The lowest cost over how many of the worst ranges are outliers; at most half are."""
    valid = problem.valid.flatten(1)
    count = valid.sum(1, keepdim=True)
    sizes = problem.residuals(position).flatten(1).abs()
    ordered = ascending(torch.where(valid > 0, sizes, torch.inf))
    costs, noise, freedom = _costs(ordered, count, _length(problem, position), position.shape[1])
    cost, best = costs.min(1, keepdim=True)
    kept = (valid * (sizes <= ordered.gather(1, best))).view_as(problem.valid)
    # Between equal fits, a target among the stations is likelier than one beyond them.
    cost = cost[:, 0] + (position.square().sum(1) / 2).log1p()
    noise, spare = noise.gather(1, best)[:, 0], freedom[best[:, 0]]

    # A second range to an anchor shares the first one's path, so it tells of no blocking.
    paths = spare - problem.repeats
    none_dropped = (best + 1 >= count)[:, 0]
    limit = torch.where(
        none_dropped,
        CLEAN * paths.clamp(*PATHS_COUNTED),
        CLEAN_BY_DROPPING * paths.clamp(*PATHS_COUNTED_BY_DROPPING),
    )
    clean = (noise < limit) | (paths >= PLENTY)
    return Verdict(cost.nan_to_num(WORST, WORST), kept, noise, spare, clean)


def _length(problem: RangeProblem, position: Tensor) -> Tensor:
    """``(B, 1)``: the mean range, limited to about what a path through ``position`` could be."""
    mean = (problem.ranges.abs().sum((1, 2)) / problem.count).clamp(*LENGTHS)
    return torch.minimum(mean, 2 + 2 * position.norm(dim=1))[:, None]


def _costs(
    ordered: Tensor, count: Tensor, length: Tensor, unknowns: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The cost and noise ``(B, R)`` and the freedom ``(R,)`` of keeping the best 1 to R ranges.

    ``ordered`` ``(B, R)`` holds the sizes of the ``count`` residuals, ascending.
    """
    kept = torch.arange(1, ordered.shape[1] + 1, dtype=ordered.dtype, device=ordered.device)
    present = kept <= count
    misses = torch.where(present, ordered + RESOLUTION * length, 0)
    freedom, squares = (kept - unknowns).clamp_min(1), running_sum(misses.square()) + 1e-30
    noise = (squares / freedom).sqrt() / length
    noise_cost = freedom / 2 * (math.pi * squares).log() - (freedom / 2).lgamma()

    logs = running_sum(torch.where(present, misses, 1).log())
    density = OUTLIER * (freedom / FEW_SPARE).clamp_max(1).square()
    outlier_cost = logs[:, -1:] - logs - (count - kept) * density.log()

    costs = noise_cost + outlier_cost + (noise / LOUD).square().log1p()
    allowed = (kept == count) | ((kept < count) & (kept > unknowns) & (2 * kept >= count))
    return torch.where(allowed, costs, torch.inf), noise, freedom
