"""A module in place of a threshold.

A small convolutional network (CNN) over the spectrum takes the place of RoS's threshold, and is
trained and saved with it. One epoch shows how, and is too short to show a gain.
"""

import os

import torch
from torch import nn

import unfold
from unfold.evaluation.metrics import doa_metrics
from unfold.training.losses import one_bit_doa_loss

# One epoch is enough for a quick look. Set EPOCHS=30 for a full comparison.
EPOCHS = int(os.environ.get("EPOCHS", "1"))


class SpectrumCNN(nn.Module):
    """Raises or lowers the level of each direction, from the spectrum around it."""

    def __init__(self, channels=8, width=9):
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv1d(1, channels, width, padding="same"),
            nn.ReLU(),
            nn.Conv1d(channels, 1, width, padding="same"),
        )
        # It starts as the network's own smooth threshold.
        nn.init.zeros_(self.net[-1].weight)
        nn.init.zeros_(self.net[-1].bias)

    def forward(self, norms, level):
        relative = norms / level.clamp_min(1e-9)
        shift = self.net(relative.log1p()[:, None])[:, 0].tanh()
        ramp = (relative / shift.exp() - 0.5).clamp(0, 1)
        return norms * ramp**2 * (3 - 2 * ramp)


torch.manual_seed(0)
scene = unfold.scenes.OneBitScene(sensors=32, snapshots=8, sources=(1, 3), snr=(-5, 5))
models = {}
for name, module in (("own-threshold", None), ("cnn", SpectrumCNN())):
    network = unfold.RoS(unfold.ULA(32), mode="unfolded", layers=3, thresholding=module)
    models[name] = unfold.train(
        network,
        scene,
        loss=lambda result, batch: one_bit_doa_loss(result, batch, count_weight=1.0),
        metrics=doa_metrics,
        epochs=EPOCHS,
        steps=30,
        search=False,
        validation=64,
        validation_batch=64,
        learning_rates={"weights": 0.01} if module else {},
        classical={"step": 1.0, "iterations": 3},
        tuned=None,
    ).model

comparison = unfold.compare(models, scene, metrics=doa_metrics, trials=100 * EPOCHS, batch_size=100)
for row in comparison.rows:
    print("{model}: {error_deg:.3f}°, {missed:.0f} missed, {false:.0f} false".format(**row))
comparison.plot().savefig("learned_threshold.png")
