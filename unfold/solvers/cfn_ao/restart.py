"""Running the iteration again from a candidate start that fits clearly better than its result."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfold.core.batching import map_tensors, select, where
from unfold.numerics import devices
from unfold.numerics.tracing import is_tracing
from unfold.refine.positions.doubt import in_doubt
from unfold.refine.positions.judging import LEAD, PLENTY, judge
from unfold.refine.positions.problem import PositionResult, RangeProblem
from unfold.refine.positions.starts import scout
from unfold.refine.positions.status import with_status

# Takes a problem, its batch size and whether to keep the history, and iterates to a result.
Run = Callable[[RangeProblem, int, bool], PositionResult]
# In nats: the lead that a candidate needs if its own ranges are not clean.
# With the plain lead, fixes from measured Wi-Fi ranges get worse.
NOISY_LEAD = 4 * LEAD


def run_once(run: Run, problem: RangeProblem, size: int, history: bool) -> PositionResult:
    """Iterate from the first start alone, as the paper does."""
    return with_status(problem, run(problem, size, history), None)


def run_with_restart(run: Run, problem: RangeProblem, size: int, history: bool) -> PositionResult:
    """Iterate from the first start, and try the others where that fit is in doubt."""
    first = run(problem, size, history)
    if not _can_pick(problem, history) or problem.ranges[0].numel() <= PLENTY:
        return _challenged(run, problem, first, history)
    with torch.no_grad():
        doubtful = in_doubt(problem, first)
    no_pair = first.position.new_full((size, 2, first.position.shape[1]), torch.nan)
    sure = replace(with_status(problem, first, None), alternatives=no_pair)
    if not doubtful.any():
        return sure
    others = _challenged(run, select(problem, doubtful), select(first, doubtful), history)
    return where(doubtful, _spread_over(others, doubtful), sure)


def _can_pick(problem: RangeProblem, history: bool) -> bool:
    """Picking problems out reads a mask back. Where that will not do, all get every start."""
    return devices.is_host(problem.ranges.device) and not (history or is_tracing())


def _spread_over(result: PositionResult, picked: Tensor) -> PositionResult:
    """Back to the whole batch. The rows that were not ``picked`` are never used."""
    return select(result, (picked.cumsum(0) - 1).clamp_min(0))


def _challenged(
    run: Run, problem: RangeProblem, first: PositionResult, history: bool
) -> PositionResult:
    """The ``first`` result, or a second run from a candidate that fits clearly better."""
    fixed, position = map_tensors(Tensor.detach, problem), problem.inside(first.position)
    found, first_cost = scout(fixed, position), judge(fixed, position).cost
    best, best_cost = found.best()
    to_beat = best_cost + torch.where(judge(fixed, best).clean, LEAD, NOISY_LEAD)
    in_a_worse_minimum = to_beat < found.costs[:, 0]
    # A result may lie short of its own minimum by one nat for each range.
    far_from_its_minimum = to_beat + fixed.valid.sum((1, 2)) < first_cost
    again = (in_a_worse_minimum | far_from_its_minimum) & ~(problem.too_few | problem.collinear)

    restarted = replace(problem, start=best)
    if not _can_pick(problem, history):
        second = run(restarted, len(best), history)
    elif again.any():
        second = _spread_over(run(select(restarted, again), int(again.sum()), history), again)
    else:
        return with_status(fixed, first, found)
    improved = again & (judge(fixed, fixed.inside(second.position)).cost < first_cost)
    return with_status(fixed, _merged(improved, second, first), found)


def _merged(chosen: Tensor, second: PositionResult, first: PositionResult) -> PositionResult:
    """The second run where ``chosen`` holds and the first elsewhere, at every step of a history."""
    result = where(chosen, second, first)
    if first.history and second.history:
        result.history = [
            where(chosen, _at(second.history, index), _at(first.history, index))
            for index in range(int(result.iterations.max()))
        ]
    return result


def _at(history: list[PositionResult], index: int) -> PositionResult:
    """A run that has ended stays at its last result."""
    return history[min(index, len(history) - 1)]
