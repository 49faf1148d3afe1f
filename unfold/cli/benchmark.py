"""``unfold benchmark``."""

import platform
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig
from tqdm import tqdm

from unfold.benchmark import compiling, growth, large, live, rivals
from unfold.benchmark.measuring import Meter
from unfold.cli import settings
from unfold.core import checks
from unfold.evaluation import tables

SECTIONS = {
    "rivals": lambda meter, methods: rivals.rivals(
        meter, [m for m in rivals.CASES if m in methods]
    ),
    "live": live.live,
    "large": large.large,
    "kernels": growth.kernels,
    "scale": growth.scale,
    "tiles": growth.tiles,
    "frames": growth.frames,
    "codes": growth.codes,
    "steps": growth.steps,
    "compile": compiling.gains,
}


def benchmark(cfg: DictConfig, overrides: Sequence[str] = ()) -> None:
    """Print each section as a table and save it as CSV."""
    settings.check("benchmark", cfg, overrides)
    meter = Meter(checks.device(cfg.device), checks.positive("budget", cfg.budget))
    sections = [checks.choice("sections", name, list(SECTIONS)) for name in cfg.sections]
    known = sorted({*rivals.CASES, *growth.VARIANTS, "slim-fast"})
    methods = [checks.choice("methods", name, known) for name in cfg.methods]
    print(
        f"{platform.machine()}, {torch.get_num_threads()} threads, device {meter.device}, "
        f"torch {torch.__version__}, NumPy {np.__version__}"
    )
    for name in sections:
        rows = list(tqdm(SECTIONS[name](meter, methods), desc=name, unit="row", disable=None))
        if rows:
            tables.write_csv(rows, Path(cfg.output) / f"{name}.csv")
            print(f"\n{name}\n\n{tables.markdown(rows)}")
