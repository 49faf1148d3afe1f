"""Trained models as JSON: one file, versioned, and loaded without running any code.

Version 2 adds ``weights``: every parameter and buffer that is not a constant's value. Version 3
adds the ``module`` of a user's class, and tuples and PyTorch modules among the settings.
A training checkpoint is the same document with one more section, ``trainer``. From version 4 it
also holds the run's ``tuned`` rival, or during the search its progress, and an empty ``trainer``.
Version 4 also adds a training's ``seconds``, and the solver ``Plain`` around any other module.
"""

import hashlib
import json
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfold.core import arguments, checks
from unfold.core.forms import inheriting
from unfold.core.solver import Solver, seeded
from unfold.errors import InputError
from unfold.files import atomic
from unfold.models import classes, legacy, tensors
from unfold.models import shipped as catalogue
from unfold.models.plain import Plain, as_given, as_solver
from unfold.models.settings import decode, encode
from unfold.models.weights import load_weights

FORMAT = "unfold-model"
VERSION = 4
# A larger file is read only if it starts like a model, so a wrong path pulls in no capture.
LARGEST_BYTES = 2**26
# The settings that only a network has, and that its classical form leaves out.
NETWORKS_OWN = ("preset", "anchors", "thresholding", "tested")


def shipped() -> list[str]:
    """The names of the models that come with the package."""
    return catalogue.names()


def load(source: str | Path, **overrides: Any) -> Any:
    """A solver or other module from a shipped name, a saved model or a training checkpoint.

    It is in eval mode, and its parameters come without gradients;
    call ``requires_grad_()`` to train them further.

    Args:
        source: A name such as ``"ros"``, a file, or the folder of a training run. A name
            such as ``"ros@c6f435a"`` is the model as that release shipped it.
        **overrides: Arguments of the solver that replace the saved ones, such as ``array``.
            More ``layers`` or ``iterations`` than a network has repeat its last layer.
    """
    try:
        solver = _loaded(read(source), dict(overrides))
    except InputError as error:
        if source not in legacy.PREDECESSORS:
            raise
        earlier = legacy.PREDECESSORS[str(source)]
        try:
            solver = _loaded(read(earlier), overrides)
        except InputError:
            raise error from None
        warnings.warn(f"{source} does not take these arguments, so this is {earlier}", stacklevel=2)
    if catalogue.path_of(source):
        solver.earlier_models = catalogue.pins(str(source).partition("@")[0])
    return as_given(solver)


def seeds_of(source: str | Path) -> list[str | Path]:
    """``source``, and if it is the folder of a run with several seeds, those of the later ones."""
    found = [source]
    while (seed_folder(Path(source), len(found)) / "model.json").is_file():
        found.append(seed_folder(Path(source), len(found)))
    return found


def seed_folder(run: Path, index: int) -> Path:
    """The first of a run's seeds has the run's own folder, and each later one a folder in it."""
    return run / f"seed-{index}" if index else run


def _loaded(document: Mapping[str, Any], overrides: dict[str, Any]) -> Solver[Any, Any, Any]:
    is_network = document["learned"] and overrides.get("mode", "unfolded") == "unfolded"
    if is_network and overrides.get("iterations") is not None and "layers" not in overrides:
        steps = checks.count("iterations", overrides["iterations"], least=0)
        layers = document["settings"].get("layers", steps)
        if steps < layers:
            message = f"this network runs all its {layers} layers; use .cut({steps}) to stop sooner"
            warnings.warn(message, stacklevel=3)
        else:
            overrides["layers"] = overrides.pop("iterations")
    return build(document, **overrides).requires_grad_(False)


def save(solver: nn.Module, path: str | Path) -> None:
    """Write a solver's settings, learned values and weights, or any module, for :func:`load`."""
    write(checked(as_solver(solver)), path)


def checked(solver: Solver[Any, Any, Any]) -> dict[str, Any]:
    """The document for a solver, once it is known to load."""
    document = describe(solver)
    try:
        document["settings"] |= _edited(solver, build(document))
    except InputError as error:
        raise InputError(
            f"a saved {type(solver).__name__} would not load: {error}. Its constructor has to "
            "build the same solver from the same arguments, and pass **options on to its base"
        ) from None
    return document


def _edited(solver: Solver[Any, Any, Any], fresh: Solver[Any, Any, Any]) -> dict[str, Any]:
    """The plain arguments that have been assigned to since the constructor ran."""
    names = arguments.keywords(type(solver)) & vars(solver).keys()
    plain = {
        n: v for n, v in vars(solver).items() if n in names and isinstance(v, str | int | float)
    }
    return {name: value for name, value in plain.items() if value != getattr(fresh, name, value)}


