"""A solver's arguments as JSON values, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import nn

import unfold
from unfold.errors import InputError
from unfold.models import classes, tensors
from unfold.physics.arrays import ULA, LinearArray

GEOMETRIES = ("ULA", "LinearArray", "DualULA", "UCA", "PlanarArray", "LFMCW", "PMCW", "FrontEnd")
# What every module has: its hooks, its mode, and its registers of parts. The file itself
# holds the training time.
MODULE_FIELDS = frozenset([*vars(nn.Module()), "training_seconds"])
# What a module's attributes may name in torch. A file can name nothing that is not listed here.
ACTIVATIONS = (
    "relu",
    "leaky_relu",
    "elu",
    "gelu",
    "silu",
    "softplus",
    "softshrink",
    "tanh",
    "sigmoid",
)
TORCH_NAMES = {f"functional.{name}": getattr(nn.functional, name) for name in ACTIVATIONS}
TORCH_NAMES |= {name: getattr(torch, name) for name in ("relu", "tanh", "sigmoid")}
TORCH_NAMES |= {name: kind for name, kind in vars(torch).items() if isinstance(kind, torch.dtype)}


def encode(value: Any, name: str) -> Any:
    """``value`` as JSON. ``name`` is for the message if it cannot be saved."""
    if type(value).__name__ in GEOMETRIES and type(value).__module__.startswith("unfold."):
        own = {key: _untupled(item) for key, item in _geometry_arguments(value).items()}
        return {"geometry": type(value).__name__, **encode(own, name)}
    if isinstance(value, nn.Module):
        return {"torch_module": _encode_module(value, name)}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, torch.Tensor) and value.ndim:
        return tensors.pack(value)
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return encode(value.tolist(), name)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: encode(item, f"{name}.{key}") for key, item in value.items()}
    if isinstance(value, Mapping):
        return {"keyed_pairs": [encode(list(pair), name) for pair in value.items()]}
    if isinstance(value, Sequence):
        items = [encode(item, name) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, torch.device):
        return "cpu"  # Where every model is loaded.
    for key, known in TORCH_NAMES.items():
        if value is known:
            return {"torch_name": key}
    raise InputError(
        f"cannot save {name}, which is a {type(value).__name__}; use numbers, text, tensors and "
        "modules such as nn.ReLU(), or lists and dictionaries of them"
    )


def decode(value: Any) -> Any:
    """The inverse of :func:`encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"complex"}:
        return complex(*value["complex"])
    if value.keys() == {"tuple"}:
        return tuple(decode(value["tuple"]))
    if value.keys() == {"keyed_pairs"}:
        return dict(decode(value["keyed_pairs"]))
    if value.keys() == {"dtype", "shape", "base64"}:
        return tensors.unpack(value)
    if value.keys() == {"ndarray"}:
        return tensors.unpack(value["ndarray"]).numpy()
    if value.keys() == {"torch_name"}:
        return TORCH_NAMES[value["torch_name"]]
    if value.keys() == {"torch_module"}:
        return _decode_module(value["torch_module"])
    items = {key: decode(item) for key, item in value.items()}
    if items.get("geometry") in GEOMETRIES:
        return getattr(unfold, items.pop("geometry"))(**items)
    return items


def _geometry_arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, nn.Module):
        return value.settings  # type: ignore[return-value]
    if isinstance(value, LinearArray):
        own = ("sensors", "spacing") if isinstance(value, ULA) else ("positions",)
    elif type(value).__name__ in ("UCA", "PlanarArray"):
        own = ("sensors", "radius") if type(value).__name__ == "UCA" else ("positions",)
    else:
        return asdict(value)
    given = {name: getattr(value, name) for name in (*own, "gains", "offsets")}
    return {name: item for name, item in given.items() if item is not None}


def _untupled(value: Any) -> Any:
    return [_untupled(item) for item in value] if isinstance(value, tuple) else value


def _encode_module(module: nn.Module, name: str) -> dict[str, Any]:
    """A module as data: its class's name, its attributes, its tensors and its children.

    Its constructor's arguments are not known, so the constructor is not run on loading.
    """
    state: Any = module.__getstate__()
    if any(state.get(field) for field in ("_forward_hooks", "_forward_pre_hooks")):
        raise InputError(f"cannot save {name}, which has hooks; do their work in its forward")

    def packed(register: Mapping[str, Any]) -> dict[str, Any]:
        return {key: None if t is None else tensors.pack(t) for key, t in register.items()}

    def exact(key: str, value: Any) -> Any:
        """No constructor will turn a list or a number back into an array."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            return {"ndarray": tensors.pack(torch.from_numpy(value.copy()))}
        is_tensor = isinstance(value, torch.Tensor)
        return tensors.pack(value) if is_tensor else encode(value, f"{name}.{key}")

    first_names = {id(parameter): key for key, parameter in module.named_parameters()}
    every = module.named_parameters(remove_duplicate=False)
    return {
        "class": [type(module).__module__, type(module).__name__],
        "attributes": {k: exact(k, v) for k, v in state.items() if k not in MODULE_FIELDS},
        "parameters": packed(module._parameters),
        "buffers": packed(module._buffers),
        "transient": sorted(module._non_persistent_buffers_set),
        "children": encode(module._modules, name),
        "tied": {key: first_names[id(p)] for key, p in every if first_names[id(p)] != key},
    }


def _decode_module(saved: Mapping[str, Any]) -> nn.Module:
    kind, shell = classes.module_class(*saved["class"]), nn.Module()
    for name, tensor in decode(saved["parameters"]).items():
        is_trainable = tensor is not None and (tensor.is_floating_point() or tensor.is_complex())
        shell._parameters[name] = None if tensor is None else nn.Parameter(tensor, is_trainable)
    shell._buffers.update(decode(saved["buffers"]))
    shell._non_persistent_buffers_set.update(saved["transient"])
    shell._modules.update(decode(saved["children"]))
    module = object.__new__(kind)
    module.__setstate__(decode(saved["attributes"]) | vars(shell))
    for key, first in saved.get("tied", {}).items():
        owner, _, leaf = key.rpartition(".")
        module.get_submodule(owner)._parameters[leaf] = module.get_parameter(first)
    return module
