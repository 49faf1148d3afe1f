"""Running a solver: a batch in chunks, each from ``init`` to ``postprocess`` and a refinement."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unfold.core import registry
from unfold.core.batching import concatenate, map_tensors, select, tensors
from unfold.core.constants import Values
from unfold.core.loop import Outcome, iterate
from unfold.numerics import devices
from unfold.numerics.tracing import is_intercepted, is_tracing

if TYPE_CHECKING:
    from unfold.core.solver import AnySolver


def solve(solver: "AnySolver", problem: Any, shape: tuple[int, ...], history: bool) -> Any:
    """The result for a flat batch, with the batch axes ``shape``."""
    size = math.prod(shape)
    chunk = size if history or is_tracing() else _chunk_size(solver, problem, size)
    with torch.set_grad_enabled(solver.unfolded and torch.is_grad_enabled()):
        parts = [
            _run(solver, select(problem, slice(at, at + chunk)), min(chunk, size - at), history)
            for at in range(0, size, chunk)
        ]

    def shaped(result: Any) -> Any:
        return map_tensors(lambda value: value.reshape((*shape, *value.shape[1:])), result)

    result = shaped(concatenate(parts))
    if result.history is not None:
        result.history = [shaped(entry) for entry in result.history]
    return result


def attempt(solver: "AnySolver", problem: Any, size: int, history: bool) -> Any:
    """Iterate on ``size`` problems, from ``init`` to ``postprocess``."""
    values = Values(solver.schedule)
    past: list[Any] = []

    def keep(now: "Outcome[Any]") -> None:  # torch.compile cannot evaluate the subscript.
        past.append(_finish(solver, values, problem, now, len(past)))

    outcome = iterate(
        problem,
        solver.init(problem),
        partial(step, solver, values),
        solver.budget,
        like=solver.anchor.new_empty(size),
        patience=devices.patience(solver.device),
        terminate=None if solver.unfolded else solver.terminate,
        observe=keep if history else None,
    )
    return replace(_finish(solver, values, problem, outcome, -1), history=past if history else None)


def step(solver: "AnySolver", values: Values, problem: Any, state: Any, index: int) -> Any:
    """Step ``index`` with its constants."""
    layer = solver.layer(problem, state, index, values)
    if solver.checkpointing and torch.is_grad_enabled():
        return checkpoint(solver.step, problem, state, layer, use_reentrant=False)
    return solver.step(problem, state, layer)


def _chunk_size(solver: "AnySolver", problem: Any, size: int) -> int:
    if devices.is_host(solver.device):
        return max(1, solver.chunk_size(problem) or size)
    needed = solver.footprint(problem)
    return max(1, int(devices.free_memory(solver.device) / 2 // needed)) if needed else size


def _run(solver: "AnySolver", problem: Any, size: int, history: bool) -> Any:
    iterated = partial(solver.attempt, problem, size, history)
    result = iterated() if history or torch.is_grad_enabled() else _graphless(solver, iterated)
    if solver.refine:
        start = replace(map_tensors(Tensor.detach, result), history=None)
        refined = _graphless(solver, partial(solver.refined, problem, start))
        result = replace(refined, history=result.history)
    if result.finite_fields:
        result.converged = result.converged & result.is_finite()
    return result


def _graphless(solver: "AnySolver", call: Callable[[], Any]) -> Any:
    """Run ``call`` without gradients. Inference mode makes small operations a fifth quicker.

    It is not for a user's code, which may use autograd or keep a tensor for later training.
    """
    is_ours = registry.is_built_in(type(solver)) and solver.thresholding is None
    if not is_ours or is_tracing() or is_intercepted():
        with torch.no_grad():
            return call()
    with torch.inference_mode():
        result = call()
    return map_tensors(Tensor.clone, result)  # The copies are ordinary tensors.


def _finish(
    solver: "AnySolver", values: Values, problem: Any, outcome: Outcome[Any], index: int
) -> Any:
    """The solver's result for a state, with the fields that all results share."""
    result = solver.postprocess(problem, outcome.state)
    with torch.no_grad():
        layer = solver.layer(problem, outcome.state, index, values)
        objective = solver.objective(problem, outcome.state, layer)
    direct = solver.unfolded or solver.default_iterations == 0
    converged = (outcome.stopped | direct) & result.converged
    # One NaN or infinity spoils a sum, which is cheaper to test than each entry.
    sums = [
        value.detach().reshape(len(value), -1).sum(1)
        for value in tensors(outcome.state).values()
        if value.is_floating_point() or value.is_complex()
    ]
    if sums:
        converged = converged & torch.stack(sums).isfinite().all(0)
    return replace(result, iterations=outcome.iterations, converged=converged, objective=objective)