def describe(solver: Solver[Any, Any, Any], **provenance: Any) -> dict[str, Any]:
    """The document for a solver. ``provenance`` says how it was made."""
    learned = solver.schedule.stored() if solver.unfolded else {}
    settings = {name: value for name, value in solver.settings.items() if name not in learned}
    if solver.unfolded:
        # Spelled out, so that a later change of defaults cannot change this model.
        settings |= {"layers": solver.layers, "learn": solver.schedule.sharing}
        if len(solver.presets) > 2 or "preset" in settings:
            settings["preset"] = solver.preset
    return {
        "format": FORMAT,
        "version": VERSION,
        **classes.identity(type(solver)),
        "settings": {name: encode(value, name) for name, value in settings.items()},
        "learned": learned,
        "weights": {name: tensors.pack(value) for name, value in solver.weights().items()},
        **({} if solver.training_seconds is None else {"seconds": solver.training_seconds}),
        **provenance,
    }


def build(document: Mapping[str, Any], **overrides: Any) -> Solver[Any, Any, Any]:
    """The solver a document describes."""
    document = legacy.upgraded(document)
    kind, learned = classes.solver_class(document), document["learned"]
    if kind is Plain and overrides:
        raise InputError(
            f"this model is a plain module, which loads as saved; leave out {min(overrides)}"
        )
    settings, weights = _settings(document, overrides), _weights(document)
    # A module that is given in place of a saved one keeps its own weights.
    replaced = tuple(f"{n}." for n in overrides if _is_module(document["settings"].get(n)))
    weights = {name: value for name, value in weights.items() if not name.startswith(replaced)}
    if overrides.get("mode", settings.get("mode")) != "unfolded":
        learned = {}
        if settings.get("mode") == "unfolded":
            # The classical solver has its own form, and nothing that was learned.
            weights = {}
            later = legacy.ADDED_IN_VERSION_2.get(document["solver"], ())
            own = (*NETWORKS_OWN, *later)
            settings = {key: value for key, value in settings.items() if key not in own}
    if learned and overrides.get("layers", settings["layers"]) != settings["layers"]:
        if checks.count("layers", overrides["layers"]) < settings["layers"]:
            raise InputError(
                f"this model has {settings['layers']} layers, and layers cannot change to fewer; "
                f"use .cut({overrides['layers']}), or pass history=True to see each layer's result"
            )
        settings.setdefault("trained_layers", settings["layers"])
    if "learn" in overrides:
        overrides["learn"] = settings.get("learn", {}) | dict(overrides["learn"] or {})
    construct: Any = partial(arguments.construct, kind)
    try:
        with seeded(0):
            solver = inheriting(construct, settings | learned | overrides, chosen=overrides)
    except TypeError as error:
        raise InputError(f"cannot build {kind.__name__} from these settings: {error}") from None
    sharing = document["settings"].get("learn") or {}
    load_weights(
        solver, weights, [key for key in solver.constants if sharing.get(key) == "adaptive"]
    )
    solver.training_seconds = document.get("seconds") if solver.unfolded else None
    return solver.eval()


def _settings(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    saved = document["settings"]
    try:
        # The class of a module that is replaced need not be defined.
        return {
            name: None if name in overrides and _is_module(value) else decode(value)
            for name, value in saved.items()
        }
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"the model's settings are damaged ({error}); use another file") from None


def _is_module(value: Any) -> bool:
    return isinstance(value, dict) and "torch_module" in value


def _weights(document: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    try:
        return {key: tensors.unpack(value) for key, value in document.get("weights", {}).items()}
    except (ValueError, AttributeError) as error:
        raise InputError(f"the model's weights are damaged ({error}); use another file") from None


def fingerprint(solver: Solver[Any, Any, Any]) -> str:
    """A hash that differs between models that differ."""
    return hashlib.sha256(json.dumps(describe(solver)).encode()).hexdigest()


def read(source: str | Path) -> dict[str, Any]:
    """The checked document at a path or under a shipped name."""
    path = catalogue.path_of(source) or Path(source)
    if path.is_dir():
        # A run that an earlier release did not finish has no model.json.
        models = [path / "model.json", path / "best.json"]
        path = next(filter(Path.is_file, models), models[0])
    if not path.is_file():
        raise catalogue.not_found(source)
    foreign = InputError(f"{path} is not an unfold model; expected a .json written by unfold")
    with path.open("rb") as file:
        content = file.read(100)
        if FORMAT.encode() in content or path.stat().st_size <= LARGEST_BYTES:
            content += file.read()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            raise InputError(f"{path} is cut short or damaged; use another checkpoint") from None
        raise foreign from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade unfold-radar"
        )
    for key, kind in {"version": int, "solver": str, "settings": dict, "learned": dict}.items():
        if not isinstance(document.get(key), kind):
            raise InputError(f"{path} is damaged: {key!r} is missing; use another checkpoint")
    return document


def write(document: Mapping[str, Any], path: str | Path) -> None:
    """Write a document atomically, one section to a line."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    with atomic(path, "model") as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def tuned_for(network: Solver[Any, Any, Any], *candidates: str | Path) -> Any:
    """The first of these models that exists and has the network's form and depth, or None."""
    for source in candidates:
        if catalogue.path_of(source) or Path(source).is_file():
            tuned = load(source)
            if all(
                getattr(tuned, key, None) == getattr(network, key, None)
                for key in ("__class__", "form", "layers", "variant")
            ):
                return tuned
    return None
