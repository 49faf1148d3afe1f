"""A solver computes in its input's precision, whatever PyTorch's global settings are."""

import pytest
import torch
from helpers import assert_same
from problems import every, prepare

import unfold


@every
def test_autocast_changes_nothing(name):
    solver, batch = prepare(name, size=1)
    solver = solver.cut(1)
    with torch.no_grad():
        usual = solver(**batch.inputs)
        with torch.autocast("cpu"):
            assert_same(solver(**batch.inputs), usual, 1e-6)


@pytest.mark.parametrize("task", ["doa", "recover", "image", "locate"])
@pytest.mark.slow
def test_a_task_gives_the_same_answer_under_global_settings(task):
    capture = unfold.simulate(task)
    usual = getattr(unfold, task)(capture).result
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            found = getattr(unfold, task)(capture).result
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same(found, usual, 1e-3)
