"""Batches drawn on the fly, each a function of the seed, the rank and its position."""

from collections.abc import Callable

import lightning
import numpy as np
from torch.utils.data import DataLoader, Dataset

from unfold.core import checks
from unfold.evaluation.trials import batches
from unfold.scenes.base import TRAINING, VALIDATION, Batch, Scene


class _Batches(Dataset[Batch]):
    def __init__(self, length: int, draw: Callable[[int], Batch]) -> None:
        self.length, self.draw = length, draw

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Batch:
        return self.draw(index)


class FixedSet(Scene):
    """A training set of only so many ``problems`` of a scene, in batches that come at random."""

    def __init__(self, scene: Scene, problems: int, batch_size: int, seed: int) -> None:
        self.scene, self.problems, self.batch_size, self.seed = scene, problems, batch_size, seed

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """One of the batches, whatever the ``size``."""
        index = int(rng.integers(self.problems)) // self.batch_size
        size = min(self.batch_size, self.problems - index * self.batch_size)
        return self.scene.sample(size, (TRAINING, self.seed, index))


class SceneData(lightning.LightningDataModule):
    """Fresh training problems at every step, and one fixed set for validation.

    No generator carries state between steps, so a resumed run sees what an unbroken one does.
    ``repeat`` counts a run's seeds, which share the validation set. ``problems`` limits training.
    """

    def __init__(
        self,
        scene: Scene,
        seed: int,
        batch_size: int,
        steps: int,
        validation: int,
        validation_batch: int = 16,
        double: bool = False,
        repeat: int = 0,
        problems: int | None = None,
    ) -> None:
        super().__init__()
        self.scene, self.seed = scene, checks.count("seed", seed, least=0) + repeat
        self.batch_size = checks.count("batch_size", batch_size)
        self.steps = checks.count("steps", steps)
        self.unlimited, self.repeat = scene, repeat
        if problems is not None:
            self.scene = FixedSet(scene, checks.count("problems", problems), batch_size, self.seed)
        self.trials = trials = checks.count("validation", validation)
        size, self.double = checks.count("validation_batch", validation_batch), double
        self.validation = list(map(self.cast, batches(scene, trials, size, (VALIDATION, seed))))
        # For the epoch in which the run resumes, how many of its batches are done.
        self.done: dict[int, int] = {}

    def validated(self, limit: int | float) -> list[Batch]:
        """The batches that the trainer's ``limit_val_batches`` leaves; all, if it leaves none."""
        count = limit if isinstance(limit, int) else int(limit * len(self.validation))
        return self.validation[:count] or self.validation

    def cast(self, batch: Batch) -> Batch:
        """The batch in the run's precision."""
        return batch.double() if self.double else batch

    def training_batch(self, rank: int, epoch: int, index: int) -> Batch:
        """The batch that one process sees at one step."""
        seed = (TRAINING, self.seed, rank, epoch, index)
        return self.cast(self.scene.sample(self.batch_size, seed))

    def train_dataloader(self) -> DataLoader[Batch]:
        """One epoch's batches."""
        trainer = self.trainer
        assert trainer is not None

        def draw(index: int) -> Batch:
            epoch = trainer.current_epoch
            return self.training_batch(trainer.global_rank, epoch, self.done.get(epoch, 0) + index)

        return DataLoader(_Batches(self.steps, draw), batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        """The same problems every time, on every rank."""
        problems = _Batches(len(self.validation), self.validation.__getitem__)
        return DataLoader(problems, batch_size=None)
