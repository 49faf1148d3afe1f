"""The loop on a problem with a known answer: the entries of y whose squares exceed a price."""

from dataclasses import dataclass, replace

import torch

from unfold.core.batching import one_hot
from unfold.refine.components import add_and_drop, keep_if_better
from unfold.refine.groups import in_groups

PRICE = 4.0


@dataclass
class Subset:
    y: torch.Tensor
    used: torch.Tensor


def misfit(fit):
    return (fit.y.square() * ~fit.used).sum(1)


def add(fit):
    def with_largest(fit):
        return replace(fit, used=fit.used | one_hot((fit.y.abs() * ~fit.used).argmax(1), 4))

    return keep_if_better(fit, ~fit.used.all(1), with_largest, misfit, PRICE)


def drop(fit):
    def without_smallest(fit):
        smallest = torch.where(fit.used, fit.y.abs(), torch.inf).argmin(1)
        return replace(fit, used=fit.used & ~one_hot(smallest, 4))

    return keep_if_better(fit, fit.used.any(1), without_smallest, misfit, -PRICE * fit.y[:, 0] ** 0)


def start():
    y = torch.tensor([[3, 5, -4, 6], [1, 0, 1, -1], [1, 3, 0, 0], [1.9, 1, -2.1, 0]])
    return Subset(y, torch.tensor([[0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0]]).bool())


def test_components_enter_and_leave_until_each_earns_its_place():
    first = start()
    fit, settled = add_and_drop(first, [[add, drop]] * 9)
    assert fit.y.equal(first.y)
    assert fit.used.equal(first.y.square() > PRICE)
    assert settled.all()
    assert first.used.equal(start().used)


def test_finished_problems_leave_and_unfinished_ones_are_flagged():
    sizes = []

    def counted(fit):
        sizes.append(len(fit.y))
        return add(fit)

    _, settled = add_and_drop(start(), [[counted, drop]] * 3)
    assert sizes == [4, 3, 2]
    assert settled.tolist() == [False, True, True, True]


def test_groups_come_back_in_their_places():
    first, keys = start(), torch.tensor([2, 1, 2, 0])
    fit = in_groups(first, keys, lambda group, key: replace(group, y=group.y + key))
    assert fit.y.equal(first.y + keys[:, None])
