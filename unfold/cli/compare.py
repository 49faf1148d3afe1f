"""``unfold compare``: build the objects that the config names, and call :func:`unfold.compare`."""

import copy
import shlex
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, ListConfig, OmegaConf, open_dict

from unfold.cli import settings, trained_rows
from unfold.cli.building import from_config, make, scene_of, solver_class
from unfold.cli.messages import note
from unfold.cli.overrides import given_under
from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation import compare as monte_carlo
from unfold.evaluation.models import KINDS, NoRival, ablations, runnable, variant
from unfold.evaluation.trials import AnySolver
from unfold.files import check_destination
from unfold.models import checkpoints, classes, shipped
from unfold.models.plain import Plain, as_given
from unfold.scenes.base import TEST, Batch

Networks = Callable[[str, bool], AnySolver | None]
"""Gives the model of a checkpoint, or with True its hand-tuned rival if it has one."""


def compare(cfg: DictConfig, overrides: Sequence[str] = ()) -> list[monte_carlo.Row]:
    """Run the comparison that ``cfg`` describes, print it and return its rows."""
    settings.check("compare", cfg, overrides)
    folder, arguments = Path(str(cfg.output)), arguments_of(cfg, overrides)
    names = [cfg.save] if isinstance(cfg.save, str) else cfg.save
    inputs = arguments["scene"].files_read()
    files = [check_destination(folder / name, monte_carlo.SUFFIXES, inputs) for name in names]
    shown = settings.overridden(cfg, overrides) | {"solver": cfg.name}
    note(f"scoring {', '.join(arguments['models'])} on {cfg.trials} problems, into {folder}")
    outcome = monte_carlo.compare(
        **arguments,
        budgets=settings.plain(cfg.budgets),
        output=folder,
        settings={"checkpoint": Path(cfg.checkpoint).name} | shown,
        identity=OmegaConf.to_yaml(cfg, resolve=True),
        cost=cfg.cost,
    )
    columns = settings.plain(cfg.columns)
    print(f"\n{outcome.table(columns)}\n")
    print(*outcome.findings, f"Table:  {folder / 'results.csv'}", sep="\n")
    print(f"Plot:   {folder / ('tradeoff.png' if cfg.budgets else 'comparison.png')}")
    for path in files:
        outcome.save(path, columns if path.suffix.lower() in monte_carlo.TEXTS else None)
        print(f"Saved:  {path}")
    print(f"Charts: tensorboard --logdir {shlex.quote(str(folder))}")
    return outcome.rows


