"""Scores on scenes that are harder than any in training, where overfitting shows."""

from collections.abc import Callable, Mapping
from typing import Any

from unfold.errors import InputError
from unfold.evaluation.scores import headline
from unfold.evaluation.trials import AnySolver, Metrics, batches, evaluate
from unfold.scenes.base import TEST, Mixture, Scene, bounds

# For an argument that a scene may have: a value beyond its lowest and highest in training.
BEYOND: dict[str, Callable[[float, float], float]] = {
    "sources": lambda low, high: high + 2,
    "targets": lambda low, high: 2 * high,
    "sparsity": lambda low, high: 2 * high,
    "flips": lambda low, high: round(high + 0.05, 3),
    "snr": lambda low, high: low - 4,
    "extent": lambda low, high: 2 * high,
    "reach": lambda low, high: 2 * high,
    "sigma": lambda low, high: 3 * high,
}
MOST_SCENES = 3
# Fewer problems than this show nothing.
FEWEST_PROBLEMS = 8


def scenes_beyond(scene: Scene) -> dict[str, Scene]:
    """By name, the scene or a mixture's first, with one argument past the range of all parts."""
    parts = _parts(scene)
    found = {}
    for name, beyond in BEYOND.items():
        if name not in parts[0].arguments() or getattr(parts[0], name, None) is None:
            continue
        try:
            spans = [getattr(part, name, None) for part in parts]
            ends = [end for span in spans if span is not None for end in bounds(span)]
            value = beyond(min(ends), max(ends))
            changed = parts[0].changed(**{name: value})
            changed.sample(1)
        except (InputError, TypeError):  # It is no number here, or the scene has no room for it.
            continue
        found[f"{name}={value:g}"] = changed
    return dict(list(found.items())[:MOST_SCENES])


def rows(
    models: Mapping[str, AnySolver], scene: Scene, metrics: Metrics, trials: int, seed: int
) -> list[dict[str, Any]]:
    """For each scene beyond ``scene``, every model's headline error on ``trials`` problems."""
    if trials < FEWEST_PROBLEMS:
        return []
    table = []
    for name, harder in scenes_beyond(scene).items():
        try:
            problems = list(batches(harder, trials, 32, (TEST, seed)))
            scores = {k: evaluate(v, problems, metrics, timing=False) for k, v in models.items()}
        except (
            ValueError,
            RuntimeError,
            IndexError,
        ):  # A model that is built for one size cannot leave it.
            continue
        table.append({"scene": name} | {k: headline(each).value() for k, each in scores.items()})
    return table


def _parts(scene: Scene) -> list[Scene]:
    if not isinstance(scene, Mixture):
        return [scene]
    return [part for each in scene.scenes for part in _parts(each)]
