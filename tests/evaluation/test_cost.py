"""Counts of operations against those made by hand."""

import pytest
import torch

import unfold
from unfold.evaluation.cost import Operations
from unfold.evaluation.metrics import doa_metrics, sparse_metrics

REAL, COMPLEX = torch.ones(8, 16), torch.ones(8, 16, dtype=torch.complex64)


@pytest.mark.parametrize(
    ("work", "expected"),
    [
        (lambda: REAL @ REAL.T, 2 * 8 * 16 * 8),
        (lambda: COMPLEX @ COMPLEX.T, 8 * 8 * 16 * 8),
        (lambda: REAL @ REAL[0], 2 * 8 * 16),
        (lambda: torch.fft.fft(COMPLEX), 8 * 5 * 16 * 4),
        (lambda: torch.fft.rfft2(REAL), 2.5 * 128 * 7),
        (lambda: REAL.tanh().sum(), 2 * 128),
    ],
)
def test_operations(work, expected):
    with Operations() as operations:
        work()
    assert (operations.count, operations.missing) == (expected, set())


def test_a_row_has_the_cost_of_one_problem():
    learn = dict.fromkeys(unfold.ROCS.constants, "frozen") | {"step": "layer"}
    models = {"net": unfold.ROCS(2).unroll(7, learn), "classical": unfold.ROCS(2, iterations=7)}
    scene = unfold.scenes.SparseScene(400, 300, shared_matrix=True)
    net, classical = unfold.compare(models, scene, metrics=sparse_metrics, trials=9, cost=True).rows
    assert (net["parameters"], classical["parameters"]) == (7, 0)
    product = 2 * 400 * 300 / 1e6
    assert 7 * product < net["mflops"] < 3 * 7 * product


def test_a_factorisation_is_marked_as_missing():
    models = {"music": unfold.baselines.MUSIC(unfold.ULA(8), 1)}
    scene = unfold.scenes.OneBitScene(sensors=8, sources=1)
    table = unfold.compare(models, scene, metrics=doa_metrics, trials=2, cost=True).table(
        ["mflops"]
    )
    assert table.endswith("‡ These operations are not counted: eigh.")
