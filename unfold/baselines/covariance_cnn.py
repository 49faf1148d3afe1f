"""A black box from the signs' covariance to a spectrum of angles."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics.peaks import between_points, largest_peaks
from unfold.physics.arrays import LinearArray

# The four convolutions leave nothing of a smaller covariance without padding.
PADDED_BELOW = 12


class CovarianceCNN(nn.Module):
    """Four convolutions and a dense network that say, for each angle, whether a source is there.

    G. K. Papageorgiou, M. Sellathurai and Y. C. Eldar, "Deep networks for direction-of-arrival
    estimation in low SNR", IEEE Trans. Signal Process., vol. 69, 2021, pp. 3714-3729. The paper's
    network has 256 channels and three hidden dense layers, and sees unquantised data. This one is
    sized for a CPU, and interpolates its peaks between grid points. Train it with :meth:`loss`.

    Args:
        array: The line of sensors, whose number is then fixed.
        sources: How many peaks are listed, unless the scene says.
        sector: The angles that it can report.
        grid_step: In degrees.
        channels: Of each convolution.
        hidden: The width of the dense layer.
    """

    grid: Tensor

    def __init__(
        self,
        array: LinearArray,
        sources: int,
        sector: tuple[float, float] = (-60.0, 60.0),
        grid_step: float = 1.0,
        channels: int = 32,
        hidden: int = 256,
    ) -> None:
        super().__init__()
        checks.instance("array", array, LinearArray, "a line of sensors, such as ULA(20)")
        self.sensors, self.sources = array.sensors, checks.count("sources", sources)
        self.grid_step = checks.positive("grid_step", grid_step)
        if not sector[0] + sources * grid_step <= sector[1]:
            raise InputError(f"sector must be (low, high) with room for the sources, got {sector}")
        self.register_buffer("grid", torch.arange(sector[0], sector[1] + grid_step / 2, grid_step))
        padding = int(self.sensors < PADDED_BELOW)
        side, parts = (self.sensors + 2 * padding - 1) // 2 + 3 * (2 * padding - 1), []
        for inputs, size, stride in [(3, 3, 2), *[(channels, 2, 1)] * 3]:
            convolution = nn.Conv2d(inputs, channels, size, stride, padding)
            parts += [convolution, nn.BatchNorm2d(channels), nn.ReLU()]
        dense = [
            nn.Linear(channels * side**2, hidden),
            nn.ReLU(),
            nn.Linear(hidden, len(self.grid)),
        ]
        self.network = nn.Sequential(*parts, nn.Flatten(), *dense)

    def forward(self, y: checks.Data, sources: int | None = None) -> dict[str, Tensor]:
        """``angles``, ``count`` and ``spectrum`` for signs ``(..., sensors, snapshots)``."""
        y = checks.signs(y, self.grid.device, iq=True)
        shape = checks.batch_shape("y", y, sensors=self.sensors, snapshots=None)
        covariance = (y @ y.mH / (2 * y.shape[-1])).reshape(-1, self.sensors, self.sensors)
        image = torch.stack([covariance.real, covariance.imag, covariance.angle() / torch.pi], 1)
        logits, count = self.network(image.to(self.grid.dtype)), sources or self.sources
        places = between_points(logits, largest_peaks(logits, count)).detach()
        angles = (self.grid[0] + self.grid_step * places).sort().values
        return {
            "angles": angles.reshape(*shape, -1),
            "count": torch.full(shape, count, device=y.device),
            "spectrum": logits.sigmoid().reshape(*shape, -1),
            "logits": logits.reshape(*shape, -1),
            "grid": self.grid,
        }

    @staticmethod
    def loss(result: Any, batch: Any) -> Tensor:
        """The cross-entropy at each angle. A source's label is a bump one grid step wide."""
        steps = (result.grid - batch.truth["angles"][..., None]) / (result.grid[1] - result.grid[0])
        labels = (-steps.square() / 2).exp().nan_to_num().amax(1)
        return binary_cross_entropy_with_logits(result.logits, labels, reduction="none").sum(1)
