"""The interface every algorithm implements."""

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from unfold.core import arguments, checks, driver, registry
from unfold.core.constants import Constant, Layer, Values
from unfold.core.forms import Preset, inheriting
from unfold.core.loop import Problem, State
from unfold.core.result import Result
from unfold.core.settings import schedule_of
from unfold.errors import InputError
from unfold.numerics import devices

Output = TypeVar("Output", bound=Result)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Let modules draw their first weights from ``seed``, and leave the global state as it was."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        yield


class Solver(nn.Module, Generic[Problem, State, Output]):
    """An iteration written once, run with fixed constants or with learned ones.

    A subclass declares ``constants`` and implements ``init``, ``step`` and ``postprocess`` over
    two dataclasses of tensors: the problem, which stays fixed, and the state. Its ``forward``
    checks the input, flattens the batch axes into one and calls :meth:`solve`.

    Args:
        mode: ``"classical"`` fixes the constants, and ``"unfolded"`` learns them.
        preset: The form: ``"printed"``, ``"classical"``, ``"network"`` or another of the
            solver's ``presets``. By default the one that suits the mode.
        literal: The same as ``preset="printed"``, in classical mode.
        front_end: A :class:`FrontEnd` to train with the solver.
        thresholding: A module that takes the place of the solver's own thresholding step. It is
            called as ``thresholding(values, level)`` and returns a tensor like ``values``; each
            solver gives the shapes. It is trained and saved with the solver.
        layers: Depth of the unfolded network.
        trained_layers: For a network that was made deeper, the depth that it was trained at.
            The layers beyond repeat the last of those.
        iterations: Most steps of the classical solver.
        learn: For any constant by name, ``"layer"``, ``"shared"``, ``"frozen"`` or
            ``"adaptive"``.
        checkpointing: Recompute each layer in the backward pass, to train in less memory.
        **values: Any option of the form, and any constant: its classical value, or where
            learning starts.
    """

    constants: ClassVar[dict[str, Constant]] = {}
    presets: ClassVar[dict[str, Preset]] = {"classical": Preset(), "network": Preset(network=True)}
    statistic_names: ClassVar[tuple[str, ...]] = ()
    unfoldable: ClassVar[bool] = True
    follows_autocast: ClassVar[bool] = False
    default_layers: ClassVar[int] = 12
    default_iterations: ClassVar[int] = 100
    refine = False
    training_seconds: float | None = None
    earlier_models: Sequence[str] = ()  # for a shipped model, its names in each release
    settings: dict[str, Any]
    anchor: Tensor
    form: Any

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        registry.register(cls)
        if "__init__" in vars(cls) and not registry.is_built_in(cls):
            cls.__init__ = arguments.recording_defaults(cls.__init__)  # type: ignore[method-assign]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Record the arguments by name, so that a checkpoint can build the solver again."""
        solver = super().__new__(cls)
        solver.__dict__["settings"] = arguments.named(cls, args, kwargs)
        return solver

    def __init__(
        self,
        *,
        mode: str = "classical",
        preset: str | None = None,
        literal: bool = False,
        layers: int | None = None,
        trained_layers: int | None = None,
        iterations: int | None = None,
        learn: Mapping[str, str] | None = None,
        checkpointing: bool = False,
        front_end: nn.Module | None = None,
        thresholding: nn.Module | None = None,
        **values: Any,
    ) -> None:
        super().__init__()
        self.mode = checks.choice("mode", mode, ("classical", "unfolded"))
        self.layers = self.default_layers if layers is None else checks.count("layers", layers)
        self.trained_layers = self.layers  # `layers` is lower in a view from `cut`
        if trained_layers is not None and self.unfolded:
            self.trained_layers = min(checks.count("trained_layers", trained_layers), self.layers)
        self.iterations = self.default_iterations
        if iterations is not None:
            self.iterations = checks.count("iterations", iterations, least=0)
            if self.unfolded and layers is None:
                warnings.warn(
                    f"this network runs {self.layers} layers; iterations={iterations} is the cap "
                    "of the classical solver, so give layers= to set the depth",
                    stacklevel=2,
                )
        if self.unfolded and not self.unfoldable:
            raise InputError(f"{type(self).__name__} has nothing to learn; use mode='classical'")
        if checks.literal(literal, self.unfolded):
            preset = "printed"
        usual = "network" if self.unfolded else "classical"
        self.preset = checks.choice("preset", preset or usual, list(self.presets))
        self.literal = self.preset == "printed"
        self.form = self.presets[self.preset].form.changed(values)
        self.checkpointing, self.front_end = checkpointing, front_end
        if thresholding is not None:
            checks.instance("thresholding", thresholding, nn.Module, "a torch.nn.Module")
            checks.takes("thresholding", thresholding.forward, ("values", "level"))
        self.thresholding = thresholding
        self.schedule = schedule_of(self, learn or {}, values)
        # Follows .to(device) even where there is no parameter.
        self.register_buffer("anchor", torch.empty(0), persistent=False)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """``forward``, in the input's precision even inside ``torch.autocast``."""
        with nullcontext() if self.follows_autocast else devices.without_autocast(self.device):
            return super().__call__(*args, **kwargs)

    @property
    def budget(self) -> int:
        """The most steps: ``layers`` or ``iterations``."""
        return self.layers if self.unfolded else self.iterations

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

    def objective(self, problem: Problem, state: State, layer: Layer) -> Tensor | None:
        """``(B,)``: what the iteration minimises, at this step's constants. None if unknown."""
        return None

    def statistics(self, problem: Problem, state: State) -> Tensor:
        """``(B, S)``: the ``statistic_names``, free of units and of order one."""
        raise NotImplementedError

    def layer(
        self, problem: Problem, state: State, index: int = -1, values: Values | None = None
    ) -> Layer:
        """The constants of step ``index`` for this state; by default those of the last layer."""
        if not self.schedule.adaptive:
            return self.schedule(index, values=values)
        with torch.no_grad():
            statistics = self.statistics(problem, state)
        return self.schedule(index, statistics, self.trained_layers, values=values)

    def refined(self, problem: Problem, result: Output) -> Output:
        """The refinement stage, run when ``refine`` is set."""
        raise NotImplementedError

    def chunk_size(self, problem: Problem) -> int | None:
        """How many problems to iterate at once on a CPU, to stay in cache. None takes all."""
        return None

    def footprint(self, problem: Problem) -> int | None:
        """About the most bytes that one problem needs, without gradients. None if unknown."""
        return None

    def attempt(self, problem: Problem, size: int, history: bool) -> Output:
        """Iterate on ``size`` problems, from ``init`` to ``postprocess``."""
        return driver.attempt(self, problem, size, history)

    def solve(self, problem: Problem, shape: tuple[int, ...], history: bool = False) -> Output:
        """Run the iteration on a flat batch and give the result the batch axes ``shape``."""
        if getattr(history, "ndim", 0):
            raise InputError(
                f"history is True or False, but got an array; {type(self).__name__} takes one "
                "input fewer than it was given, so leave that one out"
            )
        return driver.solve(self, problem, shape, history)

    def unroll(self, layers: int, learn: Mapping[str, str] | None = None) -> Self:
        """This very iteration as a network of ``layers`` steps, trainable from these very values.

        Constants that are zero, or that no gradient can reach, stay frozen.
        """
        if self.unfolded:
            raise InputError("this solver is a network already; unroll a classical one")
        values = {name: value[0] for name, value in self.schedule.learned().items()}
        changes = {"mode": "unfolded", "preset": self.preset, "layers": layers, "learn": learn}
        return self.rebuilt(self.weights(), **values | changes | {"literal": False})

    def rebuilt(self, weights: Mapping[str, Tensor] | None = None, /, **changes: Any) -> Self:
        """A new solver from this one's arguments with ``changes``, on the same device."""
        settings = copy.deepcopy(self.settings) | changes
        if not settings.get("literal"):
            settings.pop("literal", None)
        with seeded(0):
            build = partial(arguments.construct, type(self))
            other = inheriting(build, settings, chosen=changes).to(self.device)
        assign_weights(other, weights or {})
        return other.train(self.training)

    def cut(self, steps: int) -> Self:
        """A view that stops after at most ``steps`` steps. A network has no more than it has."""
        view = copy.copy(self)
        view.iterations, view.layers = steps, min(steps, self.layers)
        return view

    def second_stages(self) -> list[Self]:
        """If learned steps follow the layers, views that stop after each, from the fewest."""
        return []

    def weights(self) -> dict[str, Tensor]:
        """Every parameter and buffer that is not a constant's value, by name."""
        own = ("schedule.raw.", "schedule.exact.")
        return {name: v for name, v in self.state_dict().items() if not name.startswith(own)}

    def __setattr__(self, name: str, value: Any) -> None:
        """PyTorch would hide a module of this name behind the method, without a word."""
        if name == "weights" and isinstance(value, nn.Parameter | nn.Module):
            raise InputError("a solver has a method `weights`; give yours another name")
        super().__setattr__(name, value)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """PyTorch's, with the remedy if the state may be that of an earlier release's model."""
        try:
            return super().load_state_dict(*args, **kwargs)
        except RuntimeError as error:
            if not self.earlier_models:
                raise
            calls = " or ".join(f'unfold.load("{name}")' for name in self.earlier_models)
            raise RuntimeError(
                f"{error}\nThis name may have been retrained since the state was saved. "
                f"Load the model of that release: {calls}"
            ) from None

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


AnySolver = Solver[Any, Any, Any]


def assign_weights(solver: AnySolver, weights: Mapping[str, Tensor]) -> None:
    """Give a solver copies of ``weights``, in their own precision. Its others stay as they are."""
    own = solver.state_dict(keep_vars=True)
    for name, value in weights.items():
        if name not in own or own[name].shape != value.shape:
            have = f"shape {tuple(own[name].shape)}" if name in own else "no such weight"
            raise InputError(
                f"the model's {name} has shape {tuple(value.shape)}, and this solver has "
                f"{have}; keep the settings that the model was trained with"
            )
        own[name].data = value.detach().to(own[name].device, copy=True)
