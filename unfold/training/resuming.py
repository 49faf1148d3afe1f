"""Carrying a run on from its checkpoint, so that it ends where an unbroken one does."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfold.errors import InputError
from unfold.models import checkpoints, shipped

FILES = ("last.json", "best.json", "model.json", "last-good.json", "tuned.json", "results.csv")
STAGES = ("ready", "started", "processed", "completed")


def checkpoint_of(path: str | Path) -> Path:
    """``path`` itself, or if it is a run's folder, the latest checkpoint in it."""
    return Path(path) / "last.json" if Path(path).is_dir() else Path(path)


def of_seed(first: Path | None, repeat: int) -> Path | None:
    """The checkpoint of one of a run's seeds, from that of its first. None if it has not begun."""
    if first is None:
        return None
    if repeat:
        own = checkpoints.seed_folder(first.parent, repeat) / "last.json"
        return own if own.exists() else None
    if resumable(first).get("repeat"):
        raise InputError(f"{first} is one of several seeds; resume the folder above its own")
    return first


def resumable(path: str | Path) -> dict[str, Any]:
    """The document of a training checkpoint."""
    if not Path(path).exists() and not shipped.path_of(str(path)):
        raise InputError(f"there is no {path}, so nothing was saved to resume; start the run again")
    document = checkpoints.read(path)
    if not {"trainer", "config", "command"} <= document.keys():
        raise InputError(
            f"{path} is a model without training state; resume from a run's last.json, "
            "or start a new run from this model"
        )
    return document


def check_folder(folder: Path, resume: Path | None) -> None:
    """Refuse a folder that holds another run's files."""
    if resume and folder.resolve() == resume.resolve().parent:
        return
    found = [name for name in FILES if (folder / name).exists()]
    if not found:
        return
    advice = "choose another output"
    if "last.json" in found and not resume:
        advice = f"pass resume={folder / 'last.json'} or {advice}"
    raise InputError(f"{folder} already holds a run ({found[0]}); {advice}")


def check_unchanged(then: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse a setting that the checkpoint has with another value."""
    saved, given = _flat(then), _flat(json.loads(json.dumps(now)))
    for key in saved:
        if key in given and saved[key] != given[key]:
            raise InputError(
                f"{key} cannot change on resuming: it was {saved[key]!r} and is {given[key]!r}; "
                "to train on with new settings, start a new run from unfold.load(...)"
            )


def realign(checkpoint: dict[str, Any], accumulate: int) -> tuple[int, int]:
    """Rewrite Lightning's counters so that the run goes on with its next batch.

    Left alone, Lightning skips the rest of an epoch that was cut short, and with ``max_steps``
    it miscounts after a whole one. Batches whose gradients were still being accumulated run again.
    A time limit holds for each sitting, so the time already spent is forgotten.

    Returns:
        The epoch to go on with, and how many of its batches are done.
    """
    loop = checkpoint["loops"]["fit_loop"]
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    epoch = checkpoint["epoch"]
    done, total = batches["current"]["processed"], batches["total"]["processed"]
    if batches["is_last_batch"]:
        epoch, done = epoch + 1, 0
    unused = done % accumulate
    done, total = done - unused, total - unused
    batches.update(
        current=dict.fromkeys(STAGES, done), total=dict.fromkeys(STAGES, total), is_last_batch=False
    )
    # An epoch that is ready and not started is the one that Lightning takes up in the middle.
    begun = dict.fromkeys(STAGES, epoch) | {"ready": epoch + 1 if done else epoch}
    epochs.update(current=begun, total=dict(begun))
    checkpoint["callbacks"].pop("Timer", None)
    return epoch, done


def _flat(value: Any, path: str = "") -> dict[str, Any]:
    """Nested dictionaries, and lists of them, under dotted keys."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {path: value}
    parts = (_flat(item, f"{path}.{key}".lstrip(".")) for key, item in value.items())
    return {key: item for part in parts for key, item in part.items()}
