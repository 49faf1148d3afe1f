"""A receiver whose threshold and array are trained together with a solver."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics.thresholds import power, root
from unfold.physics.arrays import LinearArray
from unfold.physics.quantizers import POWER_RATIO, quantize

PARTS = ("level", "pattern", "positions", "gains")


class FrontEnd(nn.Module):
    """Takes the signs of a scene's analogue samples again, with parts that are learned.

    Give it to a solver as ``front_end``. Training and comparisons then measure each problem
    through it, and it is saved with the model. A direct call of the solver does not use it.

    Args:
        shape: Of one problem's samples: ``(sensors, snapshots)`` or ``(chirps, samples)``.
        learn: Any of ``level`` and ``pattern`` of the threshold, and ``positions`` and ``gains``
            of a linear array.
        power_ratio: The threshold's first power, over that of the samples.
        positions: The array's first positions; by default half a wavelength apart.
    """

    def __init__(
        self,
        shape: Sequence[int],
        learn: Sequence[str] = ("level", "pattern"),
        power_ratio: float = POWER_RATIO,
        positions: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise InputError(f"a FrontEnd's shape is two sizes, such as (60, 64); got {shape!r}")
        if positions is not None and len(positions) != shape[0]:
            raise InputError(f"the FrontEnd has {shape[0]} sensors, but {len(positions)} positions")
        self.settings = {
            "shape": [checks.count("shape", size) for size in shape],
            "learn": [checks.choice("learn", part, PARTS) for part in learn],
            "power_ratio": checks.positive("power_ratio", power_ratio),
            "positions": positions,
        }
        line = [0.5 * sensor for sensor in range(shape[0])] if positions is None else positions
        starts = {
            "level": torch.tensor(math.log(power_ratio) / 2),
            "pattern": torch.randn(*shape, 2, generator=torch.Generator().manual_seed(0)),
            "positions": torch.tensor(line, dtype=torch.float32),
            "gains": torch.tensor([1.0, 0.0]).repeat(shape[0], 1),
        }
        for part, start in starts.items():
            if part in learn:
                self.register_parameter(part, nn.Parameter(start))
            else:
                self.register_buffer(part, start)
        self.moves_array = bool({"positions", "gains"} & set(learn)) or positions is not None

    def threshold(self, rms: Tensor | float = 1.0) -> Tensor:
        """The threshold for samples of this ``rms``, signal and noise together."""
        pattern = torch.view_as_complex(self._part("pattern"))
        return pattern * (self._part("level").exp() / root(power(pattern).mean())) * rms

    def array(self) -> LinearArray:
        """The array as it stands, with gradients. Its gains have unit RMS."""
        gains = torch.view_as_complex(self._part("gains"))
        return LinearArray(self._part("positions"), gains / root(power(gains).mean()))

    def forward(
        self, truth: dict[str, Tensor], setup: dict[str, Any]
    ) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The solver's inputs and setup for the problems with this ``truth``."""
        analog, shape = truth.get("analog"), self._part("pattern").shape[:-1]
        if analog is None:
            raise InputError("a FrontEnd needs a synthetic scene, which has the analogue samples")
        if analog.shape[1:] != shape:
            raise InputError(
                f"the FrontEnd has shape {tuple(shape)}, but this scene's samples have shape "
                f"{tuple(analog.shape[1:])}; give it that shape, and the scene fixed sizes"
            )
        # An automatic gain control knows the power only roughly, so the level tells no magnitude.
        rough = torch.exp2(torch.view_as_real(analog)[:, :1, :1, 0].mul(1e3).frac().abs() - 0.5)
        rms = root(power(analog).mean((1, 2), keepdim=True)) * rough
        if self.moves_array:
            array, angles = self.array(), truth["angles"].nan_to_num()
            change = array.steering(angles) - setup["array"].steering(angles)
            analog, setup = analog + change @ truth["signals"], setup | {"array": array}
        threshold = self.threshold(rms)
        return {"y": quantize(analog, threshold), "threshold": threshold}, setup

    def _part(self, name: str) -> Tensor:
        return getattr(self, name)
