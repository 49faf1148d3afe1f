"""Pairing estimates with the truth."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor


def match(distance: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Pair each truth with its own estimate, at the least total distance.

    Args:
        distance: ``(B, truths, estimates)``, NaN where either slot is unused.
        reach: Pairs further apart than this do not count.

    Returns:
        For each truth, the estimate's slot and whether there is one: both ``(B, truths)``.
    """
    costs = distance.detach().nan_to_num(reach).clamp_max(reach).cpu().numpy()
    slots, found = np.zeros(costs.shape[:2], int), np.zeros(costs.shape[:2], bool)
    for problem, cost in enumerate(costs):
        truths, estimates = linear_sum_assignment(cost**2)
        slots[problem, truths] = estimates
        found[problem, truths] = cost[truths, estimates] < np.float32(reach)
    return torch.from_numpy(slots).to(distance.device), torch.from_numpy(found).to(distance.device)


def angle_errors(estimates: Tensor, truths: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """The error of each true angle (zero if it was missed), and what :func:`match` returns."""
    slots, found = match((truths[:, :, None] - estimates[:, None]).abs(), reach)
    return (estimates.nan_to_num().gather(1, slots) - truths.nan_to_num()) * found, slots, found
