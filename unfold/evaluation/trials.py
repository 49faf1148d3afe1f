"""Running a solver over many problems of a scene."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch

from unfold.core.arguments import input_names
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.evaluation.scores import Score, Scores, headline, merge
from unfold.models.plain import Plain
from unfold.physics.quantizers import intervals
from unfold.scenes.base import Batch, Scene

AnySolver = Solver[Any, Any, Any]
Metrics = Callable[[Any, Batch], Any]
"""Gives a tensor with a number for each problem, or a dictionary of such tensors or of scores."""

# The columns that a comparison's table has beside the metrics.
RESERVED = ("model", "value", "steps", "time_ms", "trials", "seeds", "vs_best", "standing")


def batches(scene: Scene, trials: int, size: int, seed: tuple[int, ...]) -> Iterator[Batch]:
    """``trials`` problems, at most ``size`` at a time."""
    for index, done in enumerate(range(0, trials, size)):
        yield scene.part(done, min(size, trials - done), (*seed, index))


def run(solver: AnySolver, batch: Batch, history: bool = False) -> Any:
    """Solve a batch. A solver is given the inputs it takes; a full-precision one gets no signs."""
    if isinstance(solver, Plain):
        inputs = batch.inputs if solver.takes("edges") else _one_bit(batch.inputs)
        return solver(batch.setup | inputs, history)
    if solver.front_end is not None:
        if "edges" in batch.inputs:
            raise InputError("a front end gives signs alone; leave out the scene's bits")
        inputs, setup = solver.front_end(batch.truth, batch.setup)
        batch = Batch(batch.inputs | inputs, batch.truth, setup)
    accepted = input_names(type(solver))
    offered = batch.inputs if "edges" in accepted else _one_bit(batch.inputs)
    inputs = {name: value for name, value in offered.items() if name in accepted}
    if getattr(solver, "full_precision", False):
        inputs["y"] = batch.truth["analog"]
    return solver.adapted(batch.setup)(**inputs, **({"history": True} if history else {}))


def _one_bit(inputs: dict[str, Any]) -> dict[str, Any]:
    """For a model that takes no ``edges``: the signs of a converter's levels."""
    if not {"y", "edges"} <= inputs.keys():
        return inputs
    signs, middle, *_ = intervals(inputs["y"], inputs["edges"])
    shifted = {"threshold": inputs.get("threshold", 0) + middle} if middle.any() else {}
    return (
        {name: value for name, value in inputs.items() if name != "edges"} | {"y": signs} | shifted
    )


def scored(metrics: Metrics, result: Any, batch: Batch) -> Scores:
    """What ``metrics`` gives, as scores. A plain tensor is averaged; a lone one is ``error``."""
    given = metrics(result, batch)
    named = given if isinstance(given, Mapping) else {"error": given}
    if not named:
        raise InputError("metrics gave nothing; return a tensor, or a dictionary of tensors")
    scores, size = {}, result.iterations.numel()
    for name, value in named.items():
        if name in RESERVED:
            raise InputError(f"the table has a column {name!r} of its own; rename that metric")
        score = value if isinstance(value, Score) else Score(torch.as_tensor(value))
        if not isinstance(value, Score) and (score.values.numel() != size):
            raise InputError(
                f"the metric {name} has shape {tuple(score.values.shape)}; "
                f"return one number for each of the {size} problems, and not their mean"
            )
        scores[name] = score._replace(values=score.values.flatten())
    return scores


@contextmanager
def inference(solver: AnySolver) -> Iterator[None]:
    """Eval mode without gradients, and afterwards the mode that the solver was in."""
    training = solver.training
    try:
        with torch.no_grad():
            solver.eval()
            yield
    finally:
        solver.train(training)


def evaluate(
    solver: AnySolver, problems: Iterable[Batch], metrics: Metrics, timing: bool = True
) -> Scores:
    """The scores of every problem, with its time in its batch. ``timing`` warms up for that."""
    parts: list[Scores] = []
    for batch in (batch.to(solver.device) for batch in problems):
        call = inference(solver)(partial(run, solver, batch))
        result, seconds = timed(call, solver.device)
        if timing and not parts and seconds < 1:
            # The first call builds the operators, which is not part of a quick solver's time.
            result, seconds = timed(call, solver.device)
        each = torch.full(result.iterations.shape, 1e3 * seconds / len(result.iterations))
        cost = {"steps": Score(result.iterations), "time_ms": Score(each)}
        parts.append(scored(metrics, result, batch) | cost)
    return merge(parts)


class Curves(NamedTuple):
    """After each layer or iteration: the headline error, and the mean objective if there is one."""

    errors: list[float]
    objectives: list[float]


def by_layer(solver: AnySolver, problems: Iterable[Batch], metrics: Metrics) -> Curves:
    """Follow a solver through its steps, and on through those of a second stage."""
    if isinstance(solver, Plain) and not solver.takes("history"):
        return Curves([], [])
    first, *later = solver.second_stages() or [solver]
    by_batch = []
    with inference(solver):
        for batch in (batch.to(solver.device) for batch in problems):
            results = run(first, batch, history=True).history
            results += results[-1:] * (solver.budget - len(results))
            results += [run(view, batch) for view in later]
            by_batch.append([scored(metrics, each, batch) | _objective(each) for each in results])
    merged = [merge(parts) for parts in zip(*by_batch, strict=True)]
    objectives = [scores["objective"].value() for scores in merged if "objective" in scores]
    return Curves([headline(scores).value() for scores in merged], objectives)


def _objective(result: Any) -> Scores:
    return {} if result.objective is None else {"objective": Score(result.objective)}


def timed(call: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """What ``call`` returns and the seconds it took, the device's queue included."""
    start = time.perf_counter()
    value = call()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return value, time.perf_counter() - start
