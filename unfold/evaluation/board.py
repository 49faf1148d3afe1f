"""TensorBoard output: one run per model, all with the same tags, so that charts are shared."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfold.evaluation import plots, tables
from unfold.evaluation.trials import AnySolver, Metrics, error_by_layer, run
from unfold.scenes.base import Batch

# TensorBoard sorts its sections by name, so the numbers put the answer first.
VERDICT = "1 who wins"
SCORES = "2 scores"
BY_LAYER = "3 error by layer"
PARAMETERS = "4 constants by layer"
EXAMPLES = "5 example"
TRAINING = "6 training"


class Board:
    """The runs under one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.writers: dict[str, SummaryWriter] = {}

    def writer(self, model: str) -> SummaryWriter:
        """The run of one model."""
        if model not in self.writers:
            path = str(self.folder / model)
            self.writers[model] = SummaryWriter(path, flush_secs=5)
        return self.writers[model]

    def scores(
        self, model: str, values: Mapping[str, Any], step: int, section: str = SCORES
    ) -> None:
        """Add a point to each metric's chart."""
        for name, value in values.items():
            if isinstance(value, float) and math.isfinite(value):
                self.writer(model).add_scalar(f"{section}/{name}", value, step)

    def curve(self, model: str, tag: str, values: Sequence[float]) -> None:
        """A chart whose steps are layers."""
        for layer, value in enumerate(values, 1):
            self.writer(model).add_scalar(tag, value, layer)

    def figure(self, tag: str, figure: Figure, step: int = 0, model: str = "unfolded") -> None:
        """Show a figure."""
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        self.writer(model).add_image(tag, pixels, step, dataformats="HWC")

    def report(
        self,
        network: AnySolver,
        models: Mapping[str, AnySolver],
        rows: Sequence[tables.Row],
        problems: Sequence[Batch],
        metrics: Metrics,
        settings: Mapping[str, Any],
        step: int = 0,
    ) -> None:
        """The closing comparison, also saved as ``comparison.png``.

        Args:
            network: The trained model, whose constants are charted.
            models: Those to draw, by name.
            rows: Each model's name, under ``model``, followed by its summarised scores.
            problems: What the curves and the example are drawn from.
            metrics: Scores a result.
            settings: Shown as hyperparameters.
            step: The training step.
        """
        headline = list(rows[0])[1]
        shallow = [name for name in ("unfolded", "classical-cut") if name in models]
        by_layer = {name: error_by_layer(models[name], problems, metrics) for name in shallow}
        for row in rows:
            name, numbers = row["model"], {k: v for k, v in row.items() if isinstance(v, float)}
            flat = [row[headline]] * network.layers
            self.curve(name, f"{BY_LAYER}/{headline}", by_layer.get(name, flat))
            final = {f"7 final/{key}": value for key, value in numbers.items()}
            self.writer(name).add_hparams({"model": name, **settings}, final, run_name=".")
        for name, values in network.schedule.learned().items():
            self.curve("unfolded", f"{PARAMETERS}/{name}", values * (network.layers // len(values)))
        plots.save(plots.verdict(rows, headline, by_layer), self.folder / "comparison.png")
        self.figure(f"{VERDICT}/at a glance", plots.podium(rows, headline), step)
        self.writer("unfolded").add_text(f"{VERDICT}/table", tables.markdown(rows), step)
        batch, shown = problems[0], [name for name in (*shallow, "classical") if name in models]
        with torch.no_grad():
            results = {name: run(models[name], batch) for name in shown}
        grid = getattr(network.adapted(batch.setup), "grid", None)
        for name, result in results.items():
            figure = plots.example(batch, name, result, grid)
            self.figure(f"{EXAMPLES}/truth in black", figure, step, name)

    def close(self) -> None:
        """Flush every run."""
        for writer in self.writers.values():
            writer.close()
        self.writers.clear()
