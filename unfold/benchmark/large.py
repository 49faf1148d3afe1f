"""The default direction finder on many sensors and many sources, beside a greedy beamformer."""

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from unfold import scenes
from unfold.benchmark.measuring import Meter
from unfold.models.checkpoints import load
from unfold.scenes.base import TEST
from unfold.solvers.directions.search import greedy

# A source is found within this many beamwidths.
WITHIN = 0.3


def large(meter: Meter, methods: list[str]) -> Iterator[dict[str, Any]]:
    """One frame each. The beamformer is told the count, and takes out each peak as CLEAN does."""
    if "ros" not in methods:
        return
    antennas = np.random.default_rng(0).uniform(-4, 4, (24, 2))
    line = partial(scenes.OneBitScene, sources=2, snr=0)
    cases = {f"{sensors} sensors": line(sensors=sensors) for sensors in (60, 600, 1024)}
    cases["12 sources, 24 antennas"] = scenes.PlanarScene(
        positions=antennas, sources=12, snapshots=2048, snr=0, coherent=0, threshold="zero"
    )
    for name, scene in cases.items():
        batch = scene.sample(1, (TEST, 0)).to(meter.device)
        solver = load("ros", array=batch.setup["array"], refine=True).to(meter.device)
        grid = solver.directions
        truth = grid.sines_of(SimpleNamespace(**batch.truth))
        peer = meter(partial(greedy, grid, batch.inputs["y"], truth.shape[1]))
        ours = meter(partial(solver, **batch.inputs))
        yield {
            "scene": name,
            "seconds": ours.seconds,
            "found": _found(truth, grid.sines_of(ours.value), grid.array.beamwidth),
            "listed": int(ours.value.count),
            "beamformer_seconds": peer.seconds,
            "beamformer_found": _found(truth, peer.value, grid.array.beamwidth),
        }


def _found(truth: torch.Tensor, sines: torch.Tensor, beamwidth: float) -> int:
    return int(((truth[..., None] - sines[:, None]).abs() < WITHIN * beamwidth).any(2).sum())
