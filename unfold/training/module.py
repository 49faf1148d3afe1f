"""The one LightningModule. It knows a solver only through the shared interface."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation.scores import Scores, merge, summarise
from unfold.evaluation.trials import AnySolver, Metrics, run, scored
from unfold.models.plain import Plain
from unfold.scenes.base import Batch
from unfold.training.resuming import realign

Loss = Callable[[Any, Batch], Tensor]


class DivergedError(ArithmeticError):
    """The loss or its gradient is not finite. The weights are still those of the last good step."""


def mean_loss(solver: AnySolver, loss: Loss, batch: Batch) -> Tensor:
    """The loss of a batch. A loss with a ``history`` argument is given every layer's result."""
    if "history" not in inspect.signature(loss).parameters:
        return loss(run(solver, batch), batch).mean()
    result = run(solver, batch, history=True)
    return loss(result, batch, history=result.history).mean()  # type: ignore[call-arg]


@dataclass
class Optimisation:
    """How the parameters move.

    Attributes:
        learning_rate: For every parameter without a rate of its own.
        optimizer: Takes the parameter groups and ``lr``.
        scheduler: Takes the optimiser, and the number of steps if it has an argument for that.
        interval: Whether the scheduler advances every ``step`` or every ``epoch``. One that
            looks for a plateau advances at each validation.
        rates: By group: ``constants``, ``adaptive``, ``weights``, or a parameter's name.
    """

    learning_rate: float
    optimizer: Callable[..., torch.optim.Optimizer]
    scheduler: Any = None
    interval: str = "step"
    rates: Mapping[str, float] = field(default_factory=dict)

    def groups(self, solver: AnySolver) -> list[dict[str, Any]]:
        """The parameters that are trained, grouped by their rate."""
        usual = checks.positive("learning_rate", self.learning_rate)
        # One step of a network's many weights moves a constant further than one of its own.
        rates = {"constants": usual, "adaptive": usual / 5, "weights": usual, **self.rates}
        groups: dict[str, list[Tensor]] = {}
        for name, parameter in solver.named_parameters():
            name = name.removeprefix("module.") if isinstance(solver, Plain) else name
            group = "adaptive" if name.startswith("schedule.network.") else "weights"
            if name.startswith("schedule.raw."):
                name, group = name.removeprefix("schedule.raw."), "constants"
            own = [key for key in self.rates if f"{name}.".startswith(f"{key}.")]
            if parameter.requires_grad:
                groups.setdefault(max(own, key=len, default=group), []).append(parameter)
        if unused := self.rates.keys() - groups.keys():
            raise InputError(
                f"learning_rates.{min(unused)} matches no parameter that is trained; "
                f"the groups here are {', '.join(groups)}"
            )
        if getattr(self.optimizer, "func", self.optimizer) is torch.optim.LBFGS:
            if self.rates:
                raise InputError("LBFGS has one rate for all parameters; leave out learning_rates")
            return [{"params": [each for members in groups.values() for each in members]}]
        return [
            {"params": members, "lr": checks.positive(f"learning_rates.{key}", rates[key])}
            for key, members in groups.items()
        ]


class Unfolding(lightning.LightningModule):
    """Trains a solver's constants and weights.

    Attributes:
        scores: The summarised metrics of the latest validation.
    """

    def __init__(
        self, solver: AnySolver, loss: Loss, metrics: Metrics, optimisation: Optimisation
    ) -> None:
        super().__init__()
        self.solver, self.loss, self.metrics = solver, loss, metrics
        self.optimisation, self.groups = optimisation, optimisation.groups(solver)
        checks.choice("the scheduler's interval", optimisation.interval, ("step", "epoch"))
        self.scores: dict[str, float] = {}
        self._plateau: ReduceLROnPlateau | None = None
        self._parts: list[Scores] = []

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Go on with the batch after the last one that was used."""
        epoch, done = realign(checkpoint, self.trainer.accumulate_grad_batches)
        self.trainer.datamodule.done = {epoch: done}  # type: ignore[attr-defined]

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Dropout and the like draw from the step, so a resumed run ends where a whole one does."""
        seed = getattr(getattr(self.trainer, "datamodule", None), "seed", 0)
        torch.manual_seed(hash((seed, self.global_rank, self.current_epoch, batch_idx)))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The mean loss of a batch."""
        loss = mean_loss(self.solver, self.loss, batch)
        self.log("loss", loss, prog_bar=True, batch_size=1)
        # Added after logging: it gives every constant a gradient, which DDP requires.
        return loss + 0 * sum(p.sum().real for p in self.parameters() if p.requires_grad)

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
        self._parts.append(scored(self.metrics, run(self.solver, batch), batch))

    def on_validation_epoch_end(self) -> None:
        """Summarise, and log the headline error for the choice of the best checkpoint."""
        # Devices may round differently. Ranks that then disagreed on a plateau or on when to stop
        # would wait for each other for ever, so all take the first one's scores.
        self.scores, self._parts = (
            self.trainer.strategy.broadcast(summarise(merge(self._parts))),
            [],
        )
        error = next(iter(self.scores.values()))
        self.log("error", error, prog_bar=True)
        if self._plateau is not None and not self.trainer.sanity_checking:
            self._plateau.step(error)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        """Lightning would look for a plateau in every epoch, and after the checkpoint is saved."""
        if scheduler is not self._plateau:
            scheduler.step()

    def configure_optimizers(self) -> Any:
        """The optimiser, and a schedule that spans the run."""
        plan = self.optimisation
        optimizer = _built("optimizer", plan.optimizer, self.groups, lr=plan.learning_rate)
        if plan.scheduler is None:
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        length = int(steps if plan.interval == "step" else self.trainer.max_epochs or 1)
        kind = getattr(plan.scheduler, "func", plan.scheduler)
        given = getattr(plan.scheduler, "keywords", {})
        open_ended = inspect.signature(kind).parameters.keys() - given
        spans = dict.fromkeys(open_ended & {"T_max", "total_steps", "total_iters"}, length)
        scheduler = _built("scheduler", plan.scheduler, optimizer, **spans)
        if isinstance(scheduler, ReduceLROnPlateau):
            self._plateau = scheduler
        timing = {"interval": plan.interval, "reduce_on_plateau": False}
        return [optimizer], [{"scheduler": scheduler, **timing}]


def _built(name: str, kind: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    try:
        return kind(*arguments, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name}'s settings do not fit it: {error}") from None
