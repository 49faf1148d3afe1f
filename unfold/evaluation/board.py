"""TensorBoard output: one run per model, all with the same tags, so that charts are shared."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from unfold.evaluation import plots, report, tables
from unfold.evaluation.trials import AnySolver, Curves, Metrics, by_layer, inference, run
from unfold.scenes.base import Batch

# TensorBoard sorts its sections by name, so the numbers put the answer first.
VERDICT = "1 who wins"
SCORES = "2 scores"
BY_LAYER = "3 error by layer"
OBJECTIVE = "3 objective by layer"
PARAMETERS = "4 constants by layer"
EXAMPLES = "5 example"
TRAINING = "6 training"
# The runs that hold only each model's settings and final scores, for the HPARAMS table.
FINAL = "final"


def leading(models: Mapping[str, AnySolver]) -> str:
    """The model that a comparison is about: ``unfolded``, or else the first network or model."""
    networks = [name for name, model in models.items() if model.unfolded]
    return "unfolded" if "unfolded" in models else next(iter([*networks, *models]))


def layer_curves(
    models: Mapping[str, AnySolver], problems: Sequence[Batch], metrics: Metrics
) -> dict[str, Curves]:
    """Follow ``unfolded``, or else every network, and the rivals of that depth, step by step."""
    candidates = ["unfolded"] if "unfolded" in models else list(models)
    names = [name for name in candidates if models[name].unfolded]
    names += [name for name in ("tuned", "classical-cut") if name in models]
    return {name: by_layer(models[name], problems, metrics) for name in dict.fromkeys(names)}


def overview(rows: Sequence[tables.Row], curves: Mapping[str, Curves], title: str) -> Figure:
    """Each model's headline error and time, and the error against layer."""
    errors = {name: curve.errors for name, curve in curves.items()}
    return plots.verdict(rows, list(rows[0])[1], errors, title)


class Board:
    """The runs under one folder. The names of their files end in ``mark``."""

    def __init__(self, folder: Path, mark: str = "") -> None:
        self.folder, self.mark = folder, mark
        self.writers: dict[str, SummaryWriter] = {}

    def writer(self, model: str) -> SummaryWriter:
        """The run of one model."""
        if model not in self.writers:
            path = str(self.folder / model)
            self.writers[model] = SummaryWriter(path, flush_secs=5, filename_suffix=self.mark)
        return self.writers[model]

    def scores(
        self, model: str, values: Mapping[str, Any], step: int, section: str = SCORES
    ) -> None:
        """Add a point to each metric's chart."""
        for name, value in values.items():
            if isinstance(value, float) and math.isfinite(value):
                self.writer(model).add_scalar(f"{section}/{name}", value, step)

    def curve(self, model: str, tag: str, values: Sequence[float]) -> None:
        """A chart whose steps are layers. A single value is no curve, and is left out."""
        for layer, value in enumerate(values if len(values) > 1 else (), 1):
            self.writer(model).add_scalar(tag, value, layer)

    def figure(self, tag: str, figure: Figure, step: int = 0, model: str = "unfolded") -> None:
        """Show a figure."""
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        self.writer(model).add_image(tag, pixels, step, dataformats="HWC")

    def report(
        self,
        models: Mapping[str, AnySolver],
        rows: Sequence[tables.Row],
        problems: Sequence[Batch],
        metrics: Metrics,
        settings: Mapping[str, Any],
        title: str,
        step: int = 0,
    ) -> Figure:
        """The closing comparison. Its overview is returned, and saved as ``comparison.png``.

        Args:
            models: Those to draw, by name.
            rows: Each model's name, under ``model``, followed by its summarised scores.
            problems: What the curves and the example are drawn from.
            metrics: Scores a result.
            settings: Shown as hyperparameters.
            title: Who wins, and on a second line what was compared.
            step: The training step.
        """
        headline, lead = list(rows[0])[1], leading(models)
        curves = layer_curves(models, problems, metrics)
        for row in rows:
            name = row["model"]
            level = [row[headline]] * (
                len(curves[lead].errors) if lead in curves else models[lead].layers
            )
            errors = curves[name].errors if name in curves else level
            self.curve(name, f"{BY_LAYER}/{headline}", errors)
            self._hyperparameters(report.brief(row), headline, settings, step)
        for name, curve in curves.items():
            self.curve(name, f"{OBJECTIVE}/{name}", curve.objectives)
        self._constants(lead, models[lead], problems[0].to(models[lead].device))
        figure = overview(rows, curves, title)
        plots.save(figure, self.folder / "comparison.png")
        self.figure(f"{VERDICT}/at a glance", plots.podium(rows, headline, title), step, lead)
        self.writer(lead).add_text(f"{VERDICT}/table", f"{title}\n\n{report.markdown(rows)}", step)
        for name in [name for name in models if name in curves or name == "classical"]:
            self._example(name, models[name], problems[0], step)
        return figure

    def _hyperparameters(
        self, row: tables.Row, headline: str, settings: Mapping[str, Any], step: int
    ) -> None:
        """One row of the HPARAMS table.

        TensorBoard would take the columns of all runs from the first experiment that is declared,
        so none is. It then gathers them from every run, and sorts the metrics by name. That puts
        ``headline/`` before ``score/``, and so among the few that it shows by default.
        """
        writer = self.writer(f"{FINAL}/{row['model']}")
        values = {
            key: value if isinstance(value, str | int | float) else str(value)
            for key, value in {"model": row["model"], **settings}.items()
        }
        _experiment, start, end = hparams(values, {})
        for summary in (start, end):
            writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]
        for name, value in row.items():
            section = "headline" if name == headline else "score"
            if isinstance(value, float):
                writer.add_scalar(f"{section}/{name}", value, step)

    def _example(self, name: str, model: AnySolver, batch: Batch, step: int) -> None:
        with inference(model):
            result = run(model, batch.to(model.device))
        grid = getattr(model.adapted(batch.setup), "grid", getattr(result, "grid", None))
        if figure := plots.example(batch, name, result, grid):
            self.figure(f"{EXAMPLES}/truth in black", figure, step, name)

    def _constants(self, model: str, network: AnySolver, batch: Batch) -> None:
        """Each learned value by layer. An adaptive one also gets its spread over problems."""
        schedule, seen = network.schedule, {}
        for name, values in schedule.learned().items():
            if schedule.sharing[name] != "frozen":
                flat = values * network.layers if len(values) == 1 else values
                self.curve(model, f"{PARAMETERS}/{name}", flat)

        def record(_: Any, arguments: Any, layer: Any) -> None:
            for name in schedule.adaptive if len(arguments) > 1 and layer.index >= 0 else ():
                # Stages that differ in length each have their own constants.
                if schedule.steps[name] == arguments[2]:
                    seen[name, layer.index] = getattr(layer, name).flatten()

        with inference(network), schedule.register_forward_hook(record):
            run(network, batch)
        for (name, index), spread in sorted(seen.items()):
            if index < len(schedule.raw[name]):
                tag = f"{PARAMETERS}/{name}, spread over problems"
                self.writer(model).add_histogram(tag, spread, index + 1, max_bins=30)

    def close(self) -> None:
        """Flush every run."""
        for writer in self.writers.values():
            writer.close()
        self.writers.clear()
