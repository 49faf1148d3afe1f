"""Choosing a task's solver, and refusing what it could not solve."""

from collections.abc import Sequence
from typing import Any

from unfold.core import checks
from unfold.core.result import Result
from unfold.core.solver import AnySolver, Solver
from unfold.errors import InputError
from unfold.models import checkpoints
from unfold.options import SolverOptions


def build_solver(
    options: SolverOptions, kind: type[AnySolver], shipped: str, **settings: Any
) -> Any:
    """A solver of this ``kind``: classical, the caller's model, or else the ``shipped`` one."""
    device, model = checks.device(str(options.device)), options.model
    if options.mode == "classical":
        if model is not None:
            raise InputError("`mode='classical'` takes no `model=`")
        return kind(**settings).to(device)
    if isinstance(model, Solver):
        document, name = checkpoints.describe(model), "the model"
    else:
        document, name = checkpoints.read(model or shipped), f"the model {model}"
    if document["solver"] != kind.__name__:
        raise InputError(f"{name} is a {document['solver']}; this needs a {kind.__name__}")
    return checkpoints.build(document, **settings).requires_grad_(False).to(device)


def require_finite(result: Result, frames: Sequence[int], remedy: str) -> None:
    """Refuse the result of these ``frames`` if the solver diverged on any."""
    finite = result.is_finite().reshape(len(frames), -1).all(1).tolist()
    if not all(finite):
        raise InputError(
            f"the solver diverged on frame {frames[finite.index(False)]}, so there is no answer; "
            f"{remedy}"
        )
