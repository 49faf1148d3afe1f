"""From the constants that a user gives to a solver's schedule, refusing what would do nothing."""

import inspect
import math
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from unfold.core import registry
from unfold.core.constants import Schedule, repeating_last
from unfold.core.forms import UnusedSetting, Usage
from unfold.errors import InputError

if TYPE_CHECKING:
    from unfold.core.solver import AnySolver


def schedule_of(
    solver: "AnySolver", learn: Mapping[str, str], given: Mapping[str, Any]
) -> Schedule:
    """The schedule for a solver whose form and budget are set."""
    constants, preset, usage = solver.constants, solver.presets[solver.preset], _usage(solver)
    if unknown := [name for name in (*learn, *given) if name not in constants]:
        raise _unknown_setting(solver, unknown[0], usage)
    unused = [name for name in constants if not usage.reads(name, is_constant=True)]
    frozen = dict.fromkeys((*unused, *usage.unlearnable), "frozen")
    preset = replace(preset, learn={**preset.learn, **frozen})
    steps = {
        name: 1 if each.learn == "shared" else solver.layers for name, each in constants.items()
    }
    steps |= usage.steps
    if solver.trained_layers < solver.layers:
        given = {name: repeating_last(value, steps[name]) for name, value in given.items()}
    lengths = steps if solver.unfolded else None
    sharing, values = preset.settle(constants, lengths, learn, given)
    for name, constant in constants.items():
        if constant.needs in values and not any(values[constant.needs]):
            unused.append(name)
            sharing[name] = sharing[name] if name in learn else "frozen"

    _, usual = preset.settle(constants, lengths, {}, {})
    changed = [name for name in unused if not _are_close(values[name], usual[name])]
    for name in (*changed, *filter(lambda option: _is_set(solver, option), usage.unread)):
        message = f"{name} has no effect in this form{_remedy(solver, name)}; omit it"
        if name not in usage.tolerated:
            raise UnusedSetting(name, message)
        warnings.warn(message, stacklevel=3)
    if "adaptive" in sharing.values() and not solver.statistic_names:
        raise InputError(
            f"adaptive constants need {type(solver).__name__} to list `statistic_names` and "
            "compute them in `statistics`"
        )
    return Schedule(constants, sharing, values, steps, unused, len(solver.statistic_names))


def _arguments(solver: "AnySolver") -> tuple[int | None, bool]:
    """Those of :meth:`Form.usage`."""
    return solver.layers if solver.unfolded else None, solver.thresholding is not None


def _usage(solver: "AnySolver") -> Usage:
    """The form's answer. It cannot know the constants that a user's subclass adds."""
    usage: Usage = solver.form.usage(*_arguments(solver))
    if usage.constants is None:
        return usage
    ours: Any = next(filter(registry.is_built_in, type(solver).__mro__))
    added = [name for name in solver.constants if name not in ours.constants]
    return replace(usage, constants=(*usage.constants, *added))


def _are_close(values: list[float], usual: list[float]) -> bool:
    # A constant that is shared between layers has one value, the first of a ramp.
    return all(math.isclose(*pair, rel_tol=1e-5) for pair in zip(values, usual, strict=False))


def _is_set(solver: "AnySolver", option: str) -> bool:
    """Whether an option of the form, or ``thresholding``, differs from the preset's."""
    if option == "thresholding":
        return solver.thresholding is not None
    return getattr(solver.form, option) != getattr(solver.presets[solver.preset].form, option)


def _remedy(solver: "AnySolver", name: str) -> str:
    """A sentence on the one change that would give an unused setting an effect, if there is one."""
    (layers, has_module), is_constant = _arguments(solver), name in solver.constants
    usages = {"without a thresholding module": solver.form.usage(layers, False)}
    for words, form in solver.form.neighbours():
        usages[f"with {words}"] = form.usage(layers, has_module)
    remedies = [words for words, usage in usages.items() if usage.reads(name, is_constant)]
    if is_constant and _usage(solver).reads(name, is_constant):
        remedies = [f"with a {solver.constants[name].needs} above zero"]
    return f". It counts only {' or '.join(remedies)}" if remedies else ""


def _unknown_setting(solver: "AnySolver", name: str, usage: Usage) -> InputError:
    used = [each for each in solver.constants if usage.reads(each, is_constant=True)]
    known = f"this solver's constants are: {', '.join(used) or 'none'}"
    own = inspect.signature(type(solver).__init__).parameters.values()
    named = [each.name for each in own if each.kind is each.KEYWORD_ONLY]
    if options := named + [each.name for each in fields(solver.form)]:
        known += f"; its options: {', '.join(options)}"
    return InputError(f"unknown setting {name!r}; {known}")
