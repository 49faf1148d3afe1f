"""Any ``nn.Module`` behind the solver interface, which training, comparing and saving know."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core import checks
from unfold.core.result import Result
from unfold.core.solver import Solver
from unfold.errors import InputError


class Fields(Result):
    """What a module returned. Its fields read as ``result.x`` and as ``result["x"]``."""

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


class Plain(Solver[Any, Any, Any]):
    """A network of one step and no constants, which calls ``module``. Users see only the module."""

    default_layers = 1
    follows_autocast = True

    def __init__(self, module: nn.Module, **options: Any) -> None:
        options.setdefault("mode", "unfolded")
        super().__init__(**options)
        self.module, self.training = module, module.training
        first = next(iter([*module.parameters(), *module.buffers(), self.anchor]))
        self.anchor = torch.empty(0, device=first.device)
        self.training_seconds = getattr(module, "training_seconds", None)

    def weights(self) -> dict[str, Tensor]:
        """None but the module's, which is saved and copied whole among the settings."""
        return {}

    def takes(self, name: str) -> bool:
        """Whether the module's ``forward`` names this argument."""
        return name in inspect.signature(self.module.forward).parameters

    def forward(self, offered: Mapping[str, Any], history: bool = False) -> Fields:
        """Call the module with those of a batch's inputs and setup that it names."""
        name, given = type(self.module).__name__, {}
        for key, parameter in inspect.signature(self.module.forward).parameters.items():
            if key in offered:
                given[key] = offered[key]
            elif key == "history":
                given[key] = history
            elif parameter.kind is parameter.VAR_KEYWORD:
                given |= offered
            elif (
                parameter.default is parameter.empty and parameter.kind != parameter.VAR_POSITIONAL
            ):
                raise InputError(
                    f"{name}.forward takes {key!r}, which the scene does not give; "
                    f"name its arguments after the scene's: {', '.join(offered)}"
                )
        result = self._as_result(self.module(**given))
        if history:
            if not self.takes("history") or not isinstance(result.history, list):
                raise InputError(
                    f"{name} has no history; let its forward take history=False, and if that is "
                    "True, also return `history`, a list of each layer's result"
                )
            result.history = [self._as_result(each) for each in result.history]
        return result

    def _as_result(self, returned: Any) -> Fields:
        fields = named_fields(self.module, returned)
        batched = [value for value in fields.values() if isinstance(value, Tensor) and value.ndim]
        result = Fields()
        vars(result).update(fields)
        if getattr(result.iterations, "shape", ()) != batched[0].shape[:1]:
            steps = depth_of(self) or torch.nan
            result.iterations = torch.full(batched[0].shape[:1], steps, device=self.device)
        return result


def named_fields(module: nn.Module, returned: Any, axes: int = 1) -> Mapping[str, Any]:
    """The fields of the dictionary, named tuple or dataclass that a ``module`` returned.

    One must be a tensor with at least so many ``axes``.
    """
    fields = returned._asdict() if hasattr(returned, "_asdict") else returned
    fields = fields if isinstance(fields, Mapping) else getattr(fields, "__dict__", {})
    if not any(isinstance(value, Tensor) and value.ndim >= axes for value in fields.values()):
        raise InputError(
            f"{type(module).__name__}.forward gave a {type(returned).__name__} with no named "
            'tensor; return a dictionary of what the loss and the metrics read, such as {"x": x}'
        )
    return fields


def depth_of(solver: Solver[Any, Any, Any]) -> int | None:
    """A network's number of layers. A plain module may keep one in ``layers``."""
    layers = getattr(solver.module if isinstance(solver, Plain) else solver, "layers", None)
    return layers if isinstance(layers, int) else None


def as_solver(model: nn.Module, name: str = "the model") -> Solver[Any, Any, Any]:
    """``model`` if it is a solver, and otherwise a solver that shares its weights."""
    checks.instance(name, model, nn.Module, "a torch.nn.Module")
    return model if isinstance(model, Solver) else Plain(model)


def as_given(solver: Solver[Any, Any, Any]) -> Any:
    """The inverse of :func:`as_solver`."""
    if not isinstance(solver, Plain):
        return solver
    if solver.training_seconds is not None:
        vars(solver.module)["training_seconds"] = solver.training_seconds
    return solver.module
