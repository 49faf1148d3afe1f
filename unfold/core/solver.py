"""The interface every algorithm implements, and the driver that runs it."""

import copy
import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfold.core import checks
from unfold.core.batching import concatenate, map_tensors, select, tensors
from unfold.core.constants import Constant, Layer, Schedule
from unfold.core.loop import Outcome, Problem, State, iterate
from unfold.core.result import Result
from unfold.errors import InputError

Output = TypeVar("Output", bound=Result)

# Checkpoints name a class and never import one, so opening a file runs no foreign code.
REGISTRY: dict[str, type["Solver[Any, Any, Any]"]] = {}


class Solver(nn.Module, Generic[Problem, State, Output]):
    """An iteration written once, run with fixed constants or with learned ones.

    A subclass declares ``constants`` and implements ``init``, ``step`` and ``postprocess`` over
    two dataclasses of tensors: the problem, which stays fixed, and the state. Its ``forward``
    checks the input, flattens the batch axes into one and calls :meth:`solve`.

    Args:
        mode: ``"classical"`` or ``"unfolded"``.
        layers: Depth of the unfolded network.
        iterations: Most steps of the classical solver.
        learn: For any constant by name, ``"layer"``, ``"shared"`` or ``"frozen"``.
        checkpointing: Recompute each layer in the backward pass, to train in less memory.
        **values: Any constant by name: its classical value, or where learning starts.
    """

    constants: ClassVar[dict[str, Constant]] = {}
    default_layers: ClassVar[int] = 12
    default_iterations: ClassVar[int] = 100
    refine = False
    settings: dict[str, Any]
    anchor: Tensor

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        REGISTRY[cls.__name__] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Record the arguments by name, so that a checkpoint can build the solver again."""
        solver = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:]
        solver.__dict__["settings"] = dict(zip(names, args, strict=False)) | kwargs
        return solver

    def __init__(
        self,
        *,
        mode: str = "classical",
        layers: int | None = None,
        iterations: int | None = None,
        learn: Mapping[str, str] | None = None,
        checkpointing: bool = False,
        **values: Any,
    ) -> None:
        super().__init__()
        self.mode = checks.choice("mode", mode, ("classical", "unfolded"))
        self.layers = self.default_layers if layers is None else checks.count("layers", layers)
        self.iterations = self.default_iterations
        if iterations is not None:
            self.iterations = checks.count("iterations", iterations, least=0)
        if self.unfolded and not self.constants:
            raise InputError(f"{type(self).__name__} has nothing to learn; use mode='classical'")
        self.checkpointing = checkpointing
        depth = self.layers if self.unfolded else None
        self.schedule = Schedule(self.constants, depth, learn or {}, values)
        # Follows .to(device) even where there is no parameter.
        self.register_buffer("anchor", torch.empty(0), persistent=False)

    @property
    def unfolded(self) -> bool:
        """Whether the constants are learned."""
        return self.mode == "unfolded"

    @property
    def device(self) -> torch.device:
        """Where the solver computes."""
        return self.anchor.device

    def init(self, problem: Problem) -> State:
        """The starting state."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State, layer: Layer) -> State:
        """One iteration, with its constants in ``layer``."""
        raise NotImplementedError

    def terminate(self, problem: Problem, before: State, after: State, index: int) -> Tensor | None:
        """``(B,)``: which problems the classical solver has finished. None checks nothing."""
        return None

    def postprocess(self, problem: Problem, state: State) -> Output:
        """The result for a state."""
        raise NotImplementedError

    def refined(self, problem: Problem, result: Output) -> Output:
        """The refinement stage, run when ``refine`` is set."""
        raise NotImplementedError

    def chunk_size(self, problem: Problem) -> int | None:
        """How many problems to iterate at once on a CPU, to stay in cache. None takes all."""
        return None

    def solve(self, problem: Problem, shape: tuple[int, ...], history: bool = False) -> Output:
        """Run the iteration on a flat batch and give the result the batch axes ``shape``."""
        size = math.prod(shape)
        whole = history or self.device.type != "cpu" or torch.compiler.is_compiling()
        chunk = size if whole else max(1, self.chunk_size(problem) or size)
        with torch.set_grad_enabled(self.unfolded and torch.is_grad_enabled()):
            parts = [
                self._run(select(problem, slice(at, at + chunk)), min(chunk, size - at), history)
                for at in range(0, size, chunk)
            ]

        def shaped(result: Output) -> Output:
            return map_tensors(lambda value: value.reshape((*shape, *value.shape[1:])), result)

        result = shaped(concatenate(parts))
        if result.history is not None:
            result.history = [shaped(entry) for entry in result.history]
        return result

    def adapted(self, setup: Mapping[str, Any]) -> Self:
        """A view that shares the parameters but has another array, radar or sparsity."""
        view = copy.copy(self)
        changes = {name: value for name, value in setup.items() if name in self.settings}
        view.__dict__.update(changes, settings=self.settings | changes)
        return view

    def extra_repr(self) -> str:
        """The arguments, for ``print(solver)``."""
        shown = {name: value for name, value in self.settings.items() if name not in self.constants}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _run(self, problem: Problem, size: int, history: bool) -> Output:
        past: list[Output] = []
        outcome = iterate(
            problem,
            self.init(problem),
            self._step,
            self.layers if self.unfolded else self.iterations,
            like=self.anchor.new_empty(size),
            terminate=None if self.unfolded else self.terminate,
            observe=(lambda now: past.append(self._finish(problem, now))) if history else None,
        )
        result = self._finish(problem, outcome)
        if self.refine:
            with torch.no_grad():
                result = self.refined(problem, map_tensors(Tensor.detach, result))
        return replace(result, history=past if history else None)

    def _step(self, problem: Problem, state: State, index: int) -> State:
        layer = self.schedule(index)
        if self.checkpointing and torch.is_grad_enabled():
            return checkpoint(self.step, problem, state, layer, use_reentrant=False)
        return self.step(problem, state, layer)

    def _finish(self, problem: Problem, outcome: Outcome[State]) -> Output:
        result = self.postprocess(problem, outcome.state)
        direct = self.unfolded or self.default_iterations == 0
        converged = (outcome.stopped | direct) & result.converged
        for value in tensors(outcome.state).values():
            if value.is_floating_point() or value.is_complex():
                # One NaN or infinity spoils the sum, which is cheaper to test than each entry.
                converged = converged & value.detach().reshape(len(value), -1).sum(1).isfinite()
        return replace(result, iterations=outcome.iterations, converged=converged)
