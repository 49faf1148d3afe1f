"""Moving a network's weights into a solver that adapts other constants."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from unfold.core.solver import AnySolver, assign_weights


def load_weights(solver: AnySolver, weights: Mapping[str, Tensor], adaptive: Sequence[str]) -> None:
    """Take over the ``weights`` of a network whose adaptive constants were ``adaptive``.

    Each constant that still adapts keeps its row of the last map, and a new one starts at zero.
    """
    weights, now = dict(weights), solver.schedule.adaptive
    for name in [name for name in weights if name.startswith("schedule.network.") and adaptive]:
        if not now:
            del weights[name]
        elif name.startswith("schedule.network.2."):
            rows = dict(zip(adaptive, weights[name], strict=True))
            weights[name] = torch.stack([rows.get(each, 0 * weights[name][0]) for each in now])
    assign_weights(solver, weights)
