"""The other starts are left out only where they would change nothing."""

import pytest
import torch
from helpers import both, solver

from unfold import scenes
from unfold.benchmark import counting
from unfold.solvers.cfn_ao import restart


def solved(kind, inputs, monkeypatch):
    """The result, the one with every start, and the share of problems that were in doubt."""
    network, in_doubt, masks = solver("cfn-ao", kind), restart.in_doubt, []
    monkeypatch.setattr(restart, "in_doubt", lambda *a: masks.append(in_doubt(*a)) or masks[0])
    result = network(**inputs)
    monkeypatch.setattr(restart, "in_doubt", lambda *a: torch.ones_like(masks[0]))
    return result, network(**inputs), masks[0].double().mean()


@both
@pytest.mark.parametrize(("flatness", "least", "most"), [(1, 1 / 200, 0.6), (0.01, 1, 1)])
def test_sure_fits_equal_those_with_every_start(kind, flatness, least, most, monkeypatch):
    scene = scenes.BistaticScene(stations=6, target=None, noise="exponential", sigma=300, dense=12)
    batch = scene.sample(200, 0).double()
    inputs, target = dict(batch.inputs), batch.truth["position"][:, None]
    for name, axis in (("transmitters", 2), ("receivers", 1)):
        before, inputs[name] = inputs[name], inputs[name] * torch.tensor([1, flatness])
        change = (inputs[name] - target).norm(dim=2) - (before - target).norm(dim=2)
        inputs["ranges"] = inputs["ranges"] + change.unsqueeze(axis)
    result, thorough, doubtful = solved(kind, inputs, monkeypatch)
    assert least <= doubtful <= most
    for name in ("position", "status", "alternatives", "outliers"):
        torch.testing.assert_close(getattr(result, name), getattr(thorough, name), equal_nan=True)


def test_loud_noise_alone_leaves_no_doubt(monkeypatch):
    inputs = scenes.BistaticScene(target=None, noise="mixture", sigma=100).sample(100, 0).inputs
    result, thorough, doubtful = solved("trained", inputs, monkeypatch)
    assert doubtful < 0.05
    torch.testing.assert_close(result.position, thorough.position)


def test_a_sure_fit_takes_at_most_two_thousand_operations():
    network = solver("cfn-ao", "trained")
    inputs = scenes.BistaticScene(noise="exponential", sigma=100).sample(4, 0).inputs
    assert counting.count(lambda: network(**inputs), on_device=False).operations <= 2000
