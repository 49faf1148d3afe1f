"""Each learned rival against the method that it starts as, in NumPy."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import unfold
from unfold.baselines import LISTA, CovarianceCNN, LoRDNet
from unfold.evaluation.metrics import sparse_metrics
from unfold.models.plain import Fields
from unfold.scenes import Batch, OneBitScene, SparseScene

SCENE = SparseScene(60, 20, sparsity=2, matrix_seed=3)
BATCH = SCENE.sample(3)
Y, MATRIX = BATCH.inputs["y"], BATCH.inputs["matrix"]
UNIT = MATRIX.double().numpy() / np.linalg.norm(MATRIX, 2)


def assert_gives(model, x):
    expected = x / np.linalg.norm(x, axis=1, keepdims=True)
    np.testing.assert_allclose(model(Y)["x"].detach(), expected, atol=1e-5)


@pytest.mark.parametrize(("tied", "copies"), [(True, 1), (False, 5)])
def test_lista_starts_as_ista(tied, copies):
    x, y, level = np.zeros((3, 20)), Y.numpy() / 60**0.5, np.linalg.norm(UNIT, axis=0) / 60**0.5
    for _ in range(5):
        x = x + (y - x @ UNIT.T) @ UNIT
        x = np.sign(x) * np.maximum(abs(x) - level, 0)
    model = LISTA(MATRIX, 5, tied)
    assert_gives(model, x)
    assert sum(p.numel() for p in model.parameters()) == copies * 80 * 20 + 5 * 20


@pytest.mark.parametrize("diagonal", [True, False])
def test_lordnet_starts_as_gradient_ascent_on_the_likelihood(diagonal):
    x, y = np.zeros((3, 20)), Y.numpy()
    for _ in range(5):
        margins = y * (x @ UNIT.T)
        x = x + (y * norm.pdf(margins) / norm.cdf(margins)) @ UNIT
    assert_gives(LoRDNet(MATRIX.numpy(), 5, diagonal), x)


@pytest.mark.parametrize("kind", [LISTA, LoRDNet])
def test_a_sparse_rival_is_told_the_sparsity_and_refuses_another_matrix(kind):
    model = kind(MATRIX).eval()
    assert model(Y, MATRIX, sparsity=2)["x"].count_nonzero(1).tolist() == [2, 2, 2]
    for other in (SCENE.changed(matrix_seed=4), SCENE.changed(matrix_seed=None)):
        with pytest.raises(unfold.InputError, match="give the scene a matrix_seed"):
            unfold.compare({"rival": model}, other, metrics=sparse_metrics, trials=2)


@pytest.mark.parametrize("sensors", [2, 11, 12, 21])
def test_the_cnn_takes_any_line_and_no_other(sensors):
    model = CovarianceCNN(unfold.ULA(sensors), 1, channels=2, hidden=4).eval()
    y = OneBitScene(sensors=sensors, sources=1).sample(1).inputs["y"][0]
    assert model(y)["angles"].shape == (1,)
    with pytest.raises(unfold.InputError, match=f"{sensors} sensors"):
        model(y[1:])


def test_the_spectrum_that_the_cnns_loss_asks_for_is_read_as_the_true_angles():
    model, angles = CovarianceCNN(unfold.ULA(12), 2), torch.tensor([[-20.3, 41.45]])
    result, batch = Fields(), Batch({}, {"angles": angles})
    result.logits, result.grid = torch.zeros(1, 121, requires_grad=True), model.grid
    model.loss(result, batch).sum().backward()
    wanted = 0.5 - result.logits.grad  # The cross-entropy's slope is the output less the label.
    model.network.forward = lambda _: wanted.logit(1e-6)
    found = model(OneBitScene(sensors=12).sample(1).inputs["y"])["angles"]
    torch.testing.assert_close(found, angles, atol=0.15, rtol=0)
