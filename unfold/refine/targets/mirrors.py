"""The mirror images that a comparator without a threshold makes of a weak echo.

Beside a strong echo a, a weak one b can change a sign only where a is near an axis. There, with u
the phase of a, ``u⁴ = 1``, and b turns that phase just as ``-conj(b) u²`` would. So to first order
both give the same signs, and so does either times any power of ``u⁴``.
"""

from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from unfold.core.batching import one_hot
from unfold.numerics import probit
from unfold.physics.arrays import phasor
from unfold.physics.radars import PMCW
from unfold.refine.targets.target_fit import Fit, TargetModel

F = TypeVar("F", bound=Fit)
# The powers of u that make an image: of b if they are multiples of four, and else of -conj(b).
ORDERS = [order for order in range(-12, 15, 2) if order]
# Under this power, in units of the noise in I or Q, the noise alone tells the images apart.
STRONG = 4.0


def suspects(fit: Fit) -> Tensor:
    """``(B, K)``: the other targets of frames that have no threshold and one strong echo."""
    strongest, leader = fit.energies.max(1)
    dominates = (2 * strongest > fit.energies.sum(1)) & (strongest > STRONG * fit.gain.shape[1])
    others = fit.used & ~one_hot(leader, fit.used.shape[1])
    return others & (dominates & ~fit.levels.flatten(1).any(1))[:, None]


def best_image(model: TargetModel, fit: F, slot: int) -> F:
    """With the target in this ``slot`` at the most likely of its images."""
    leader, own = fit.energies.argmax(1)[:, None, None], slice(slot, slot + 1)
    origin = fit.places.take_along_dim(leader, 2)
    phase = fit.amplitudes.take_along_dim(leader, 2).angle()
    alone = replace(
        fit, places=fit.places[..., own], amplitudes=fit.amplitudes[..., own], used=fit.used[:, own]
    )
    rest = model.margins(fit) - model.margins(alone)

    images = []
    for order in ORDERS:
        is_reflected = order % 4 != 0
        places = order * origin + (-alone.places if is_reflected else alone.places)
        if isinstance(model.radar, PMCW):  # The square of a code is one, so the delay stays.
            places[:, ::2] = alone.places[:, ::2]
        echo = -alone.amplitudes.conj() if is_reflected else alone.amplitudes
        images.append(replace(alone, places=places, amplitudes=echo * phasor(order * phase)))
    costs = torch.stack([probit.misfit(rest + model.margins(image)) for image in images], 1)
    best = costs.argmin(1)[:, None, None]

    def chosen(name: str) -> Tensor:
        values = torch.cat([getattr(image, name) for image in images], 2).take_along_dim(best, 2)
        return getattr(fit, name).slice_scatter(values, 2, slot, slot + 1)

    return replace(fit, places=chosen("places"), amplitudes=chosen("amplitudes"))
