"""Every solver on a device, against the same solver on the CPU."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from unfold import scenes
from unfold.benchmark.rivals import CASES, SHARED, Row
from unfold.core.batching import map_tensors
from unfold.evaluation.metrics import position_metrics
from unfold.evaluation.models import variant
from unfold.evaluation.scores import headline
from unfold.evaluation.trials import AnySolver, inference, run, timed
from unfold.models.checkpoints import load
from unfold.scenes.base import TEST, Batch

FRAME = scenes.RadarScene(samples=32, chirps=8, oversample=3, targets=3)
# For each shipped model: a scene, its metrics, and how many problems.
PROBLEMS: dict[str, tuple[scenes.Scene, Any, int]] = {
    name: (CASES[name].scene, CASES[name].metrics, size)
    for name, size in {
        "ros": 16,
        "rocs": 64,
        "rocs-doa": 32,
        "toybar": 8,
        "slim": 4,
        "cfn-ao": 1024,
    }.items()
}
PROBLEMS |= dict.fromkeys(("spice", "likes", "iaa"), (FRAME, CASES["slim"].metrics, 4))
PROBLEMS |= {"slim-fast": (replace(FRAME, samples=64, chirps=32), CASES["slim"].metrics, 8)}
PROBLEMS |= {"cfn-ao-indoor": (scenes.AnchorScene(), position_metrics, 1024)}
# A problem agrees if its error is within this share of the CPU's. Rounding differs between
# devices and can tip a hard decision, so a few in a batch may not.
TOLERANCE, MOST = 0.05, 0.75
# On CUDA, the decompositions of over 16 matrices take another path.
LARGE = 32


def runs(name: str) -> list[tuple[str, int]]:
    """The modes that a model is checked in, each with its number of problems."""
    size = PROBLEMS[name][2]
    usual = [("classical", size), ("unfolded", size)]
    return usual if size >= LARGE else [*usual, ("unfolded", LARGE)]


def agreement(device: torch.device, names: list[str] | None = None) -> Iterator[Row]:
    """A row for each of a model's :func:`runs`; a network has its refinement."""
    for name in names or PROBLEMS:
        model, few = load(name), {"starts": 3} if name == "toybar" else {}
        solvers = {
            "classical": variant(model, "classical", iterations=10, **few),
            "unfolded": variant(model, "trained", refine=True),
        }
        for mode, size in runs(name):
            solver, batch = solvers[mode], PROBLEMS[name][0].sample(size, (TEST, 0))
            row: Row = {"solver": name, "mode": mode}
            try:
                usual, on_cpu = _timed(solver, batch, torch.device("cpu"))
                result, on_device = _timed(solver, batch, device)
            except (RuntimeError, TypeError) as error:
                yield row | {"verdict": f"FAILS: {str(error).splitlines()[0]}"}
                continue
            share = agreeing(name, result, usual, batch)
            row |= {"problems": size, "agree_pct": 100 * share, "speed_up": on_cpu / on_device}
            row["verdict"] = "ok" if share >= MOST else "DIFFERS"
            if mode == "unfolded":
                row["cuda_graph"] = _captured(name, model, batch, device)
            yield row


def _timed(solver: AnySolver, batch: Batch, device: torch.device) -> tuple[Any, float]:
    call = inference(solver.to(device))(partial(run, solver, batch.to(device)))
    call()
    return timed(call, device)


def agreeing(name: str, result: Any, usual: Any, batch: Batch) -> float:
    """The share of the problems on which two results have about the same error."""
    errors, expected = (
        headline(PROBLEMS[name][1](map_tensors(torch.Tensor.cpu, each), batch)).values
        for each in (result, usual)
    )
    return float(errors.isclose(expected, TOLERANCE, 1e-4, True).double().mean())


def _captured(name: str, network: AnySolver, batch: Batch, device: torch.device) -> str:
    """Whether a CUDA graph of the network, without refinement, solves data that it has not seen."""
    if device.type not in RECORDERS:
        return "needs CUDA"
    # The graph is recorded on the same problems in another order.
    inputs = {n: v.to(device, copy=True) for n, v in batch.inputs.items()}
    own = [value for n, value in inputs.items() if n not in SHARED]
    call = inference(network.to(device))(partial(run, network, replace(batch, inputs=inputs)))
    usual = call()
    for value in own:
        value.copy_(value.roll(1, 0))
    try:
        replay = RECORDERS[device.type](call, device)
        for value in own:
            value.copy_(value.roll(-1, 0))
        replayed = replay()
    except RuntimeError as error:
        return f"no: {str(error).splitlines()[0]}"
    return "ok" if agreeing(name, replayed, usual, batch) >= MOST else "DIFFERS"


def _cuda_graph(call: Callable[[], Any], device: torch.device) -> Callable[[], Any]:
    """Record ``call``. What is returned runs it again, on what its inputs hold by then."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph, stream=torch.cuda.Stream(device)):
        result = call()

    def replay() -> Any:
        graph.replay()
        return result

    return replay


RECORDERS = {"cuda": _cuda_graph}
