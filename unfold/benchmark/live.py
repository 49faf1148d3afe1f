"""One frame at a time, as a receiver delivers them: the default direction finder beside MUSIC."""

import io
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from unfold import baselines, scenes
from unfold.benchmark.measuring import Meter
from unfold.core.batching import concatenate, map_tensors
from unfold.evaluation.metrics import doa_metrics
from unfold.evaluation.trials import timed
from unfold.models.checkpoints import load
from unfold.physics.arrays import ULA
from unfold.scenes.base import TEST, Batch
from unfold.tasks.doa import doa
from unfold.tasks.live import stream

SENSORS, SOURCES = 8, 2
# How many frames of each number of snapshots are solved.
FRAMES = {64: 100, 65536: 10}
# A stream repeats its frames this often, so that making the plan counts for little.
ROUNDS = 5


def live(meter: Meter, methods: list[str]) -> Iterator[dict[str, Any]]:
    """The median and the longest time of a frame, and the error. Only MUSIC is told the count."""
    if "ros" not in methods:
        return
    array = ULA(SENSORS)
    solvers = {
        "MUSIC": baselines.MUSIC(array, SOURCES).to(meter.device),
        "network": load("ros", array=array).to(meter.device),
        "default": load("ros", array=array, refine=True).to(meter.device),
    }
    for snapshots, count in FRAMES.items():
        for threshold in ("gaussian", "zero"):
            scene = scenes.OneBitScene(
                sensors=SENSORS,
                snapshots=snapshots,
                sources=SOURCES,
                separation=20,
                coherent=0,
                snr=10,
                threshold=threshold,
            )
            batch = scene.sample(count, (TEST, 0)).to(meter.device)
            runs = _in_turn(meter, solvers, batch)
            reference = statistics.median(seconds for _, seconds in runs["MUSIC"])
            for name, frames in runs.items():
                results, seconds = zip(*frames, strict=True)
                scores = doa_metrics(concatenate(results), batch)
                yield {
                    "snapshots": snapshots,
                    "threshold": threshold,
                    "solver": name,
                    "median_ms": 1e3 * statistics.median(seconds),
                    "longest_ms": 1e3 * max(seconds),
                    "over_music": statistics.median(seconds) / reference,
                    **{key: scores[key].value() for key in ("angle_rmse_deg", "count_right_pct")},
                }
            if snapshots == min(FRAMES) and threshold == "zero":
                yield _streamed(meter, batch, reference)


def _streamed(meter: Meter, batch: Batch, reference: float) -> dict[str, Any]:
    """The default, if all frames are waiting. It includes reading them and making each answer."""
    y = batch.inputs["y"].cpu()
    bits = np.packbits(torch.view_as_real(y).numpy() > 0).tobytes()
    answers = stream(doa, io.BytesIO(bits * ROUNDS), packed=y.shape[1:], device=meter.device)
    found, seconds = timed(partial(list, answers), meter.device)
    results = [map_tensors(lambda value: value[None], each.result) for each in found[: len(y)]]
    scores = doa_metrics(concatenate(results), batch.to(torch.device("cpu")))
    return {
        "snapshots": y.shape[2],
        "threshold": "zero",
        "solver": "stream",
        "median_ms": 1e3 * seconds / len(found),
        "over_music": seconds / len(found) / reference,
        **{key: scores[key].value() for key in ("angle_rmse_deg", "count_right_pct")},
    }


@torch.no_grad()
def _in_turn(meter: Meter, solvers: dict[str, Any], batch: Batch) -> dict[str, list[Any]]:
    """Each solver's result and seconds for each frame. Taking turns evens out a busy machine."""
    runs: dict[str, list[Any]] = {name: [] for name in solvers}
    for at in range(len(batch.inputs["y"])):
        frame = {key: value[[at]] for key, value in batch.inputs.items()}
        for name, solver in solvers.items():
            # A first run builds the tables, or refills the caches that the last solver emptied.
            if not at or name == "MUSIC":
                timed(partial(solver, **frame), meter.device)
            runs[name].append(timed(partial(solver, **frame), meter.device))
    return runs
