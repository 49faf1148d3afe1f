"""The one LightningModule. It knows a solver only through the shared interface."""

from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor

from unfold.core import checks
from unfold.evaluation.scores import Scores, merge, summarise
from unfold.evaluation.trials import AnySolver, Metrics, run
from unfold.scenes.base import Batch

Loss = Callable[[Any, Batch], Tensor]


class DivergedError(ArithmeticError):
    """The loss or its gradient is not finite. The weights are still those of the last good step."""


class Unfolding(lightning.LightningModule):
    """Trains a solver's constants with Adam and a cosine schedule.

    Attributes:
        scores: The summarised metrics of the latest validation.
    """

    def __init__(
        self, solver: AnySolver, loss: Loss, metrics: Metrics, learning_rate: float
    ) -> None:
        super().__init__()
        self.solver, self.loss, self.metrics = solver, loss, metrics
        self.learning_rate = checks.positive("training.learning_rate", learning_rate)
        self.scores: dict[str, float] = {}
        self._parts: list[Scores] = []

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The mean loss of a batch."""
        loss = self.loss(run(self.solver, batch), batch).mean()
        self.log("loss", loss, prog_bar=True, batch_size=1, logger=False)
        # Added after logging: it gives every constant a gradient, which DDP requires.
        return loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Stop before a non-finite value reaches the weights."""
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        finite = all(
            g.isfinite().all() for g in (*gradients, self.trainer.callback_metrics["loss"])
        )
        if not self.trainer.strategy.reduce_boolean_decision(finite):
            raise DivergedError(
                f"the loss or its gradient is not finite at step {self.global_step}"
            )

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        """Score one batch."""
        self._parts.append(self.metrics(run(self.solver, batch), batch))

    def on_validation_epoch_end(self) -> None:
        """Summarise, and log the headline error for the choice of the best checkpoint."""
        self.scores, self._parts = summarise(merge(self._parts)), []
        self.log("error", next(iter(self.scores.values())), prog_bar=True, logger=False)

    def configure_optimizers(self) -> Any:
        """The learning rate falls to zero over the run."""
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(learned, self.learning_rate, betas=(0.9, 0.99))
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
