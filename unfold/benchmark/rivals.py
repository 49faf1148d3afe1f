"""Each method beside its dense transcription and its peers, on the paper's scene."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from unfold import baselines, scenes
from unfold.benchmark import peers
from unfold.benchmark.measuring import Meter
from unfold.core.batching import select
from unfold.evaluation import metrics
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.models import variant
from unfold.evaluation.trials import AnySolver, Metrics, run
from unfold.models.checkpoints import load
from unfold.scenes.base import TEST, Batch

Row = dict[str, Any]
Peer = Callable[[Batch, int], peers.Fields]
SHARED = ("matrix", "transmitters", "receivers")


@dataclass
class Case:
    """One method's contest. Peers solve only the first ``shared`` problems of the ``batch``."""

    scene: scenes.Scene
    metrics: Metrics
    batch: int
    shared: int
    peers: dict[str, Peer]
    ours: dict[str, Callable[[AnySolver], AnySolver]] = field(default_factory=dict)
    double: bool = False  # also time the network in double precision, as its peers compute


ROS_SCENE = scenes.OneBitScene(angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1)
CASES = {
    "rocs": Case(
        scenes.SparseScene(shared_matrix=True),
        metrics.sparse_metrics,
        batch=64,
        shared=16,
        peers={"NumPy": peers.dense_rocs, "cr-sparse BIHT": peers.cr_sparse_biht},
        ours={"our BIHT": lambda model: baselines.BIHT(5).to(model.device)},
    ),
    "ros": Case(
        ROS_SCENE,
        metrics.doa_metrics,
        64,
        8,
        {"NumPy": peers.dense_ros, "doa-py MUSIC": peers.doa_py_music},
    ),
    "rocs-doa": Case(
        scenes.OneBitScene(angles=(-30, 5, 20), sensors=20, snapshots=32, threshold="zero"),
        metrics.doa_metrics,
        64,
        8,
        {},
    ),
    "slim": Case(
        scenes.RadarScene(five_tones=True), image_metrics, 16, 1, {"NumPy": peers.dense_slim}
    ),
    "toybar": Case(
        scenes.MagnitudeScene(angles=(-30, -10, 50), jitter=0.5),
        metrics.doa_metrics,
        batch=24,
        shared=3,
        peers={"NumPy": peers.dense_toybar},
        ours={"unfolded, refined": partial(variant, kind="trained", refine=True)},
    ),
    "cfn-ao": Case(
        scenes.BistaticScene(noise="exponential", sigma=100),
        metrics.position_metrics,
        batch=8192,
        shared=400,
        peers={"NumPy": peers.dense_cfn_ao, "SciPy soft_l1": peers.scipy_soft_l1},
        double=True,
    ),
}
# Scenes on which a method has more to do than on its paper's.
HARDER = {
    "cfn-ao": Case(
        scenes.BistaticScene(target=None, noise="exponential", sigma=1000),
        metrics.position_metrics,
        batch=8192,
        shared=100,
        peers={"SciPy soft_l1": peers.scipy_soft_l1},
    )
}


def first(batch: Batch, count: int) -> Batch:
    """The first ``count`` problems."""
    inputs = {n: value if n in SHARED else value[:count] for n, value in batch.inputs.items()}
    return Batch(inputs, {name: value[:count] for name, value in batch.truth.items()}, batch.setup)


def rivals(meter: Meter, methods: list[str]) -> Iterator[Row]:
    """Latency, throughput, memory and error of every contender."""
    for method in methods:
        model = load(method).to(meter.device)
        yield from _contest(meter, method, CASES[method], model)
        if method in HARDER:
            yield from _contest(meter, f"{method}, harder", HARDER[method], model)


def _contest(meter: Meter, label: str, case: Case, model: AnySolver) -> Iterator[Row]:
    batch = case.scene.sample(case.batch, (TEST, 0))
    solvers = {"classical": variant(model, "classical"), "unfolded": model}
    solvers |= {name: build(model) for name, build in case.ours.items()}
    others = dict(case.peers)
    if "NumPy" in others:
        others["NumPy, single"] = partial(others["NumPy"], single=True)  # type: ignore[call-arg]
    rows = {name: _peer(meter, case, batch, peer) for name, peer in others.items()}
    rows |= {name: _ours(meter, case, batch.to(meter.device), s) for name, s in solvers.items()}
    if case.double:
        rows["unfolded, double"] = _ours(meter, case, batch.double().to(meter.device), model)
    reference = _fastest(rows)["per_second"]
    for name, row in rows.items():
        speed_up = {"speed_up": row["per_second"] / reference} if "per_second" in row else {}
        yield {"method": label, "solver": name, **row, **speed_up}


def _fastest(rows: dict[str, Row]) -> Row:
    """The quicker NumPy, if its error is within a tenth of the other's; else our classical."""
    if "NumPy" not in rows:
        return rows["classical"]
    double, single = rows["NumPy"], rows["NumPy, single"]
    equal = single["shared_error"] <= double["shared_error"] + abs(double["shared_error"]) / 10
    return single if equal and single["per_second"] > double["per_second"] else double


def _error(case: Case, result: Any, batch: Batch) -> float:
    return next(iter(case.metrics(result, batch).values())).value()


def _ours(meter: Meter, case: Case, batch: Batch, solver: AnySolver) -> Row:
    single, whole = (meter(partial(run, solver, part)) for part in (first(batch, 1), batch))
    shared = select(whole.value, slice(case.shared))
    return {
        "latency_ms": 1e3 * single.seconds,
        "per_second": case.batch / whole.seconds,
        "peak_mb": whole.peak_mb,
        "shared_error": _error(case, shared, first(batch, case.shared)),
        "batch_error": _error(case, whole.value, batch),
    }


def _peer(meter: Meter, case: Case, batch: Batch, peer: Peer) -> Row:
    try:
        # A peer's imports and compilation are not part of its time.
        if case.shared > 1:
            peer(batch, 0)
        measured = meter(lambda: [peer(batch, index) for index in range(case.shared)])
    except ImportError as error:
        return {"not_run": f"{type(error).__name__}: {str(error)[:60]}"}
    answers = measured.value
    fields = {name: torch.from_numpy(np.array([a[name] for a in answers])) for name in answers[0]}
    return {
        "latency_ms": 1e3 * measured.seconds / case.shared,
        "per_second": case.shared / measured.seconds,
        "peak_mb": measured.peak_mb,
        "shared_error": _error(case, SimpleNamespace(**fields), first(batch, case.shared)),
    }
