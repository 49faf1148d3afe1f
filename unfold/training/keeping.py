"""Keeping the latest checkpoint and the best model of a run."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import Checkpoint, Timer

from unfold.evaluation.trials import AnySolver
from unfold.training.interruption import Signals

# In place of the number of an epoch.
START, BEFORE_RESUMING, LAST_STEP = 0, -1, -2


class Stopwatch(lightning.Callback):
    """The ``seconds`` up to the latest step, on top of those of a run's earlier sittings."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.began = seconds, time.perf_counter() - seconds

    def read(self) -> float:
        """Bring ``seconds`` up to now."""
        self.seconds = round(time.perf_counter() - self.began, 2)
        return self.seconds

    def on_train_batch_end(self, *_: Any) -> None:
        """A sitting that takes no step adds no time."""
        self.read()


class Keeper(Checkpoint):
    """Writes ``last.json`` after each epoch and wherever the run stops, and keeps the best model.

    The best model travels inside every checkpoint, so a run that is moved or copied keeps it.

    Args:
        folder: The run's.
        write: Saves a solver, without the trainer's state, at a path.
        signals: Asked after each step whether to stop.

    Attributes:
        error, epoch, state: Of the best model.
        validated: The step of the latest validation.
        stopped_early: Whether a callback ended the run because of its scores.
    """

    def __init__(
        self, folder: Path, write: Callable[[AnySolver, Path], None], signals: Signals
    ) -> None:
        self.folder, self.write, self.signals = folder, write, signals
        self.error, self.epoch, self.state = math.inf, START, dict[str, Any]()
        self.validated: int | None = None
        self.stopped_early = False
        self._improved_at: int | None = None
        self._cut_short = False

    def offer(self, solver: AnySolver, error: float, epoch: int) -> bool:
        """Keep this model if it is the first, or better than the best. Says whether it did."""
        if self.state and not error < self.error:
            return False
        self.error, self.epoch = math.inf if math.isnan(error) else error, epoch
        self.state = {k: v.detach().cpu().clone() for k, v in solver.state_dict().items()}
        return True

    def best(self, solver: AnySolver) -> AnySolver:
        """A copy of ``solver`` with the best values, on its device."""
        best = solver.rebuilt(solver.weights())
        if self.state:
            best.load_state_dict(dict(self.state))
        return best.eval()

    def which(self, trainer: lightning.Trainer) -> str:
        """Where the best model comes from, in words."""
        special = {
            START: "the starting model of the gradients, which no epoch beat",
            BEFORE_RESUMING: "the best before resuming",
            LAST_STEP: f"that of the last step, {trainer.global_step}",
        }
        return special.get(
            self.epoch, f"that of epoch {self.epoch} of {trainer.current_epoch}, which was its best"
        )

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        """A run that stopped early has nothing left to train."""
        trainer.should_stop = trainer.should_stop or self.stopped_early

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        """There is now something to lose."""
        self.signals.wait_for_steps()

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        """If the run stops within an epoch, save it as it is now.

        Lightning goes on to validate and to end the epoch, which an unbroken run would not do here.
        """
        self._cut_short = _is_out_of_budget(trainer)
        if trainer.is_last_batch:
            return
        interruption = self.signals.pending(trainer)
        if interruption or self._cut_short:
            trainer.save_checkpoint(self.folder / "last.json")
        if interruption:
            raise interruption

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Offer the model. The check before the first epoch offers the starting one."""
        if trainer.sanity_checking:
            if trainer.global_step:
                return
            epoch = START
        elif self._cut_short and not trainer.is_last_batch:
            epoch = LAST_STEP
        else:
            epoch = trainer.current_epoch + 1
        self.validated = trainer.global_step
        improved = self.offer(module.solver, next(iter(module.scores.values())), epoch)
        # Every rank takes part in saving a checkpoint, so the first decides for all.
        if trainer.strategy.broadcast(improved):
            self._improved_at = trainer.global_step

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Write the files."""
        saved_already = self._cut_short and not trainer.is_last_batch
        self.stopped_early = _may_stop(trainer) and not self._cut_short and not _timed_out(trainer)
        is_best = self._improved_at == trainer.global_step
        if is_best:
            trainer.save_checkpoint(self.folder / "best.json")
        if trainer.is_global_zero:
            best = self.best(module.solver)
            self.write(best, self.folder / "model.json")
            outdated = self._improved_at is not None or not (self.folder / "best.json").exists()
            if outdated and not is_best:
                self.write(best, self.folder / "best.json")
        self._improved_at = None
        if not saved_already:
            trainer.save_checkpoint(self.folder / "last.json")
        if interruption := self.signals.pending(trainer):
            raise interruption

    def state_dict(self) -> dict[str, Any]:
        """The best model, and whether the run is over."""
        return {key: getattr(self, key) for key in ("error", "epoch", "state", "stopped_early")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over the best model."""
        self.error, self.epoch, self.state = (state_dict[k] for k in ("error", "epoch", "state"))

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """Older checkpoints record an early stop only in the state of Lightning's callback."""
        marks = ("stopped_early", "stopped_epoch", "stopping_reason")
        states = [each for each in checkpoint["callbacks"].values() if isinstance(each, dict)]
        self.stopped_early = any(state.get(mark) for state in states for mark in marks)


def _may_stop(trainer: lightning.Trainer) -> bool:
    """Whether a callback has asked to stop, and the trainer's minimums allow it."""
    # At the end of an epoch this is one more than `trainer.current_epoch`.
    epochs_done = trainer.fit_loop.epoch_progress.current.processed  # type: ignore[attr-defined]
    enough = epochs_done >= (trainer.min_epochs or 0)
    return trainer.should_stop and enough and trainer.global_step >= (trainer.min_steps or 0)


def _is_out_of_budget(trainer: lightning.Trainer) -> bool:
    """After a step: ``max_steps`` is reached, or a callback such as ``max_time``'s asks to stop."""
    return 0 <= trainer.max_steps <= trainer.global_step or _may_stop(trainer)


def _timed_out(trainer: lightning.Trainer) -> bool:
    timers = [each for each in trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
    return any(left is not None and left <= 0 for left in (t.time_remaining() for t in timers))
