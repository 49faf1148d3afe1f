"""Starting the commands that take Hydra overrides."""

import os
import re
import shlex
import sys
from importlib import import_module

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from unfold import resources
from unfold.cli.messages import reporting
from unfold.cli.overrides import accepted

RANKS = ("RANK", "LOCAL_RANK", "SLURM_PROCID")


def launch(command: str, overrides: list[str]) -> None:
    """Compose ``conf/<command>.yaml`` with ``overrides`` and run the command."""
    multirun = bool({"--multirun", "-m"} & set(overrides))
    if multirun:
        # Each job gets a folder of its own below the one asked for.
        overrides = [re.sub("^output=", "hydra.sweep.dir=", override) for override in overrides]
    overrides = [accepted(override, multirun) for override in overrides]
    if command == "train":
        overrides = import_module("unfold.cli.recording").with_saved_overrides(overrides)
    original, sys.argv = sys.argv, [sys.argv[0], *overrides]
    folder = str(resources.folder("conf"))

    @hydra.main(folder, command, version_base="1.3")
    def task(cfg: DictConfig) -> None:
        # Lightning starts the other ranks with this command line.
        sys.argv = original
        _run(command, cfg)

    task()


def _run(command: str, cfg: DictConfig) -> None:
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN:
        cfg.output = state.runtime.output_dir
    # As `python -m` does, so that a config can name a solver in the working directory.
    sys.path.append(os.getcwd())
    # Loading PyTorch and Lightning takes seconds, so this comes first. One process speaks for all.
    if command == "train" and not any(int(os.environ.get(name, 0)) for name in RANKS):
        print(f"Training {cfg.get('name', 'a solver')} in {cfg.output}", file=sys.stderr)
        print(f"Watch it: tensorboard --logdir {shlex.quote(str(cfg.output))}", file=sys.stderr)
    with reporting():
        getattr(import_module(f"unfold.cli.{command}"), command)(cfg, list(state.overrides.task))
