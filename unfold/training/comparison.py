"""Showing the learned model beside the hand-tuned ones while it trains."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import lightning

from unfold.evaluation.board import TRAINING, VERDICT, Board
from unfold.evaluation.models import variant
from unfold.evaluation.scores import summarise
from unfold.evaluation.trials import AnySolver, evaluate
from unfold.scenes.base import Batch
from unfold.training.module import Unfolding


class Comparison(lightning.Callback):
    """Logs each validation, with the classical solvers' scores as level lines on its charts."""

    def __init__(self, folder: Path, problems: Sequence[Batch]) -> None:
        self.board, self.problems = Board(folder), problems
        self.rivals: dict[str, AnySolver] = {}
        self.scores: dict[str, dict[str, float]] = {}

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Add a point for every model. The rivals are scored once."""
        if not trainer.is_global_zero:
            return
        self._score_rivals(module)
        for name, scores in (self.scores | {"unfolded": module.scores}).items():
            shared = {key: value for key, value in scores.items() if key in module.scores}
            self.board.scores(name, shared, trainer.global_step)
            self.board.scores(name, dict([*shared.items()][:1]), trainer.global_step, VERDICT)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log the loss."""
        if trainer.is_global_zero:
            self.board.scores(
                "unfolded", {"loss": float(outputs["loss"])}, trainer.global_step, TRAINING
            )

    def finish(
        self, module: Unfolding, best: AnySolver, settings: Mapping[str, Any], step: int
    ) -> list[dict[str, Any]]:
        """Write the closing comparison for the best model, and return its rows."""
        self._score_rivals(module)
        scores = self.scores | {
            "unfolded": summarise(evaluate(best, self.problems, module.metrics))
        }
        rows = [{"model": name, **values} for name, values in scores.items()]
        models = {name: rival.to(best.device) for name, rival in self.rivals.items()}
        models["unfolded"] = best
        self.board.report(best, models, rows, self.problems, module.metrics, settings, step)
        return rows

    def _score_rivals(self, module: Unfolding) -> None:
        for name, kind in (("classical", "classical"), ("classical-cut", "cut")):
            if name not in self.scores:
                self.rivals[name] = variant(module.solver, kind)
                scores = evaluate(self.rivals[name], self.problems, module.metrics)
                self.scores[name] = summarise(scores)
