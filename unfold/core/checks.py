"""Checks on what users pass in. Each failure says what was expected."""

import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.numerics.tracing import is_tracing

Data = Tensor | np.ndarray


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def number(name: str, value: Any) -> float:
    """Anything that is one real number."""
    if not hasattr(value, "__float__"):
        raise InputError(f"{name} must be a number, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, got {value!r}")
    return float(value)


def choice(name: str, value: str, options: Sequence[str]) -> str:
    """One of ``options``."""
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def instance(name: str, value: Any, kinds: type | tuple[type, ...], example: str) -> None:
    """An object of one of the given classes."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} must be like {example}, got {value!r}")


def literal(requested: bool, unfolded: bool) -> bool:
    """``literal=True``, which only a classical solver can honour."""
    if requested and unfolded:
        raise InputError(
            "literal=True runs the paper as printed, so it needs mode='classical'; "
            "to train that form, call .unroll(layers) on it"
        )
    return requested


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Numbers as a real or complex tensor: double if they were double, otherwise single."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError:
            raise InputError(f"{name} must be a rectangular array of numbers") from None
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold numbers, got {array.dtype}")
        # torch takes neither reversed strides, read-only memory nor a foreign byte order.
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if value.numel() == 0:
        raise InputError(f"{name} is empty: its shape is {tuple(value.shape)}")
    whole = not (value.is_floating_point() or value.is_complex() or is_tracing())
    if whole and value.double().abs().max() > 2**16:
        value = value.double()  # Such as map coordinates, which single precision would round.
    if value.dtype not in (torch.float64, torch.complex128):
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    return value.to(device).resolve_conj()


def real(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """As :func:`as_tensor`, refusing complex numbers."""
    tensor = as_tensor(name, value, device)
    if tensor.is_complex():
        raise InputError(f"{name} must be real, got complex numbers")
    return tensor


def require(condition: Tensor, message: str) -> None:
    """Raise ``message`` unless ``condition`` holds everywhere. Skipped while tracing."""
    if not is_tracing() and not condition.all():
        raise InputError(message)


def finite(name: str, value: Tensor) -> Tensor:
    """No NaN and no infinity."""
    require(value.isfinite(), f"{name} contains NaN or infinite values; remove or replace them")
    return value


def batch_shape(name: str, value: Tensor, **axes: int | None) -> tuple[int, ...]:
    """The leading axes of ``value``, whose last axes must be ``axes`` (None: any length)."""
    shape = tuple(value.shape)
    last = shape[-len(axes) :]
    wanted = tuple(axes.values())
    if len(last) < len(axes) or any(a not in (None, b) for a, b in zip(wanted, last, strict=True)):
        layout = ", ".join(axis if n is None else f"{n} {axis}" for axis, n in axes.items())
        raise InputError(f"{name} must have shape (..., {layout}), got {shape}")
    return shape[: -len(axes)]


def signs(value: Any, device: torch.device, *, iq: bool) -> Tensor:
    """One-bit data ``y``: ±1, or ±1 ± 1j if ``iq``."""
    y = as_tensor("y", value, device) if iq else real("y", value, device)
    expected = "±1 ± 1j" if iq else "±1"
    if iq and not y.is_complex():
        raise InputError(f"y must be complex signs ({expected}); combine the parts as I + 1j * Q")
    parts = torch.view_as_real(y) if iq else y
    if not is_tracing() and not (parts.abs() == 1).all():
        finite("y", y)
        raise InputError(
            f"y must hold only signs ({expected}); map 0/1 bits with 2 * bits - 1, "
            "or pass full-precision data through unfold.quantize"
        )
    return y


def samples(value: Any, device: torch.device) -> Tensor:
    """Unquantised data ``y``, as complex numbers."""
    y = finite("y", as_tensor("y", value, device))
    return y.to(torch.promote_types(y.dtype, torch.complex64))


def threshold(value: Any, y: Tensor) -> Tensor:
    """The comparator's threshold, with the shape and type of ``y``. None is zero."""
    if value is None:
        return torch.zeros_like(y)
    levels = finite("threshold", as_tensor("threshold", value, y.device)).to(y.dtype)
    return broadcast("threshold", levels, tuple(y.shape))


def broadcast(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``value`` expanded to ``shape``."""
    pairs = zip(reversed(value.shape), reversed(shape), strict=False)
    if value.ndim > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise InputError(f"{name} of shape {tuple(value.shape)} does not broadcast to {shape}")
    return value.expand(shape)


def flatten(name: str, value: Tensor, shape: tuple[int, ...], axes: int) -> Tensor:
    """Merge the batch axes before the last ``axes`` into one, of length 1 if it is shared."""
    last = tuple(value.shape[-axes:])
    full = broadcast(name, value, (*shape, *last))
    return (value if value.numel() == math.prod(last) else full).reshape(-1, *last)


def device(name: str) -> torch.device:
    """A device that this machine has."""
    try:
        if torch.device(name).type == "mps":
            raise InputError("MPS lacks the double precision that the solvers need; use cpu")
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        fix = _cuda_fix() if str(name).startswith("cuda") else "Use cpu, or cuda for a GPU"
        raise InputError(f"device {name!r} is not available here: {reason}. {fix}") from None


def _cuda_fix() -> str:
    if not torch.backends.cuda.is_built():
        return f"Install a CUDA build of PyTorch in place of {torch.__version__}, or use cpu"
    if count := torch.cuda.device_count() if torch.cuda.is_available() else 0:
        return f"The GPUs here are numbered from cuda:0 to cuda:{count - 1}"
    return (
        f"This PyTorch needs a driver for CUDA {torch.version.cuda}; see what nvidia-smi and "
        "CUDA_VISIBLE_DEVICES say, and update the driver or install a build for an older CUDA"
    )


def takes(name: str, function: Callable[..., Any], arguments: Sequence[str]) -> None:
    """A function that can be called with these ``arguments``."""
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(
            f"{name} must take ({', '.join(arguments)}); wrap it in a module that does"
        ) from None
