"""1bPER: the one-bit periodogram that the weighted SPICE paper compares with."""

import torch
from torch import Tensor

from unfold.baselines.spectra import Nothing, Periodogram
from unfold.numerics import probit, schur
from unfold.numerics.schur import stack_parts
from unfold.numerics.thresholds import power, ratio, root
from unfold.refine.targets.problem import FrameProblem, ImageResult

NEWTON_STEPS = 5
# Grid points are fitted in groups of about this many samples.
GROUP = 2**18


class OneBitPeriodogram(Periodogram):
    """At each grid point, the most likely amplitude of a lone target under the signs' likelihood.

    The noise level is fitted with it. The cost is the grid times the samples.
    """

    def chunk_size(self, problem: FrameProblem) -> int:
        """One frame fills the processor."""
        return 1

    def postprocess(self, problem: FrameProblem, state: Nothing) -> ImageResult:
        """The noise level differs from point to point, so it is NaN."""
        radar, (size, chirps, samples) = self.radar, problem.y.shape
        signs, levels = (
            stack_parts(part.flatten(1))[:, None] for part in (problem.y, problem.threshold)
        )
        unit = root(levels.square().mean(2))
        places = (torch.from_numpy(b).to(signs) for b in (radar.doppler_bins(), radar.range_bins()))
        fits = []
        for cells in torch.cartesian_prod(*places).split(
            max(GROUP // (chirps * samples * size), 1)
        ):
            slow, fast = radar.doppler_response(cells[:, 0]), radar.range_response(cells[:, 1])
            atoms = (slow[..., None] * fast[:, None]).flatten(1)
            rows = torch.broadcast_tensors(
                stack_parts(atoms), stack_parts(1j * atoms), -levels / unit[..., None]
            )
            fits.append(_most_likely(torch.stack(rows, 2) * signs[:, :, None]))
        real, imaginary, gain = torch.cat(fits, 1).unbind(2)
        image, relative = torch.complex(real, imaginary), ~(gain > 0).all(1)
        peak = root(power(image).amax(1, keepdim=True))
        image = image * torch.where(relative[:, None], 1 / peak, ratio(unit.expand_as(gain), gain))
        return ImageResult(image.view(size, *radar.grid_shape), unit[:, 0] * torch.nan, relative)


def _most_likely(rows: Tensor) -> Tensor:
    """``(..., 3)``: the ``x`` that maximises ``Σ log Φ(x · rows)``, by Newton's method."""
    x, ridge = rows.new_zeros(*rows.shape[:-2], 1, 3), 1e-3 * torch.eye(3, device=rows.device)
    for _ in range(NEWTON_STEPS):
        margins = x @ rows
        slope = probit.hazard(margins)
        hessian = (rows * probit.curvature(margins, slope)) @ rows.mT + ridge
        x = x + slope @ rows.mT @ schur.inverse(hessian)
    return x[..., 0, :]
