"""What differs between the host and a device such as a GPU."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

# Reading a value back stalls a device, so a loop there looks only this often at what is done.
PATIENCE = 10


def is_host(device: torch.device) -> bool:
    """Whether values can be read without waiting for a device."""
    return device.type == "cpu"


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which products on this device keep the precision of their factors."""
    if device.type in ("cpu", "cuda", "xpu") and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def patience(device: torch.device) -> int:
    """The steps from one read-back to the next."""
    return 1 if is_host(device) else PATIENCE


def on_host(decompose: Callable[[Tensor], Tensor], matrices: Tensor) -> Tensor:
    """An eigenvalue or singular value decomposition, on the CPU whatever the device.

    On CUDA they wait for the host anyway, loop over matrices above 32 x 32, and in single complex
    precision are reported to give wrong eigenvectors in silence.
    """
    return decompose(matrices.cpu()).to(matrices.device)


def running_sum(values: Tensor) -> Tensor:
    """``cumsum`` along the last axis, which CUDA refuses for floats in deterministic mode."""
    if is_host(values.device) or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    reach = 1
    while reach < values.shape[-1]:
        values = values + pad(values[..., :-reach], (reach, 0))
        reach *= 2
    return values


def is_capturing() -> bool:
    """Whether a CUDA graph is being recorded, during which nothing can be read back."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def free_memory(device: torch.device) -> float:
    """The bytes that new tensors can take on ``device``."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 64e9  # Windows has no sysconf, so only hopeless sizes are refused there.
