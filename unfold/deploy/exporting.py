"""Writing a network to a file, and running that file beside it."""

import copy
import inspect
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core import checks
from unfold.core.solver import Solver
from unfold.deploy import examples
from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.files import atomic, check_destination, files_among
from unfold.models.checkpoints import load
from unfold.models.plain import named_fields

Fields = dict[str, Tensor]
SUFFIXES = (".onnx", ".pt2")
# The file is tried on the example with this share of its signs flipped, or this much noise.
CHANGE = 0.01
# A larger difference is more than rounding gives.
TOLERANCE = 0.01
TIMED_RUNS = 3


@dataclass(frozen=True, repr=False)
class Exported:
    """A written file, and how it compares with the network on inputs that it has not seen.

    Attributes:
        inputs, outputs: An example of each tensor, as the file takes or gives it.
        differences: For each output, the norm of the difference over the norm of the network's.
            For whole numbers and flags, the share that differ.
        seconds, torch_seconds: One run of the file, and of the network.
    """

    path: Path
    inputs: Fields
    outputs: Fields
    differences: dict[str, float]
    seconds: float
    torch_seconds: float

    def __repr__(self) -> str:
        rows = [
            {
                "tensor": f"{role} {name}",
                "type": str(value.dtype).removeprefix("torch."),
                "shape": tuple(value.shape),
                "difference": self.differences[name] if role == "output" else None,
            }
            for role, fields in (("input", self.inputs), ("output", self.outputs))
            for name, value in fields.items()
        ]
        times = f"{1e3 * self.seconds:.1f} ms, and PyTorch in {1e3 * self.torch_seconds:.1f} ms"
        return f"{tables.markdown(rows, 2)}\n{self.path} runs in {times}."


def export(solver: Any, inputs: Any, path: str | Path, **keywords: Any) -> Exported:
    """Write a network as .onnx or .pt2, for inputs of fixed shapes, and check the file.

    The file's inputs are named like the network's arguments, and its outputs like the result's
    fields. A complex tensor has a last axis of two, real and imaginary. It warns if the file's
    answer differs from the network's.

    Args:
        solver: An unfolded solver without refinement, any ``nn.Module`` that returns named
            tensors, or the name or path of a model.
        inputs: An example of the arguments, by name. Or a capture or its path, whose first frame
            is then the example, and whose array or radar the network gets.
        path: The file to write. An .onnx file needs the extra ``onnx``.
        **keywords: For a capture, those of the function that solves it, such as :func:`doa`.
    """
    path = check_destination(path, SUFFIXES, files_among(solver, inputs))
    write, runner = _backend(path)
    if not isinstance(inputs, Mapping):
        solver, inputs = examples.of_capture(solver, inputs, keywords)
    elif keywords:
        raise InputError(f"`{min(keywords)}=` is for a capture, and these inputs are arrays")
    model = _network(load(solver) if isinstance(solver, str | Path) else solver)
    given = _arguments(model, inputs)
    network = _WithRealTensors(model, {name for name in given if given[name].is_complex()})
    example, generator = _as_real(given), torch.Generator().manual_seed(0)
    fresh = {name: _varied(value, generator) for name, value in example.items()}
    with torch.no_grad(), atomic(path) as temporary:
        network(**example)  # The solver checks its input only outside a trace.
        expected, torch_seconds = _timed(network, fresh)
        try:
            with warnings.catch_warnings(action="ignore"):
                write(network, example, temporary)
        except RuntimeError as error:
            raise InputError(f"cannot export this network: {_cause(error)}") from error
        found, seconds = _timed(runner(temporary), fresh)
    differences = {name: _difference(found[name], value) for name, value in expected.items()}
    if off := [name for name, difference in differences.items() if not difference <= TOLERANCE]:
        warnings.warn(
            f"{path} differs from the network in {', '.join(off)}. Rounding can tip a close "
            "decision, so compare the two on more of your data before you use it",
            stacklevel=2,
        )
    return Exported(path, fresh, found, differences, seconds, torch_seconds)


