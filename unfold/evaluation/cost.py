"""What a model costs: its parameters, its operations and its training."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from unfold.evaluation.trials import AnySolver, inference, run
from unfold.scenes.base import Batch

aten = torch.ops.aten
# Real operations for each point and each of the log₂ N stages, as benchmarks of FFTs count them.
FFTS = {aten._fft_c2c: 5.0, aten._fft_r2c: 2.5, aten._fft_c2r: 2.5}
# Products that torch's counter has no formula for, and the place of their larger factor.
VECTOR_PRODUCTS = {aten.mv: 0, aten.addmv: 1, aten.dot: 0, aten.vdot: 0}
SUMS = (aten.sum, aten.mean, aten.nansum, aten.cumsum, aten.linalg_vector_norm)
# Parts of the names of costly operations that are not counted.
UNCOUNTED = ("linalg", "cholesky", "solve", "rnn", "attention", "transformer")


class Operations(TorchDispatchMode):
    """Counts the real floating-point operations of the torch code that runs inside it.

    Matrix products and convolutions are counted by torch's own formulas, and four times over if
    they are complex. An element-wise function or a sum counts one for each real number.

    Attributes:
        missing: The factorisations and fused layers that ran and are not in ``count``.
    """

    def __init__(self) -> None:
        super().__init__()
        self.count, self.missing = 0.0, set[str]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, kind = func(*args, **kwargs or {}), func.overloadpacket
        is_complex = isinstance(result, Tensor) and result.is_complex()
        if kind in flop_registry:
            products = flop_registry[kind](*args, **kwargs or {}, out_val=result)
            self.count += products * (4 if is_complex else 1)
        elif kind in VECTOR_PRODUCTS:
            self.count += 2 * args[VECTOR_PRODUCTS[kind]].numel() * (4 if is_complex else 1)
        elif kind in FFTS:
            whole = max(args[0], result, key=Tensor.numel)
            length = math.prod(whole.shape[axis] for axis in args[1])
            self.count += FFTS[kind] * whole.numel() * math.log2(length)
        elif kind in SUMS:
            self.count += _reals(args[0])
        elif torch.Tag.pointwise in func.tags and kind is not aten.clone:
            self.count += _reals(result)
        elif any(part in kind.__name__ for part in UNCOUNTED) and "check" not in kind.__name__:
            self.missing.add(kind.__name__.strip("_").removeprefix("linalg_").removesuffix("_ex"))
        return result


def _reals(value: Any) -> int:
    if not isinstance(value, Tensor):
        return 0
    return value.numel() * (2 if value.is_complex() else int(value.is_floating_point()))


def costs(model: AnySolver, batch: Batch) -> dict[str, Any]:
    """The real numbers that a model learns, its operations for one problem, and its training."""
    batch = batch.to(model.device)
    with torch.inference_mode(False), inference(model):
        run(model, batch)  # Operators that are built once are no part of a problem's cost.
        with Operations() as operations:
            problems = run(model, batch).iterations.numel()
    found: dict[str, Any] = {
        "parameters": sum(map(_reals, model.parameters())) if model.unfolded else 0,
        "mflops": operations.count / problems / 1e6,
        "training_s": getattr(model, "training_seconds", None),
    }
    if operations.missing:
        found["mflops_missing"] = ", ".join(sorted(operations.missing))
    return found
