"""``unfold train``: build the objects that the config names, and call :func:`unfold.train`."""

import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from unfold.cli import recording, settings
from unfold.cli.building import from_config, make, scene_of, solver_class
from unfold.cli.messages import note
from unfold.cli.overrides import given_under
from unfold.core import checks
from unfold.core.forms import Preset
from unfold.core.solver import Solver, seeded
from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.evaluation.trials import AnySolver, batches
from unfold.io.labelled import RangeLog
from unfold.models import checkpoints, classes
from unfold.models.depth import resampled
from unfold.models.plain import as_solver, depth_of
from unfold.scenes.base import VALIDATION, Batch, Scene
from unfold.solvers.cfn_ao.solver import CFNAO
from unfold.training import run as training
from unfold.training.depths import train_depths

# Beside `start=`, these come from the model unless the command line sets them.
STRUCTURE = ("layers", "preset", "learn")


def train(cfg: DictConfig, overrides: Sequence[str] = ()) -> Path:
    """Run the training that ``cfg`` describes, print its table and return its folder."""
    settings.check("train", cfg, overrides)
    checks.count("seeds", cfg.seeds)
    if "max_epochs" in cfg.trainer and "epochs" in given_under("training", overrides):
        raise InputError("trainer.max_epochs and training.epochs say the same; keep one")
    if "lr" in cfg.optimizer:
        raise InputError("set the rate with training.learning_rate, not optimizer.lr")
    if cfg.depths is not None and (cfg.resume or "layers" in given_under("solver", overrides)):
        raise InputError(
            "depths sets the layers, and carries on the runs in its output; "
            "leave out solver.layers and resume"
        )
    if cfg.resume:
        overrides = recording.restore(cfg, overrides)
    scene = scene_of(cfg.scene)
    build = partial(_network, cfg, scene, _first_batch(cfg, scene), overrides)
    with seeded(cfg.seed):
        network = build()
    if "${now:" in str(OmegaConf.to_container(cfg)["output"]):  # type: ignore[index, call-overload]
        announced = str(cfg.output)
        cfg.output = str(training.own_folder(Path(announced)))
        if Path(cfg.output) != Path(announced):
            note(f"another run has that folder, so this one is in {cfg.output}")
    scheduler = settings.plain(cfg.get("scheduler")) or {}
    interval = scheduler.pop("interval", "step")
    options = dict(
        loss=make(cfg.loss),
        metrics=make(cfg.metrics),
        **settings.plain(cfg.training),
        seed=cfg.seed,
        seeds=cfg.seeds,
        output=str(cfg.output),
        optimizer=make(cfg.optimizer, _partial_=True),
        scheduler=make(scheduler, _partial_=True) if scheduler else None,
        scheduler_interval=interval,
        trainer=_trainer(cfg),
        classical=settings.plain(cfg.classical),
        tuned=cfg.tuned,
        search=cfg.search,
        tuning=settings.plain(cfg.tuning),
        caller=recording.Command(cfg, overrides, depth_of(as_solver(network))),
    )
    if cfg.depths is not None:
        outcome = train_depths(network, scene, depths=settings.plain(cfg.depths), **options)
        print(f"\n{outcome.table()}\n\nPlot:   {Path(cfg.output, 'depths', 'comparison.png')}")
        return Path(cfg.output)
    run = training.train(build if cfg.seeds > 1 else network, scene, resume=cfg.resume, **options)
    if run.rows:
        print(f"\nOn {cfg.training.validation} validation problems:\n\n{run.table()}\n")
        print(f"{run.verdict}\n")
        if run.outside:
            heading = f"Beyond the training range ({list(run.rows[0])[1]}, on fewer problems)"
            print(f"{heading}:\n\n{tables.markdown(run.outside)}\n")
        print(f"Model:  {run.folder / 'model.json'}")
        print(f"Plot:   {run.folder / 'comparison.png'}")
        print(f"Charts: tensorboard --logdir {shlex.quote(str(run.folder))}")
    return run.folder


def _first_batch(cfg: DictConfig, scene: Scene) -> Batch:
    """Of the validation problems. Its array, radar or sparsity is the network's."""
    trials, size = (
        checks.count(f"training.{key}", cfg.training[key])
        for key in ("validation", "validation_batch")
    )
    seed = checks.count("seed", cfg.seed, least=0)
    return next(batches(scene, trials, size, (VALIDATION, seed)))


