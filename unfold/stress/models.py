"""Each shipped model as ``unfold.load`` gives it, on its paper's scene and on others far from that.

A trial is a batch, and its error the mean of the first of the solver's metrics: degrees, the
distance between unit vectors, an image's relative error in power, or metres.
"""

from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch

from unfold import scenes
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.metrics import doa_metrics, position_metrics, sparse_metrics
from unfold.models import checkpoints, shipped
from unfold.models.settings import encode
from unfold.stress.cases import Case, Job, Problem, Reply, Trial
from unfold.stress.recover import WRONG


@dataclass(frozen=True)
class Loaded:
    """A model, and a batch of this ``size`` from a scene. A position is wrong if ``far`` off."""

    scene: scenes.Scene
    size: int = 4
    far: float = 50.0
    model: str = ""

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        batch = self.scene.draw(self.size, rng)
        arrays = {name: value.numpy() for name, value in batch.inputs.items()}
        settings = {"source": self.model} | encode(batch.setup, "setup")
        if not getattr(self.scene, "tell_count", False):
            settings.pop("sources", None)
        return Problem(Job("load", arrays, settings), partial(self._judge, batch))

    def _judge(self, batch: scenes.Batch, reply: Reply) -> Trial:
        fields = {name: torch.from_numpy(value) for name, value in reply.fields.items()}
        result, no = SimpleNamespace(**fields), torch.zeros(self.size, dtype=torch.bool)
        if "image" in fields:
            errors, unflagged = image_metrics(result, batch)["error_db"].values, no
        elif "position" in fields:
            errors = position_metrics(result, batch, self.far, capped=True)["capped_error"].values
            unflagged = (errors >= self.far) & (fields.get("status", no) == 0)
        elif "x" in fields:
            errors = sparse_metrics(result, batch)["error"].values
            unflagged = (errors > WRONG) & ~fields.get("poor_fit", no)
        else:
            scores = doa_metrics(result, batch)
            errors = scores["error_deg"].values
            unflagged = (scores["false"].values > 0) & ~fields.get("ambiguous", no)
        return Trial(
            error=errors.mean().item(),
            finite=bool(errors.isfinite().all()),
            parts_unflagged=unflagged.double().mean().item(),
        )


Bits, Frames = scenes.OneBitScene, scenes.RadarScene
ROS_PAPER = Bits(angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1, jitter=0.5)
Told = partial(Bits, threshold="zero", tell_count=True)
SCENES = {
    "RoS": {
        "the paper's scene": Loaded(ROS_PAPER),
        "a lone source, no threshold": Loaded(
            Bits(sensors=32, sources=1, threshold="zero", snr=(5, 10))
        ),
        "no threshold, 20 dB": Loaded(
            Bits(sensors=16, sources=2, separation=20, threshold="zero", snr=20)
        ),
        "eight sensors": Loaded(Bits(sensors=8, sources=2, separation=30, snapshots=256, snr=10)),
        "twelve snapshots": Loaded(Bits(sensors=32, sources=2, separation=20, snapshots=12, snr=5)),
        "weak beside strong": Loaded(Bits(sensors=32, sources=3, weaker=15, snr=10)),
        "noise alone": Loaded(Bits(sensors=16, sources=0)),
        "a circle": Loaded(scenes.PlanarScene(sensors=12, snr=10), 2),
    },
    "ROCSDoA": {
        "the paper's scene": Loaded(
            Told(sensors=20, snapshots=32, angles=(-30, 5, 20), jitter=0.5)
        ),
        "eight sensors, 20 dB": Loaded(Told(sensors=8, sources=2, separation=30, snr=20)),
        "64 sensors, -10 dB": Loaded(Told(sensors=64, sources=4, snr=-10)),
    },
    "ROCS": {
        "the paper's scene": Loaded(scenes.SparseScene(shared_matrix=True), 8),
        "few signs": Loaded(scenes.SparseScene(150, 60, 3, flips=0.05, shared_matrix=True), 8),
        "no flips, 20 non-zeros": Loaded(scenes.SparseScene(1000, 200, 20, 0, True), 8),
        "correlated columns": Loaded(scenes.SparseScene(300, 100, 4, 0.05, True, 0.9), 8),
    },
    "OneBitSpice": {
        "the paper's scene": Loaded(Frames(five_tones=True, jitter=0.5), 1),
        "64 samples, 5 dB": Loaded(Frames(samples=64, oversample=4, targets=2, snr=5)),
        "a phase code": Loaded(Frames("pmcw", 15, 8, 2, targets=3, varies="chirp", snr=15), 2),
    },
    "ToyBar": {
        "the paper's scene": Loaded(scenes.MagnitudeScene(angles=(-30, -10, 50), jitter=0.5), 2),
        "two sources, 10 sensors a line": Loaded(
            scenes.MagnitudeScene(sources=2, sensors=10, separation=25), 2
        ),
        "four sources, 5 dB": Loaded(scenes.MagnitudeScene(sources=4, snapshots=100, snr=5), 2),
    },
    "CFNAO": {
        "the paper's scene": Loaded(scenes.BistaticScene(noise="exponential", sigma=100), 32),
        "anywhere, in 3-D": Loaded(
            scenes.BistaticScene(5, 3, None, noise="laplace", sigma=1000), 32
        ),
        "a room with walls": Loaded(scenes.AnchorScene(), 32, far=5),
        "a room, clean ranges": Loaded(
            scenes.AnchorScene(blocked=0, sigma=0.1, short=0), 32, far=1
        ),
    },
}
CASES = [
    Case(f"{model}: {name}", replace(loaded, model=model))
    for model in shipped.names()
    for name, loaded in SCENES[checkpoints.read(model)["solver"]].items()
]
