"""The relatives of a network that it is compared with."""

import copy
from typing import Any

import torch

from unfold.core import arguments, checks
from unfold.core.solver import Solver, seeded
from unfold.errors import InputError
from unfold.evaluation.trials import AnySolver, inference, run
from unfold.models.checkpoints import NETWORKS_OWN
from unfold.models.plain import Plain
from unfold.models.weights import load_weights
from unfold.scenes.base import Batch

KINDS = ("classical", "cut", "untrained", "trained")
# A classical solver can have these, but a rival that stands for the paper must not.
NOT_THE_PAPERS = ("front_end", "back_projection", "learn")


def variant(trained: AnySolver, kind: str, **overrides: Any) -> AnySolver:
    """A relative of an unfolded solver, on the same device.

    Args:
        trained: The unfolded solver.
        kind: ``classical`` has the paper's form, constants and budget. ``cut`` stops it at the
            network's depth. ``untrained`` is the network at its starting values. None of
            these three has the network's ``thresholding`` module, and the first two have no
            random weights: see :func:`without_random_weights`.
        **overrides: Arguments of the solver.
    """
    if isinstance(trained, Plain):
        if checks.choice("kind", kind, KINDS) != "trained":
            name = type(trained.module).__name__
            raise NoRival(f"{name} is a plain module, so it has no classical or untrained form")
        if overrides:
            raise InputError(f"a plain module runs as it was saved; leave out {min(overrides)}")
        return trained
    bare = copy.copy(trained)
    bare.settings = {k: v for k, v in trained.settings.items() if k not in trained.constants}
    if checks.choice("kind", kind, KINDS) in ("classical", "cut"):
        for name in (*NETWORKS_OWN, *NOT_THE_PAPERS):
            bare.settings.pop(name, None)
        budget = {"iterations": trained.layers} if kind == "cut" else {}
        classical = bare.rebuilt(**{"mode": "classical"} | budget | overrides)
        return without_random_weights(classical).eval()
    learn = {**(trained.settings.get("learn") or {}), **overrides.pop("learn", {})}
    overrides |= {"learn": learn} if learn else {}
    if kind == "untrained":
        bare.settings.pop("thresholding", None)
        return bare.rebuilt(**overrides).eval()
    if overrides.get("layers", trained.layers) > trained.layers:
        bare.settings["trained_layers"] = trained.trained_layers
    bare.settings |= trained.schedule.learned()
    other = bare.rebuilt(**overrides)
    load_weights(other, trained.weights(), trained.schedule.adaptive)
    other.training_seconds = trained.training_seconds
    return other.eval()


class NoRival(InputError):
    """A rival that this model does not have."""


def runnable(rival: AnySolver, batch: Batch) -> AnySolver:
    """``rival``, unless it has a weight for each layer and would take more steps than those."""
    if rival.weights() and rival.budget > rival.layers:
        try:
            with inference(rival):
                run(rival, batch.to(rival.device))
        except IndexError:
            raise NoRival(
                f"{type(rival).__name__} has weights for too few layers to take {rival.budget} "
                f"classical steps; give that rival layers={rival.budget}, or fewer iterations"
            ) from None
    return rival


class RandomWeights(NoRival):
    """A solver that has no version without random weights, and so no rival that is not trained."""


def without_random_weights(solver: AnySolver) -> AnySolver:
    """``solver``, or if it draws weights at random, the nearest of its base classes that does not.

    Left untrained, a module that a subclass adds would spoil a rival and so flatter the network.
    """
    if not solver.weights():
        return solver
    for kind in type(solver).__mro__:
        if not issubclass(kind, Solver) or kind.step is Solver.step:
            continue
        try:
            one, other = (_built_as(kind, solver, seed) for seed in (0, 1))
        except TypeError:  # The subclass gave this base arguments of its own.
            continue
        weights = other.weights()
        # The adaptive constants' network starts with no effect, and no rival has one.
        own = {n: v for n, v in one.weights().items() if not n.startswith("schedule.")}
        if all(torch.equal(value, weights[name]) for name, value in own.items()):
            return solver if kind is type(solver) else one.to(solver.device)
    raise RandomWeights(
        f"{type(solver).__name__} starts with random weights, so it has no classical or hand-tuned "
        "rival. Start them at fixed values, or build that module only if self.unfolded"
    )


def _built_as(kind: type[AnySolver], solver: AnySolver, seed: int) -> AnySolver:
    """A ``kind`` from those of the solver's arguments that it knows."""
    settings = copy.deepcopy(solver.settings)
    if kind is not type(solver):
        known = {*arguments.keywords(kind), *kind.constants, *vars(solver.form)}
        settings = {name: value for name, value in settings.items() if name in known}
        learn = settings.get("learn") or {}
        settings["learn"] = {name: how for name, how in learn.items() if name in known}
    with seeded(seed):
        return arguments.construct(kind, **settings)


def ablations(trained: AnySolver, tuned: AnySolver) -> dict[str, dict[str, Any]]:
    """For each learned constant, arguments of :func:`variant` that fix it at its tuned value."""
    values = tuned.schedule.learned()
    return {
        f"fixed-{name}": {"kind": "trained", name: values[name], "learn": {name: "frozen"}}
        for name, kind in trained.schedule.sharing.items()
        if kind != "frozen"
    }
