"""Shortcuts that read tensor values or keep tensors, and when they must not be taken."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.numerics import devices


def is_tracing() -> bool:
    """Whether values cannot be read: in export, compilation, a CUDA graph or with fake tensors."""
    if torch.compiler.is_compiling():
        return True
    return is_fake() or devices.is_capturing()


def is_fake() -> bool:
    """Whether tensors have only shapes, as in an export."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return is_intercepted() and torch._guards.detect_fake_mode() is not None


def is_intercepted() -> bool:
    """Whether a dispatch mode sees each operation, as with fake tensors or a counter of FLOPs."""
    return torch._C._len_torch_dispatch_stack() > 0


def widest(used: Tensor) -> int:
    """The most slots that any problem uses, for a mask ``(B, slots)``.

    All of them when tracing, and on a device if they are too few to be worth a read-back.
    """
    if is_tracing() or (used.shape[1] <= 16 and not devices.is_host(used.device)):
        return used.shape[1]
    return max(int(used.sum(1).max()), 1)


def scratch(tensor: Tensor) -> Tensor:
    """A tensor to overwrite: this one, which the caller gives up, unless autograd may need it."""
    return tensor.clone() if torch.is_grad_enabled() else tensor


def table(build: Callable[..., np.ndarray], *key: Hashable, like: Tensor) -> Tensor:
    """Return ``build(*key)`` on the device and in the precision of ``like``, built only once.

    Operators are kept here and not in module buffers, because ``.double()`` skips complex
    buffers and ``.to(dtype)`` makes them real. Callers must not write to the result.
    """
    if torch.compiler.is_dynamo_compiling():
        from unfold.numerics.compiling import untraced

        return untraced(_kept, build, key, like.dtype, like.device)
    convert = _convert.__wrapped__ if is_tracing() and not devices.is_capturing() else _convert
    return convert(build, key, like.dtype.to_real(), like.device)


def _kept(*arguments: Any) -> Tensor:
    """The compiler passes on a plain function, but not one that is wrapped in a cache."""
    return _convert(*arguments)


@lru_cache(maxsize=1024)
def _convert(
    build: Callable[..., np.ndarray],
    key: tuple[Hashable, ...],
    like: torch.dtype,
    device: torch.device,
) -> Tensor:
    values = np.ascontiguousarray(build(*key))
    dtype = {"f": like.to_real(), "c": like.to_complex()}.get(values.dtype.kind)
    # A tensor first built during validation has to serve training too.
    with torch.inference_mode(False):
        return torch.from_numpy(values).to(device=device, dtype=dtype)
