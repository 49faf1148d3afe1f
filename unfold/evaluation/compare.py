"""Monte Carlo comparison on held-out problems: one setting, or a sweep."""

import copy
import hashlib
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation import plots, tables
from unfold.evaluation.board import SCORES, Board
from unfold.evaluation.models import from_config, make, variant
from unfold.evaluation.scores import Scores, merge
from unfold.evaluation.trials import AnySolver, batches, evaluate
from unfold.files import atomic
from unfold.scenes.base import TEST, Batch

Row = dict[str, Any]


def compare(cfg: DictConfig, trained: AnySolver, load: Callable[[str], AnySolver]) -> list[Row]:
    """Score every model of ``cfg`` and write the table, the plot and the TensorBoard runs.

    Finished rows are kept in ``progress.json``, so the same command resumes after an interruption.
    ``load`` opens the model of a row that names its own ``checkpoint``.
    """
    folder, sweep = Path(cfg.output), cfg.get("sweep")
    if (folder / "last.json").exists():
        raise InputError(
            f"{folder} holds a training run, whose charts would be lost; choose another output"
        )
    progress = _Progress(folder / "progress.json", cfg, trained)
    values = list(sweep["values"]) if sweep else [None]
    names = [name for name, model in cfg.models.items() if model is not None]
    if all("bound" in name for name in names):
        raise InputError("models has no solver left to compare; keep at least one row")
    rows = []
    for value, name in tqdm([(v, n) for v in values for n in names], desc="compare", disable=None):
        point = _at(cfg, value)
        if point.models[name] is None:
            continue
        label = {"value": value.label if isinstance(value, DictConfig) else value} if sweep else {}
        key = json.dumps([label, name])
        if key not in progress.rows:
            own = point.models[name].get("checkpoint")
            progress.add(
                key, label | _row(point, name, load(own).to(trained.device) if own else trained)
            )
        rows.append(progress.rows[key])

    for old in folder.glob("*/events.out.tfevents.*"):
        old.unlink()
    board = Board(folder)
    tables.write_csv(rows, folder / "results.csv")
    if sweep:
        _report_sweep(board, sweep, rows)
    else:
        for row in rows:
            board.scores(row["model"], brief(row), 0)
        problems = list(_problems(cfg, min(cfg.trials, cfg.batch_size, 16)))
        models = {name: _model(cfg, name, trained, problems[0]) for name in names if name in _DRAWN}
        compared = [brief(row) for row in rows if "bound" not in row["model"]]
        settings = {"solver": cfg.name, "trials": cfg.trials, "seed": cfg.seed}
        board.report(trained, models, compared, problems, make(cfg.metrics), settings)
    board.close()
    progress.path.unlink()
    return rows


_DRAWN = ("unfolded", "classical", "classical-cut")


def brief(row: Row) -> Row:
    """A row without its confidence intervals."""
    return {key: value for key, value in row.items() if not key.endswith(("_low", "_high"))}


def _at(cfg: DictConfig, value: Any) -> DictConfig:
    """The config at one point of the sweep. A point is a value for ``key``, or has ``set``."""
    if not cfg.get("sweep"):
        return cfg
    point = copy.deepcopy(cfg)
    changes = value["set"] if isinstance(value, DictConfig) else {cfg.sweep.key: value}
    for key, change in changes.items():
        OmegaConf.update(point, str(key), change, force_add=True)
    return point


def _problems(cfg: DictConfig, trials: int) -> Iterable[Batch]:
    size = checks.count("batch_size", cfg.batch_size)
    return batches(make(cfg.scene), checks.count("trials", trials), size, (TEST, cfg.seed))


def _model(cfg: DictConfig, name: str, trained: AnySolver, batch: Batch) -> AnySolver:
    spec = {
        key: value for key, value in cfg.models[name].items() if key not in ("trials", "checkpoint")
    }
    if "_target_" in spec:
        return from_config(spec, batch.setup).to(trained.device)
    if "kind" not in spec:
        raise InputError(f"models.{name} needs a kind or a _target_")
    return variant(trained.adapted(batch.setup), **make(spec))


def _row(cfg: DictConfig, name: str, trained: AnySolver) -> Row:
    """One model on the point's problems. A model may use only the first few, to save time."""
    spec = cfg.models[name]
    trials = min(cfg.trials, spec.get("trials") or cfg.trials)
    scores: Scores
    if "bound" in name:
        scores = merge(map(make(spec), _problems(cfg, trials)))
    else:
        solver = _model(cfg, name, trained, make(cfg.scene).sample(1, (TEST, cfg.seed)))
        scores = evaluate(solver, _problems(cfg, trials), make(cfg.metrics))
    row: Row = {"model": name} | {metric: score.value() for metric, score in scores.items()}
    row["trials"] = trials
    for metric, score in scores.items():
        if metric not in ("steps", "time_ms"):
            row[f"{metric}_low"], row[f"{metric}_high"] = score.interval()
    return row


def _report_sweep(board: Board, sweep: DictConfig, rows: list[Row]) -> None:
    figure = plots.sweep(rows, sweep.label, list(sweep.metrics), sweep.get("log", False))
    plots.save(figure, board.folder / "comparison.png")
    board.figure("1 who wins/summary", figure)
    values = list(dict.fromkeys(row["value"] for row in rows))
    whole = all(isinstance(value, int) for value in values)
    section = f"{SCORES}, against {sweep.label if whole else 'the points of the sweep'}"
    for row in rows:
        step = row["value"] if whole else values.index(row["value"])
        scores = {key: value for key, value in brief(row).items() if key != "value"}
        board.scores(row["model"], scores, step, section.replace("/", " per "))


class _Progress:
    """Rows already computed for exactly this config and model."""

    def __init__(self, path: Path, cfg: DictConfig, trained: AnySolver) -> None:
        described = OmegaConf.to_yaml(cfg, resolve=True) + repr(trained.schedule.learned())
        self.path, self.run = path, hashlib.sha256(described.encode()).hexdigest()
        self.rows: dict[str, Row] = {}
        try:
            saved = json.loads(path.read_text())
            self.rows = saved["rows"] if saved["run"] == self.run else {}
        except (OSError, ValueError, KeyError):
            pass

    def add(self, key: str, row: Row) -> None:
        self.rows[key] = row
        with atomic(self.path) as temporary:
            temporary.write_text(json.dumps({"version": 1, "run": self.run, "rows": self.rows}))
