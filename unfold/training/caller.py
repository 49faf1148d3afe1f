"""What a run needs from whoever started it, which is Python code or the command line."""

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_only

from unfold.evaluation.trials import AnySolver
from unfold.models import checkpoints
from unfold.models.plain import Plain, as_given, depth_of
from unfold.scenes.base import Scene
from unfold.training import resuming


class Caller:
    """Records a run's settings and speaks to its user. This one is for Python code.

    Attributes:
        name: What the solver is called in charts.
        settings: The hyperparameters that TensorBoard shows.
    """

    def __init__(self, name: str, settings: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        self.name, self.settings, self.record = name, settings, record

    @staticmethod
    def in_python(
        network: AnySolver, scene: Scene, seed: int, budget: Mapping[str, Any], resume: Path | None
    ) -> "Caller":
        """For a call of ``train``. On resuming, its arguments have to be the run's own."""
        config = {"seed": seed, "training": _plain(budget), "scene": _plain(scene)}
        name = type(as_given(network)).__name__
        if isinstance(network, Plain):
            shapes = {key: list(value.shape) for key, value in network.module.state_dict().items()}
            config["module"] = {"class": name, "shapes": shapes}
        record: dict[str, Any] = {"command": None, "seed": seed, "config": config}
        if resume:
            saved, model = resuming.resumable(resume), checkpoints.describe(network)
            resuming.check_unchanged(saved["config"], config)
            # A module among the settings holds weights, which training has changed.
            own = {k: v for k, v in model["settings"].items() if "torch_module" not in str(v)}
            resuming.check_unchanged(saved, {"solver": model["solver"], "settings": own})
            record = {key: saved[key] for key in record}
        shown = {f"training.{key}": value for key, value in budget.items() if value}
        shown |= {"solver.layers": depth_of(network), "seed": seed}
        return Caller(name, shown, record)

    def provenance(self, folder: Path | None) -> Mapping[str, Any]:
        """The ``command``, ``seed`` and ``config`` of a checkpoint in ``folder``, or of a model."""
        return self.record

    def tuned_rivals(self) -> list[str]:
        """The shipped models among which to look for the hand-tuned rival."""
        return [name for name in checkpoints.shipped() if name.endswith("-tuned")]

    def at_depth(self, layers: int) -> "Caller":
        """The caller of the same run with another number of layers."""
        return Caller(self.name, {**self.settings, "solver.layers": layers}, self.record)

    def how_to_resume(self, checkpoint: Path) -> str:
        """What carries the run on."""
        return f"call train again with resume={str(checkpoint)!r}"

    def note(self, message: str) -> None:
        """Tell the user something on standard error, once for all processes."""
        if not rank_zero_only.rank:  # type: ignore[attr-defined]
            print(f"note: {message}", file=sys.stderr)


def _plain(value: Any) -> Any:
    """As JSON values. An object that is no dataclass is known only by its class."""
    if dataclasses.is_dataclass(value):
        own = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return _plain({"class": type(value).__name__} | own)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    return value if isinstance(value, str | int | float | None) else {"class": type(value).__name__}
