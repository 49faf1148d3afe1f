"""From an idea to a table and a figure for a paper.

The idea is a plain PyTorch module: a whitened start, and then a few steps on the wrong signs. It is
trained three times beside LISTA, a learned rival, and leaves `table.tex` and `figure.pdf`.
Here the rival wins, and the table says that the difference is real.
"""

import os

import torch
from torch import nn

import unfold
from unfold.evaluation.compare import Sweep
from unfold.evaluation.metrics import sparse_metrics
from unfold.training.losses import sparse_loss

STEPS = int(os.environ.get("STEPS", "150"))
scene = unfold.scenes.SparseScene(
    96, 32, sparsity=3, flips=(0, 0.1), correlation=0.7, matrix_seed=0
)
matrix = scene.sample(1).inputs["matrix"]


class Whitened(nn.Module):
    def __init__(self, layers=4):
        super().__init__()
        self.layers = layers
        self.register_buffer("inverse", torch.linalg.pinv(matrix))
        self.logs = nn.Parameter(torch.tensor([0.0, 1.0, -2.5]).repeat(layers, 1))

    def forward(self, y, matrix, sparsity):
        x = y @ self.inverse.T
        for step, slope, level in self.logs.exp():
            x = x + step * (y - torch.tanh(slope * x @ matrix.T)) @ self.inverse.T
            x = nn.functional.normalize(x.sign() * (x.abs() - level).relu())
        largest = x.abs() >= x.abs().topk(sparsity).values[:, -1:]
        return {"x": nn.functional.normalize(x * largest)}


models = {"classical": unfold.ROCS(3, iterations=50)}
for name, network in {"ours": Whitened(), "lista": unfold.baselines.LISTA(matrix, 4)}.items():
    budget = {"epochs": 1, "steps": STEPS, "batch_size": 64, "validation": 16, "seeds": 3}
    run = unfold.train(network, scene, loss=sparse_loss, metrics=sparse_metrics, **budget)
    models[name] = run.models

points = {flips: {"scene": scene.changed(flips=flips)} for flips in (0.0, 0.05, 0.1)}
sweep = Sweep("share of flipped signs", points)
comparison = unfold.compare(models, scene, metrics=sparse_metrics, sweep=sweep, cost=True)
columns = ["error", "vs_best", "parameters", "mflops"]
print(comparison.table(columns))
comparison.save("table.tex", columns)
comparison.save("figure.pdf")
comparison.save("paper.png")
