"""A network at another depth, with its schedule stretched or squeezed to fit."""

import copy
from typing import Any

import numpy as np

from unfold.core.solver import Solver


def stretched(values: Any, count: int) -> np.ndarray:
    """``count`` points on the straight lines through ``values``, from the first to the last."""
    return np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(values)), values)


def resampled(network: Solver[Any, Any, Any], layers: int) -> Solver[Any, Any, Any]:
    """A copy with ``layers`` layers, whose constants follow the same curves over its depth."""
    bare = copy.copy(network)
    dropped = {*network.constants, "trained_layers"}
    bare.settings = {key: value for key, value in network.settings.items() if key not in dropped}
    learned = network.schedule.learned()
    firsts = {name: values[0] for name, values in learned.items()}
    bare.settings |= firsts
    counts = bare.rebuilt(layers=layers).schedule.learned()
    for name, values in learned.items():
        if len(set(values)) > 1:
            # Constants change by factors. Only a frozen one can pass through zero.
            scale, back = (np.log, np.exp) if all(values) else (np.asarray, np.asarray)
            bare.settings[name] = back(stretched(scale(values), len(counts[name]))).tolist()
    return bare.rebuilt(network.weights(), layers=layers)
