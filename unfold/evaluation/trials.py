"""Running a solver over many problems of a scene."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from unfold.core.solver import Solver
from unfold.evaluation.scores import Score, Scores, merge
from unfold.scenes.base import Batch, Scene

AnySolver = Solver[Any, Any, Any]
Metrics = Callable[[Any, Batch], Scores]


def batches(scene: Scene, trials: int, size: int, seed: tuple[int, ...]) -> Iterator[Batch]:
    """``trials`` problems, at most ``size`` at a time."""
    for index, done in enumerate(range(0, trials, size)):
        yield scene.sample(min(size, trials - done), (*seed, index))


def run(solver: AnySolver, batch: Batch, history: bool = False) -> Any:
    """Solve a batch. A solver is given the inputs it takes; a full-precision one gets no signs."""
    accepted = inspect.signature(solver.forward).parameters
    inputs = {name: value for name, value in batch.inputs.items() if name in accepted}
    if getattr(solver, "full_precision", False):
        inputs["y"] = batch.truth["analog"]
    return solver.adapted(batch.setup)(**inputs, **({"history": True} if history else {}))


@torch.no_grad()
def evaluate(solver: AnySolver, problems: Iterable[Batch], metrics: Metrics) -> Scores:
    """The scores of every problem, with the time it took in its batch."""
    parts: list[Scores] = []
    for batch in (batch.to(solver.device) for batch in problems):
        result, seconds = timed(lambda: run(solver, batch), solver.device)  # noqa: B023
        if not parts and seconds < 1:
            # The first call builds the operators, which is not part of a quick solver's time.
            result, seconds = timed(lambda: run(solver, batch), solver.device)  # noqa: B023
        each = torch.full(result.iterations.shape, 1e3 * seconds / len(result.iterations))
        cost = {"steps": Score(result.iterations), "time_ms": Score(each)}
        parts.append(metrics(result, batch) | cost)
    return merge(parts)


@torch.no_grad()
def error_by_layer(solver: AnySolver, problems: Iterable[Batch], metrics: Metrics) -> list[float]:
    """The headline error after each layer or iteration."""
    depth = solver.layers if solver.unfolded else solver.iterations
    layers: list[list[Scores]] = [[] for _ in range(depth)]
    for batch in (batch.to(solver.device) for batch in problems):
        history = run(solver, batch, history=True).history
        for index, scores in enumerate(layers):
            scores.append(metrics(history[min(index, len(history) - 1)], batch))
    return [next(iter(merge(scores).values())).value() for scores in layers]


def timed(call: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """What ``call`` returns and the seconds it took, the device's queue included."""
    start = time.perf_counter()
    value = call()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return value, time.perf_counter() - start