def _network(cfg: DictConfig, scene: Scene, batch: Batch, overrides: Sequence[str]) -> Any:
    """The network that training starts from."""
    if not issubclass(solver_class(cfg.solver), Solver):
        return _module(cfg, batch, overrides)
    if cfg.resume and cfg.seeds == 1:
        return checkpoints.load(cfg.resume)
    network = _solver(cfg, batch.setup, overrides)
    if isinstance(scene, RangeLog) and isinstance(network, CFNAO):
        scene.calibrate(network)
    return network


def _module(cfg: DictConfig, batch: Batch, overrides: Sequence[str]) -> Any:
    """A plain module. Its constructor may also name an input, such as the scene's one matrix."""
    if not cfg.start:
        return from_config(settings.plain(cfg.solver), batch.setup | batch.inputs)
    kind = solver_class(cfg.solver)
    start = None if cfg.start in ("classical", "printed") else checkpoints.load(cfg.start)
    if not isinstance(start, kind) or given_under("solver", overrides) - {"_target_"}:
        raise InputError(f"start must be a saved {kind.__name__}, whose solver.* cannot change")
    return start


def _solver(cfg: DictConfig, setup: dict[str, Any], overrides: Sequence[str]) -> AnySolver:
    given, config = given_under("solver", overrides), settings.plain(cfg.solver)
    if config.pop("mode", "unfolded") != "unfolded":
        raise InputError(
            "only an unfolded solver is trained; for the paper's form use start=classical"
        )
    own = {k: v for k, v in config.items() if k not in STRUCTURE or k in given}
    kind = solver_class(config)
    if not cfg.start:
        return from_config(config, setup, mode="unfolded")
    if cfg.start in ("classical", "printed"):
        layers, learn = own.pop("layers", config.get("layers")), own.pop("learn", None)
        if "preset" in own:
            raise InputError(f"start={cfg.start} chooses the form; leave out solver.preset")
        if cfg.start == "printed":
            classical = from_config(own, setup, literal=True)
        else:
            # Constants that suit a thousand steps may leave a few layers nothing to learn from.
            few_steps = getattr(kind, "presets", {}).get("paper", Preset()).values
            classical = from_config({**few_steps, **own}, setup)
        return classical.unroll(layers or classical.layers, learn)
    start = checkpoints.read(cfg.start)
    if start["solver"] not in [base.__name__ for base in kind.__mro__]:
        raise InputError(f"start={cfg.start} is a {start['solver']}; choose that solver=")
    del own["_target_"]
    if start["version"] > 1:  # A new model gets today's read-out, which has no weights to fit.
        start["version"] = checkpoints.VERSION
    site = {"anchors": setup["anchors"]} if "anchors" in setup else {}
    layers = own.pop("layers", None) if start["learned"] else None
    # A list of values by layer is meant for the new depth.
    by_layer = {k: own.pop(k) for k in start["learned"] if isinstance(own.get(k), list)}
    network = checkpoints.build(
        start | classes.identity(kind), **site | make(own) | {"mode": "unfolded"}
    )
    if layers not in (None, network.layers):
        network = resampled(network, layers)
    return network.rebuilt(network.weights(), **by_layer) if by_layer else network


def _trainer(cfg: DictConfig) -> partial[Any]:
    """The trainer's class and arguments, with the groups ``callbacks`` and ``logger`` added."""
    options = settings.plain(cfg.trainer)
    objects = {key: _listed(options.pop(key, None)) for key in ("callbacks", "logger", "plugins")}
    for group in ("callbacks", "logger"):
        objects[group] += _listed(settings.plain(cfg.get(group)))
    kind = make({"_target_": options.pop("_target_")}, _partial_=True)
    return partial(kind, **make(options), **objects)


def _listed(config: Any) -> list[Any]:
    """The objects that a config names: one, a list of them, or a dictionary of them."""
    if config is True:
        raise InputError("name a logger, such as logger=csv; TensorBoard is always written")
    if isinstance(config, dict) and "_target_" not in config:
        config = list(config.values())
    return [make(item) for item in (config if isinstance(config, list) else [config]) if item]
