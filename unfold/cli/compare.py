"""``unfold compare``: classical and unfolded on problems that training never saw."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation import compare as monte_carlo
from unfold.evaluation import tables
from unfold.evaluation.models import solver_class
from unfold.io import checkpoints


def compare(cfg: DictConfig, overrides: Sequence[str] = ()) -> list[monte_carlo.Row]:
    """Run the comparison that ``cfg`` describes, print it and return its rows."""
    expected = solver_class(cfg.solver)
    trained = checkpoints.load(cfg.checkpoint)
    if type(trained) is not expected or not trained.unfolded:
        raise InputError(
            f"{cfg.checkpoint} is a {trained.mode} {type(trained).__name__}, and solver={cfg.name} "
            f"needs an unfolded {expected.__name__}; pass the solver= it was trained with"
        )
    rows = monte_carlo.compare(cfg, trained.to(checks.device(cfg.device)), checkpoints.load)
    folder = Path(cfg.output)
    print(f"\n{tables.markdown([monte_carlo.brief(row) for row in rows])}\n")
    print(f"Table:  {folder / 'results.csv'}\nPlot:   {folder / 'comparison.png'}")
    print(f"Charts: tensorboard --logdir {shlex.quote(str(folder))}")
    return rows
