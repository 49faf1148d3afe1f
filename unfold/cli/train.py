"""``unfold train``: fit a solver's constants and compare it with the hand-tuned solver."""

import logging
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from omegaconf import DictConfig, OmegaConf

from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.evaluation.models import from_config, make
from unfold.evaluation.trials import AnySolver
from unfold.io import checkpoints
from unfold.io.trainer_state import JsonCheckpoints, resumable
from unfold.training.comparison import Comparison
from unfold.training.data import SceneData
from unfold.training.module import DivergedError, Unfolding

# What decides the result of a run. It is saved with the model and cannot change on resuming.
DEFINING = ("seed", "solver", "scene", "loss", "training", "start")


class _Checkpoint(ModelCheckpoint):
    FILE_EXTENSION = ".json"


def train(cfg: DictConfig, overrides: Sequence[str] = ()) -> Path:
    """Run the training that ``cfg`` describes, and return its folder."""
    _quieten()
    folder, settings = Path(cfg.output), cfg.training
    config = {key: _plain(cfg, key) for key in DEFINING}
    _check_folder(folder, cfg.resume, config)
    data = SceneData(
        make(cfg.scene), cfg.seed, settings.batch_size, settings.steps, settings.validation
    )
    solver = _solver(cfg, data.validation[0].setup)
    module = Unfolding(solver, make(cfg.loss), make(cfg.metrics), settings.learning_rate)
    command = shlex.join(["python", "scripts/train.py", *overrides])

    def describe(model: AnySolver = solver) -> dict[str, Any]:
        return checkpoints.describe(model, command=command, seed=cfg.seed, config=config)

    comparison = Comparison(folder, data.validation)
    keep: dict[str, Any] = {
        "dirpath": folder,
        "enable_version_counter": False,
        "save_on_train_epoch_end": True,
    }
    callbacks = [comparison, _Checkpoint(filename="best", monitor="error", **keep)]
    callbacks += [_Checkpoint(filename="last", **keep)]
    trainer = make(cfg.trainer, _partial_=True)(
        max_epochs=settings.epochs,
        callbacks=callbacks + [TQDMProgressBar()] * cfg.trainer.get("enable_progress_bar", True),
        plugins=[JsonCheckpoints(describe)],
        num_sanity_val_steps=-1,
        use_distributed_sampler=False,
        enable_model_summary=False,
        logger=False,
    )
    try:
        trainer.fit(module, data, ckpt_path=cfg.resume)
        if trainer.is_global_zero:
            # A checkpoint copied elsewhere has no best.json beside it until it improves.
            found = (folder / "best.json").exists()
            best = checkpoints.load(folder / "best.json") if found else solver
            checkpoints.write(describe(best), folder / "model.json")
            shown = {"solver": cfg.name, "layers": best.layers, "seed": cfg.seed, **settings}
            rows = comparison.finish(module, best, shown, trainer.global_step)
            print(f"\nOn {settings.validation} validation problems:\n\n{tables.markdown(rows)}\n")
            print(f"Model:  {folder / 'model.json'}\nPlot:   {folder / 'comparison.png'}")
            print(f"Charts: tensorboard --logdir {shlex.quote(str(folder))}")
    except DivergedError as error:
        kept = folder / "last-good.json"
        if trainer.is_global_zero:
            checkpoints.write(describe(), kept)
        raise InputError(
            f"{error}. The last good model is {kept}; try a lower training.learning_rate"
        ) from None
    finally:
        comparison.board.close()
    return folder


def with_saved_overrides(overrides: list[str]) -> list[str]:
    """For ``resume=PATH``, put the original command's overrides in front of the new ones."""
    given = {_key(override): override.partition("=")[2] for override in overrides}
    if given.get("resume") in (None, "null"):
        return overrides
    path = Path(given["resume"].strip("'\""))
    saved = [*shlex.split(resumable(path)["command"])[2:], f"output='{path.parent}'"]
    merged = {_key(override): override for override in saved if _key(override) not in given}
    # Beside another override, since Hydra takes none on both sides of a flag.
    at = [*map(_key, overrides)].index("resume")
    return [*overrides[:at], *merged.values(), *overrides[at:]]


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _plain(cfg: DictConfig, key: str) -> Any:
    value = cfg[key]
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _check_folder(folder: Path, resume: str | None, config: dict[str, Any]) -> None:
    if resume:
        saved = resumable(resume)["config"]
        if changed := [key for key in DEFINING if saved.get(key) != config[key]]:
            raise InputError(
                f"{', '.join(changed)} cannot change on resuming; "
                f"to train on with new settings, use start={resume}"
            )
    elif (folder / "last.json").exists():
        raise InputError(
            f"{folder} already holds a run; pass resume={folder / 'last.json'} or another output"
        )


def _solver(cfg: DictConfig, setup: dict[str, Any]) -> AnySolver:
    """The network at its starting values, or at those of the model ``cfg.start``."""
    values: dict[str, Any] = {}
    if cfg.start:
        start = checkpoints.read(cfg.start)
        values = {"layers": start["settings"].get("layers"), **start["learned"]}
        if start["solver"] != cfg.solver["_target_"].rpartition(".")[2]:
            raise InputError(f"start={cfg.start} is a {start['solver']}; choose that solver=")
    solver = from_config(cfg.solver, setup, mode="unfolded", **values)
    if not any(parameter.requires_grad for parameter in solver.parameters()):
        raise InputError("every constant is frozen, so there is nothing to train")
    return solver


def _quieten() -> None:
    """Drop Lightning's advice, which is about large models and stored datasets."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for advice in (
        "does not have many workers",
        "exists and is not empty",
        "sync_dist",
        "LeafSpec",
    ):
        warnings.filterwarnings("ignore", f".*{advice}.*")