def arguments_of(cfg: DictConfig, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The models, the scene and the sweep of a config, as arguments of :func:`unfold.compare`."""
    cfg = copy.deepcopy(cfg)
    if cfg.seeds != 1 and not any(row and "train" in row for row in cfg.models.values()):
        raise InputError("no row is trained here; give seeds= to train, and name that run's folder")
    kind = solver_class(cfg.solver)  # A model of the user's class opens only once that is imported.
    device, changes = checks.device(cfg.device), _solver_changes(cfg, overrides)

    @cache
    def networks(source: str, tuned: bool) -> AnySolver | None:
        is_main = source in map(str, checkpoints.seeds_of(cfg.checkpoint))
        own = changes if is_main else {}
        document = checkpoints.read(source)
        if is_main and document["solver"] == kind.__name__:
            document |= classes.identity(kind)
        model = checkpoints.build(document, **own).requires_grad_(False)
        model = _tuned(cfg, source, model, own) if tuned else model
        return model and model.to(device)

    trained = networks(cfg.checkpoint, False)
    assert trained is not None
    _require_match(cfg, trained)
    with open_dict(cfg):
        for source in map(str, cfg.checkpoints):
            cfg.models[_row_name(source, cfg.models)] = {"kind": "trained", "checkpoint": source}
        if cfg.ablate:
            if (tuned := networks(cfg.checkpoint, True)) is None:
                raise InputError(
                    "ablate needs a hand-tuned model; train with tuned=fit, or name one in tuned="
                )
            cfg.models.update(ablations(trained, tuned))
    if not (sweep := cfg.get("sweep")):
        return _point(cfg, networks)
    points = {_label(value): _point(_at(cfg, value), networks) for value in sweep["values"]}
    if not points:
        raise InputError("sweep.values is empty; give at least one value")
    plan = monte_carlo.Sweep(sweep.label, points, list(sweep.metrics), sweep.get("log", False))
    return next(iter(points.values())) | {"sweep": plan}


def _label(value: Any) -> Any:
    label = value.label if isinstance(value, DictConfig) else value
    return str(label) if isinstance(label, ListConfig) else label


def _at(cfg: DictConfig, value: Any) -> DictConfig:
    """The config at one point of the sweep. A point is a value for ``key``, or has ``set``."""
    point = copy.deepcopy(cfg)
    changes = value["set"] if isinstance(value, DictConfig) else {cfg.sweep.key: value}
    for key, change in changes.items():
        OmegaConf.update(point, str(key), change, force_add=True)
    return point


def _point(cfg: DictConfig, networks: Networks) -> dict[str, Any]:
    """The arguments at one setting."""
    scene = scene_of(cfg.scene)
    batch, models, limits = scene.sample(1, (TEST, cfg.seed)), {}, {}
    for name, spec in settings.plain(cfg.models).items():
        if spec is None:
            continue
        limit = spec.pop("trials", None)
        try:
            model = _row(cfg, name, spec, networks, batch)
        except NoRival as reason:
            note(f"the row {name} is left out: {reason}")
            continue
        if model is not None:
            models[name] = model
            if limit:
                limits[name] = limit
    sizes = {key: cfg[key] for key in ("trials", "batch_size", "seed")}
    return {
        "models": models,
        "scene": scene,
        "metrics": make(cfg.metrics),
        "limits": limits,
    } | sizes


def _row(cfg: DictConfig, name: str, spec: dict[str, Any], networks: Networks, batch: Batch) -> Any:
    """A row's bound, its own solver, or its kind of a network. Several seeds make a list.

    None if that is a hand-tuned rival, and there is none.
    """
    if spec.get("_partial_"):
        return make(spec)
    source = spec.pop("checkpoint", None) or cfg.checkpoint
    if "_target_" in spec:
        return from_config(spec, batch.setup).to(checks.device(cfg.device))
    if "train" in spec:
        words = (*spec.pop("train"), f"seeds={cfg.seeds}")
        source = str(trained_rows.folder_of(words, Path(str(cfg.output))))
        spec.setdefault("kind", "trained")
    if not (kind := spec.pop("kind", name if name in KINDS else None)):
        raise InputError(f"models.{name} needs a kind, a _target_ or a train")
    is_trained, seeds = kind in ("trained", "tuned"), []
    for seed in checkpoints.seeds_of(source) if is_trained else [source]:
        if (network := networks(str(seed), kind == "tuned")) is None:
            return None
        own = make(spec | {"kind": "trained" if is_trained else kind})
        seeds.append(runnable(variant(network.adapted(batch.setup), **own), batch))
    return seeds if len(seeds) > 1 else seeds[0]


def _solver_changes(cfg: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    """The ``solver.*`` of the command line, which replace what the checkpoint saved."""
    given = given_under("solver", overrides) - {"_target_"}
    if fixed := given & {"array", "radar", "sources", "sparsity"}:
        raise InputError(f"the scene decides solver.{min(fixed)} here; set it under scene.*")
    return make({key: settings.plain(cfg.solver[key]) for key in given & set(cfg.solver)})


def _require_match(cfg: DictConfig, trained: AnySolver) -> None:
    """One method's results must not be filed under another's name."""
    have = " ".join([getattr(trained, "variant", ""), type(as_given(trained)).__name__]).strip()
    method = cfg.solver.get("variant", getattr(trained, "variant", ""))
    wanted = " ".join([method, solver_class(cfg.solver).__name__]).strip()
    if have != wanted or not trained.unfolded:
        raise InputError(
            f"{cfg.checkpoint} is a {trained.mode} {have}, and solver={cfg.name} needs an "
            f"unfolded {wanted}; pass the solver= it was trained with"
        )


def _tuned(cfg: DictConfig, source: str, model: AnySolver, changes: dict[str, Any]) -> Any:
    """The hand-tuned rival: as named, else beside the checkpoint, else the shipped one."""
    if cfg.tuned == "fit":
        raise InputError("tuned=fit belongs to train; compare then finds the run's tuned.json")
    if isinstance(model, Plain):
        return None
    if cfg.tuned != "auto":
        return cfg.tuned and checkpoints.build(checkpoints.read(cfg.tuned), **changes)
    beside = (Path(source) if Path(source).is_dir() else Path(source).parent) / "tuned.json"
    places: list[Any] = [shipped.twin(source)] if shipped.path_of(source) else [beside]
    if not (tuned := checkpoints.tuned_for(model, *places, f"{cfg.name}-tuned")):
        note(f"{source} has no hand-tuned rival of its form and depth; train with tuned=fit")
    return tuned and checkpoints.build(checkpoints.describe(tuned), **changes).requires_grad_(False)


def _row_name(source: str, taken: Any) -> str:
    """The shortest end of a path that tells the model apart."""
    parts = [part for part in Path(source).with_suffix("").parts if part.strip("./")]
    parts = parts[:-1] if parts[-1] == "model" and len(parts) > 1 else parts
    names = ["-".join(parts[-count:]).replace(".", "_") for count in range(1, len(parts) + 1)]
    return next((name for name in names if name not in taken), f"{names[-1]}-{len(taken)}")
