"""The rows of an experiment whose models are not shipped, and so are trained for it."""

import hashlib
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from pathlib import Path

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from unfold import resources
from unfold.cli.building import solver_class
from unfold.cli.overrides import accepted


def folder_of(overrides: Sequence[str], output: Path) -> Path:
    """The run of ``unfold train`` with these overrides, which is made or carried on if need be.

    Its name follows from its config, so the points of a sweep and later commands share it.
    """
    words = [accepted(word) for word in overrides]
    with ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            stack.enter_context(initialize_config_dir(str(resources.folder("conf")), "", "1.3"))
        cfg = compose("train", [*words, "output=."])
    solver_class(cfg.solver)  # A finished model opens only once its class is imported.
    digest = hashlib.sha256(OmegaConf.to_yaml(cfg, resolve=True).encode()).hexdigest()
    folder = output / "trained" / f"{cfg.name}-{digest[:8]}"
    if not (folder / "finished").exists():
        cfg.output = str(folder)
        cfg.resume = str(folder) if (folder / "last.json").exists() else None
        with redirect_stdout(sys.stderr):  # The comparison's table is the command's result.
            import_module("unfold.cli.train").train(cfg, words)
        (folder / "finished").touch()
    return folder
