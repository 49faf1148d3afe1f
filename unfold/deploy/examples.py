"""A capture's first frame as the example that fixes an export's shapes."""

import inspect
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import unfold
from unfold.errors import InputError
from unfold.io.fixes import stacked
from unfold.options import OF_TASK, LogOptions
from unfold.tasks import reading, stream

TASKS = {"RoS": "doa", "ROCSDoA": "doa", "ToyBar": "doa", "ROCS": "recover"}
TASKS |= {"OneBitSpice": "image", "CFNAO": "locate"}


def task_of(model: Any) -> str | None:
    """The command that runs such a model, if any does."""
    return TASKS.get(type(model).__name__)


def of_capture(model: Any, source: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The model for the capture's array or radar, and its arguments for one frame."""
    model = unfold.load(model) if isinstance(model, str | Path) else model
    task = task_of(model)
    if task is None:
        return model, _stored(model, unfold.read(source, **keywords))
    if isinstance(model, unfold.ROCSDoA) and keywords.get("sources") is None:
        keywords = keywords | {"sources": model.sources}
    options = OF_TASK[task](**keywords | {"model": model, "refine": False})
    if task == "locate":
        fixes = reading.ranges_of(source, LogOptions.among(options)).fixes or []
        largest = stacked([max(fixes, key=lambda fix: fix.ranges.size)])
        inputs: dict[str, Any] = {name: values[0] for name, values in largest.items()}
        inputs["height"] = keywords.get("height")
        return model.rebuilt(model.weights(), refine=False) if model.refine else model, inputs
    plan = import_module(f"unfold.tasks.{task}").planned(source, options)
    is_signs = not isinstance(model, unfold.ToyBar)
    chunk = next(stream.signs(plan, 1) if is_signs else stream.values(plan, 1))
    if chunk.edges is not None:
        raise InputError("a network is exported for signs; give a capture of one bit")
    at = (0, 0) if task == "image" and len(plan.channels) == 1 else 0
    precision = np.complex64 if np.iscomplexobj(chunk.y) else np.float32
    frame = {"y": chunk.y, "threshold": chunk.threshold}
    inputs = {name: v[at].astype(precision) for name, v in frame.items() if v is not None}
    return plan.solver, inputs | ({"matrix": plan.matrix} if task == "recover" else {})


def _stored(model: Any, capture: Any) -> dict[str, Any]:
    """For a user's own model, the file's variables that are named like its arguments."""
    names = inspect.signature(model.forward).parameters
    return {name: capture.stored(name) for name in names if capture.contents.find(name)}
