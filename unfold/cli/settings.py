"""Making sure that every Hydra setting takes effect or is refused."""

import difflib
from collections.abc import Collection, Sequence
from typing import Any

from omegaconf import DictConfig, OmegaConf

from unfold.cli.overrides import key_of, value_of
from unfold.errors import InputError

SHARED = ("name", "seed", "seeds", "output", "solver", "scene", "metrics", "tuned")
KEYS = {
    "train": (
        *SHARED,
        "resume",
        "start",
        "classical",
        "loss",
        "training",
        "search",
        "depths",
        "tuning",
        "trainer",
        "optimizer",
        "scheduler",
        "callbacks",
        "logger",
    ),
    "compare": (
        *SHARED,
        "checkpoint",
        "checkpoints",
        "trials",
        "batch_size",
        "budgets",
        "ablate",
        "cost",
        "columns",
        "save",
        "device",
        "models",
        "title",
        "sweep",
    ),
    "benchmark": ("device", "sections", "methods", "budget", "output"),
}
SECTIONS = {
    "training": (
        "epochs",
        "steps",
        "batch_size",
        "learning_rate",
        "learning_rates",
        "validation",
        "validation_batch",
        "problems",
    ),
    "tuning": ("steps", "rounds", "problems", "cautious"),
    "sweep": ("key", "values", "label", "metrics", "log"),
}
# A solver's config serves both commands, so each finds the other's sections in it.
OTHERS = {
    "train": ("models",),
    "compare": ("loss", "training", "tuning", "classical"),
    "benchmark": (),
}


def plain(value: Any) -> Any:
    """A config as Python containers."""
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def overridden(cfg: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    """Each key that the command line sets, with its value; for a group, the option's name."""
    values = {}
    for override in overrides:
        key, value = key_of(override), value_of(override)
        if isinstance(value, str) and "${" in value:
            value = plain(OmegaConf.select(cfg, key))
        if key not in ("output", "resume"):
            values[key] = value
    return values


def check(command: str, cfg: DictConfig, overrides: Sequence[str]) -> None:
    """Refuse the keys that ``command`` would not read."""
    text = OmegaConf.to_yaml(cfg)
    for key in map(str, cfg):
        # A key of the user's own takes effect if another one refers to it.
        if "${" + key not in text and key not in OTHERS[command]:
            _require(key, KEYS[command], "")
    for section in SECTIONS.keys() & set(cfg):
        for key in cfg[section] or ():
            _require(key, SECTIONS[section], f"{section}.")
    for override in overrides:
        if key_of(override).split(".")[0] in OTHERS[command]:
            raise InputError(f"{key_of(override)} has no effect on {command}; leave it out")


def _require(key: str, known: Collection[str], section: str) -> None:
    if key not in known:
        close = difflib.get_close_matches(key, known, 1)
        hint = f"did you mean {section}{close[0]}?" if close else f"choose from {', '.join(known)}"
        raise InputError(f"unknown setting {section}{key}; {hint}")
