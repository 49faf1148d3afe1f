"""``make demo``: one paper's iteration with its own constants, hand-tuned ones and learned ones."""

import shlex
import textwrap
from functools import partial
from pathlib import Path
from typing import Any

from unfold.evaluation.compare import Comparison, compare
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.scores import Scores
from unfold.physics.radars import LFMCW
from unfold.scenes import Batch, RadarScene, Scene
from unfold.solvers.spice.one_bit import OneBitSpice
from unfold.training.losses import every_layer, image_loss
from unfold.training.run import train

LAYERS, TRIALS = 6, 256
SCENE = RadarScene(samples=64, oversample=3, targets=(2, 5), off_grid=0.0, snr=(5, 25))
ADAPTIVE = dict.fromkeys(("relaxation", "gain", "exponent", "epsilon"), "adaptive")
BUDGET: dict[str, Any] = {
    "epochs": 6,
    "steps": 40,
    "batch_size": 16,
    "validation": 128,
    "validation_batch": 16,
    "tuning": {"rounds": 0},
}


def demo(output: str | Path, scene: Scene = SCENE, trials: int = TRIALS, **budget: Any) -> str:
    """Train the published iteration of 1bSLIM on short records, and say what came of it."""
    network = OneBitSpice(
        LFMCW(64, oversample=3), mode="unfolded", preset="classical", layers=LAYERS, learn=ADAPTIVE
    )
    loss = partial(every_layer, loss=partial(image_loss, headline_weight=2.0), decay=0.3)
    run = train(network, scene, loss=loss, metrics=_metrics, output=output, **BUDGET | budget)
    models = {"classical": run.classical, "tuned": run.tuned, "unfolded": run.model}
    known = {name: model for name, model in models.items() if model is not None}
    outcome = compare(known, scene, metrics=_metrics, trials=trials, batch_size=16)
    places = (
        f"Plot:   {run.folder / 'comparison.png'}\n"
        f"Charts: tensorboard --logdir {shlex.quote(str(run.folder))}"
    )
    table = outcome.table(["error_db", "steps", "time_ms"])
    return "\n\n".join([table, textwrap.fill(_conclusion(outcome, trials), 96), places])


def _metrics(result: Any, batch: Batch) -> Scores:
    scores = image_metrics(result, batch)
    return {name: scores[name] for name in ("error_db", "all_found_pct")}


def _conclusion(outcome: Comparison, trials: int) -> str:
    gain = outcome.difference("tuned", "unfolded")
    return (
        "Every row is the paper's 1bSLIM, imaging targets from one bit per sample: with the "
        "paper's constants, with the best ramps that a search found, and with constants just "
        f"learned. On {trials} new problems, the {LAYERS} learned steps gain {gain.value:.1f} dB "
        f"over {LAYERS} tuned ones, with a 95 % interval of {gain.low:.1f} to {gain.high:.1f} dB."
    )