def _backend(path: Path) -> tuple[Callable[..., None], Callable[[Path], Callable[..., Fields]]]:
    """The functions that write such a file and that run it."""
    if path.suffix.lower() == ".pt2":
        return _write_program, lambda path: torch.export.load(path).module()
    try:
        to_onnx = import_module("unfold.deploy.to_onnx")
    except ImportError as error:
        raise InputError(f'{error}; pip install "unfold-radar[onnx]", or write .pt2') from None
    return to_onnx.write, to_onnx.runner


def _write_program(network: nn.Module, inputs: Fields, path: Path) -> None:
    program = torch.export.export(network, (), inputs, strict=False)
    program.example_inputs = None  # The user's capture would be saved with it.
    torch.export.save(program, path)


def _network(model: Any) -> nn.Module:
    """A copy on the CPU."""
    checks.instance("solver", model, nn.Module, 'unfold.load("ros")')
    if isinstance(model, Solver) and not model.unfolded:
        raise InputError("a classical solver stops when it is done; export its .unroll(layers)")
    if isinstance(model, Solver) and model.refine:
        raise InputError("a refinement cannot be exported; load the network with `refine=False`")
    return copy.deepcopy(model).cpu().eval().requires_grad_(False)


def _arguments(model: nn.Module, inputs: Mapping[str, Any]) -> Fields:
    given = {name: value for name, value in inputs.items() if value is not None}
    try:
        inspect.signature(model.forward).bind(**given)
    except TypeError as error:
        raise InputError(f"the inputs do not suit {type(model).__name__}: {error}") from None
    return {
        name: value.detach().cpu() if isinstance(value, Tensor) else checks.as_tensor(name, value)
        for name, value in given.items()
    }


class _WithRealTensors(nn.Module):
    """The model, with its complex inputs and outputs as real ones."""

    def __init__(self, model: nn.Module, complex_inputs: set[str]) -> None:
        super().__init__()
        self.model, self.complex_inputs = model, complex_inputs

    def forward(self, **inputs: Tensor) -> Fields:
        inputs |= {name: torch.view_as_complex(inputs[name]) for name in self.complex_inputs}
        fields = named_fields(self.model, self.model(**inputs), axes=0)
        return _as_real({n: value for n, value in fields.items() if isinstance(value, Tensor)})


def _as_real(fields: Fields) -> Fields:
    return {
        name: (torch.view_as_real(v.resolve_conj()) if v.is_complex() else v).contiguous().clone()
        for name, v in fields.items()
    }


def _varied(value: Tensor, generator: torch.Generator) -> Tensor:
    """Other values of the same kind, which show if the example's became part of the file."""
    if not value.is_floating_point():
        return value
    lots = torch.rand(value.shape, generator=generator, dtype=value.dtype)
    if (value.abs() == 1).all():
        return torch.where(lots <= lots.min().clamp_min(CHANGE), -value, value)
    spread = value[value.isfinite()].std(correction=0)
    return value + CHANGE * lots * torch.minimum(value.abs(), spread)


def _timed(run: Callable[..., Fields], inputs: Fields) -> tuple[Fields, float]:
    outputs, seconds = run(**inputs), []
    for _ in range(TIMED_RUNS):
        start = time.perf_counter()
        run(**inputs)
        seconds.append(time.perf_counter() - start)
    return outputs, statistics.median(seconds)


def _difference(found: Tensor, expected: Tensor) -> float:
    same = (found == expected) | (found.isnan() & expected.isnan())
    if same.all() or not expected.is_floating_point():
        return float((~same).sum() / max(same.numel(), 1))
    size = expected[expected.isfinite()].double().norm()
    return float((found - expected)[~same].double().norm().nan_to_num(torch.inf) / size)


def _cause(error: BaseException) -> str:
    """The first line of the innermost error. PyTorch wraps it in pages of advice."""
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0]
