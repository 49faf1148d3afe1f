"""What the baselines share."""

from typing import ClassVar

from unfold.core.forms import Closed, Preset
from unfold.core.loop import Problem, State
from unfold.core.solver import Output, Solver


class Baseline(Solver[Problem, State, Output]):
    """A rival method. It stays as its authors gave it, so none of its steps can be replaced."""

    presets: ClassVar = {"classical": Preset(Closed()), "network": Preset(Closed(), network=True)}
