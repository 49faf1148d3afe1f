"""The command and config that a run records, and turning them back into overrides."""

import copy
import os
import shlex
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict

from unfold.cli import settings
from unfold.cli.overrides import accepted, key_of, quote, value_of
from unfold.errors import InputError
from unfold.models import shipped
from unfold.training.caller import Caller
from unfold.training.resuming import checkpoint_of, resumable

# What decides the result of a run. It is saved with the model and cannot change on resuming.
DEFINING = ("seed", "solver", "scene", "loss", "training", "start", "optimizer", "scheduler")
# Stands for the run's folder in a saved path.
RUN = "<run>"


class Command(Caller):
    """``unfold train``, as the caller of a run."""

    def __init__(self, cfg: DictConfig, overrides: Sequence[str], layers: int | None) -> None:
        budget = {
            f"training.{k}": v for k, v in cfg.training.items() if v and k != "learning_rates"
        }
        shown = {"solver.layers": layers, "seed": cfg.seed} | budget
        config = {key: settings.plain(cfg.get(key)) for key in DEFINING}
        super().__init__(cfg.name, shown | settings.overridden(cfg, overrides), config)
        self.overrides = [word for word in overrides if key_of(word) not in ("output", "resume")]

    def provenance(self, folder: Path | None) -> dict[str, Any]:
        """Absolute paths are taken from the run's ``folder``, or without one cut to their name."""

        def portable(text: str) -> str:
            if not os.path.isabs(text):
                return text
            try:
                return f"{RUN}/{os.path.relpath(text, folder)}" if folder else Path(text).name
            except ValueError:  # No relative path leads to another drive.
                return text

        words = [_with_text(word, portable) for word in self.overrides]
        return {
            "command": shlex.join(["python", "scripts/train.py", *words]),
            "seed": self.record["seed"],
            "config": _texts(self.record, portable),
        }

    def at_depth(self, layers: int) -> "Command":
        """The command that trains this one depth."""
        other = copy.copy(self)
        other.settings = {**self.settings, "solver.layers": layers}
        other.record = {**self.record, "solver": self.record["solver"] | {"layers": layers}}
        kept = [word for word in self.overrides if key_of(word) != "depths"]
        other.overrides = [*kept, f"solver.layers={layers}"]
        return other

    def tuned_rivals(self) -> list[str]:
        """The one that belongs to the starting model, and else to the config."""
        start = self.record["start"]
        return [shipped.twin(name) for name in (start, self.name) if shipped.path_of(name)]

    def how_to_resume(self, checkpoint: Path) -> str:
        """The command, with the user's own folder of configs."""
        words = ["unfold", "train"]
        for source in HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else ():
            if source.provider == "command-line":
                words += ["--config-dir", source.path]
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        return f"run\n{join([*words, f'resume={checkpoint}'])}"


def with_saved_overrides(overrides: list[str]) -> list[str]:
    """For ``resume=PATH``, put the original command's overrides in front of the new ones.

    Those that change a key of the run's config are left out: the config itself is restored.
    """
    keys = [key_of(override) for override in overrides]
    if "resume" not in keys or not (resume := value_of(overrides[keys.index("resume")])):
        return overrides
    path = checkpoint_of(resume)
    words = [*_saved_overrides(path, str(path.parent)), f"output={quote(str(path.parent))}"]
    merged = {
        key: word
        for word in words
        if (key := key_of(word)) not in keys and not ("." in key and key.split(".")[0] in DEFINING)
    }
    # Beside another override, since Hydra takes none on both sides of a flag.
    at = keys.index("resume")
    return [*overrides[:at], *merged.values(), *overrides[at:]]


def restore(cfg: DictConfig, overrides: Sequence[str]) -> list[str]:
    """Give ``cfg`` the resumed run's own settings, whatever the defaults have become.

    Returns the overrides that describe the whole run.
    """
    path = checkpoint_of(cfg.resume)
    run = os.path.abspath(path.parent)
    earlier = {key_of(word): word for word in _saved_overrides(path, run)}
    saved = _texts(resumable(path)["config"], lambda text: _in_run(text, run))
    saved["training"].setdefault("validation_batch", saved["training"]["batch_size"])
    saved["training"].setdefault("learning_rates", {})
    for override in overrides:
        key = key_of(override)
        section, *rest = key.split(".")
        if key == "scene.path":  # The data may have moved.
            saved["scene"]["path"] = settings.plain(cfg.scene.path)
        elif section in saved and not _says_the_same(override, earlier.get(key)):
            then, now = saved[section], settings.plain(cfg[section])
            for part in rest:
                then, now = (v.get(part) if isinstance(v, dict) else None for v in (then, now))
            if then != now:
                raise _changed(key, cfg)
    if not overrides and cfg.seed != saved["seed"]:
        raise _changed("seed", cfg)
    with open_dict(cfg):
        cfg.resume = str(path)
        for key, value in saved.items():
            cfg.pop(key, None)
            cfg[key] = value
    return list((earlier | {key_of(override): override for override in overrides}).values())


def _saved_overrides(checkpoint: Path, run: str) -> list[str]:
    """Those of the command that made a checkpoint, with its paths taken from ``run``."""
    command = resumable(checkpoint)["command"]
    if command is None:
        raise InputError(
            f"{checkpoint} was made from Python, so it names no config; "
            "call unfold.train again with resume="
        )
    words = map(accepted, shlex.split(command)[2:])
    return [_with_text(word, lambda text: _in_run(text, run)) for word in words]


def _in_run(text: str, run: str) -> str:
    if not text.startswith(RUN):
        return text
    return os.path.abspath(text.replace(RUN, run, 1))


def _says_the_same(override: str, other: str | None) -> bool:
    return other is not None and value_of(override) == value_of(other)


def _changed(key: str, cfg: DictConfig) -> InputError:
    return InputError(
        f"{key} cannot change on resuming; to train on with new settings, use start={cfg.resume}"
    )


def _with_text(override: str, change: Callable[[str], str]) -> str:
    """Apply ``change`` to an override's value, if that is a text or a list of texts."""
    value, left = value_of(override), override.partition("=")[0]
    changed = _texts(value, change)
    if changed == value:
        return override
    if isinstance(changed, str):
        return f"{left}={quote(changed)}"
    if isinstance(changed, list) and all(isinstance(item, str) for item in changed):
        return f"{left}=[{','.join(map(quote, changed))}]"
    return override


def _texts(value: Any, change: Callable[[str], str]) -> Any:
    """Apply ``change`` to every text in nested lists and dictionaries."""
    if isinstance(value, dict):
        return {key: _texts(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_texts(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
