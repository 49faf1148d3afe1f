"""Showing the learned model beside the hand-tuned ones while it trains."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from matplotlib.figure import Figure

from unfold.evaluation import report
from unfold.evaluation.board import TRAINING, VERDICT, Board
from unfold.evaluation.scores import Scores, headline, summarise, verdict
from unfold.evaluation.trials import AnySolver, Metrics, evaluate
from unfold.scenes.base import Batch

# On the line from one validation to the next.
POINTS = 25


class Comparison(lightning.Callback):
    """Logs each validation, with the rivals' scores as level lines on its charts."""

    def __init__(
        self,
        folder: Path,
        problems: Sequence[Batch],
        metrics: Metrics,
        rivals: dict[str, AnySolver],
    ) -> None:
        self.board, self.problems, self.metrics = Board(folder), problems, metrics
        self.rivals, self.scores = rivals, dict[str, Scores]()
        self.lowest: dict[str, tuple[int, float]] = {}

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        """Score the rivals, once."""
        if trainer.is_global_zero:
            for name in self.rivals:
                self._scored(name, module.device)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Log the scores."""
        if trainer.is_global_zero:
            self.validated(module.scores, trainer.global_step)

    def validated(self, scores: dict[str, float], step: int) -> None:
        """Add a point for every model. Under "who wins", the network is the best so far."""
        models = {"unfolded": scores} | {name: summarise(own) for name, own in self.scores.items()}
        metric = next(iter(scores))
        for name, own in models.items():
            shown = {key: value for key, value in own.items() if key not in ("steps", "time_ms")}
            self.board.scores(name, shown, step)
        # The legend of a chart has room for three runs, and `unfolded` comes last in it.
        models.pop("classical-cut", None)
        for name, own in models.items():
            earlier_step, earlier = self.lowest.get(name, (step - 1, own[metric]))
            self.lowest[name] = step, float(np.fmin(earlier, own[metric]))
            # TensorBoard smooths over points, not steps. With one point for each epoch, its curve
            # would lag so far behind that it ranked the models wrongly.
            between = np.linspace(earlier_step + 1, step, POINTS).round().astype(int)
            for at in np.unique(between).tolist():
                error = np.interp(at, (earlier_step, step), (earlier, self.lowest[name][1]))
                self.board.scores(name, {metric: float(error)}, at, VERDICT)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log the loss."""
        if trainer.is_global_zero:
            loss = {"loss": float(outputs["loss"])}
            self.board.scores("unfolded", loss, trainer.global_step, TRAINING)

    def finish(
        self, best: AnySolver, which: str, settings: Mapping[str, Any], step: int
    ) -> tuple[list[dict[str, Any]], str, Figure]:
        """Write the closing comparison for the best model. Returns its rows, verdict and plot."""
        self.rivals["unfolded"] = best
        scores = {name: self._scored(name, best.device) for name in self.rivals}
        rows = report.rows_of(scores)
        title = f"{verdict({name: headline(values) for name, values in scores.items()})}\n{which}"
        figure = self.board.report(
            self.rivals, rows, self.problems, self.metrics, settings, title, step
        )
        return rows, title, figure

    def _scored(self, name: str, device: Any) -> Scores:
        if name not in self.scores:
            self.scores[name] = evaluate(self.rivals[name].to(device), self.problems, self.metrics)
        return self.scores[name]
