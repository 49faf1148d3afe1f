"""What a log shows as a whole: its noise, a wrong unit, or ranges that lack the direct path."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from unfold.errors import InputError
from unfold.io.columns import METRES
from unfold.io.fixes import Fix, stacked
from unfold.io.geodesy import LocalFrame
from unfold.io.range_captures import baselines
from unfold.refine.positions.noise import Scatter, scatter
from unfold.refine.positions.problem import range_problem
from unfold.solvers.cfn_ao.site import Site
from unfold.tasks.answer import Notes
from unfold.tasks.locate.altitude import on_the_earth
from unfold.tasks.locate.batches import batches

# How many fixes, spread over the log, show its noise, and how many try each other reading of it.
NOISE_FIXES, READING_FIXES = 256, 32
# The noise is measured if there are this many fixes, and this many ranges to spare among them.
LEAST_FIXES, LEAST_FREEDOM = 10, 30
# Ranges lack the direct path if adding it shrinks the noise this much.
BASELINE_GAIN = 10
# Another unit is suspected if it shrinks the noise this much, with this many ranges to spare.
UNIT_GAIN, UNIT_FREEDOM = 3, 6
# It must also do this much better than an offset on all ranges.
OFFSET_GAIN = 1.3
# As shares of the stations' spread: other units are tried above the first noise, and must bring it
# below the second.
SUSPICIOUS, CONVINCING = 0.1, 0.3
# In the same unit: ranges say next to nothing of a position if even those that are kept have the
# first noise, and the best quarter of the fixes has the second over all of theirs.
HOPELESS_KEPT, HOPELESS = 0.25, 0.55


class Survey(NamedTuple):
    """The standard deviation of the ranges, if they show one, and whether none can be trusted."""

    noise_std: float | None = None
    fits_nothing: bool = False


def survey(
    fixes: Sequence[Fix],
    height: float | None,
    origin: LocalFrame | None,
    site: Site | None,
    may_lack_baseline: bool,
    notes: Notes,
) -> Survey:
    """Fit a sample of the fixes. Bistatic ranges that lack the direct path are refused."""

    fitted = partial(_fitted, fixes, height, origin, site)
    found = fitted(NOISE_FIXES)
    if not len(found.freedom):
        return Survey()
    noise, spread = found.robust_level(), float(np.median(found.spread))
    longer = fitted(baseline=True).robust_level() if may_lack_baseline else np.inf
    if longer < noise / BASELINE_GAIN:
        raise InputError(
            f"these ranges fit far better with each baseline added (a residual of {longer:.3g} "
            f"against {noise:.3g}); if they are paths less the direct one, pass "
            "`minus_baseline=True`"
        )
    is_long = len(found.freedom) >= LEAST_FIXES and found.freedom.sum() >= LEAST_FREEDOM
    if noise > SUSPICIOUS * spread and found.freedom.sum() >= UNIT_FREEDOM:
        # Uncalibrated radios add one length to all ranges, which costs the positions little.
        excess = float(np.median(found.excess))
        centred = fitted(NOISE_FIXES, offset=-excess)
        shifted = centred.robust_level()
        least, mistake = min(
            (fitted(factor=f).robust_level(), words) for f, words in _other_units()
        )
        if least < min(noise / UNIT_GAIN, shifted / OFFSET_GAIN, CONVINCING * spread):
            notes.add(
                f"the unit looks wrong: the residual falls from {noise:.3g} to {least:.3g} if "
                f"{mistake}"
            )
            return Survey(fits_nothing=True)
        is_hopeless = (
            shifted > HOPELESS_KEPT * spread and centred.plain_level(0.25) > HOPELESS * spread
        )
        if is_long and (is_hopeless or noise > spread):
            notes.add(f"the ranges miss by {noise:.3g}, and the stations span {2 * spread:.3g}")
            return Survey(fits_nothing=True)
        if is_long and shifted < noise / OFFSET_GAIN:
            notes.add(
                f"all ranges look too {'long' if excess > 0 else 'short'}, which the ellipses do "
                "not allow for; training on the log learns each anchor's offset"
            )
    if not (is_long and found.is_plain_noise()):
        return Survey()
    notes.add(f"the log shows a noise of {found.plain_level():.3g}; each fix is judged against it")
    return Survey(found.plain_level())


def _fitted(
    fixes: Sequence[Fix],
    height: float | None,
    origin: LocalFrame | None,
    site: Site | None,
    count: int = READING_FIXES,
    factor: float = 1.0,
    offset: float = 0.0,
    baseline: bool = False,
) -> Scatter:
    """How up to ``count`` fixes fit, once their ranges are changed as the last three say."""
    # A constant stride could pick one tag of several, or only fixes with too few ranges.
    sample = [fixes[place] for place in np.random.default_rng(0).permutation(len(fixes))[:count]]
    parts = []
    for places in batches(sample):
        inputs = stacked([sample[place] for place in places])
        if site is not None:
            groups = [
                site.raw.new_tensor(inputs[n], dtype=torch.float64) for n in inputs if n != "ranges"
            ]
            offsets = site.of_paths(groups).numpy(force=True)
            inputs["ranges"] = (inputs["ranges"] - offsets) / site.scale.item()
        if baseline:
            inputs["ranges"] += baselines(inputs["transmitters"], inputs["receivers"])
        inputs["ranges"] = factor * inputs["ranges"] + offset
        inputs, z = on_the_earth(inputs, height, origin)
        stations = inputs["transmitters"], inputs.get("receivers")
        problem, _ = range_problem(inputs["ranges"], *stations, z, None, torch.device("cpu"))
        parts.append(scatter(problem))
    return Scatter(*map(np.concatenate, zip(*parts, strict=True)))


def _other_units() -> list[tuple[float, str]]:
    """Factors on the ranges, each with the mistake that it would undo."""
    ranges = {unit: f"the ranges are in {unit} (`range_unit=`)" for unit in METRES}
    stations = {
        unit: f"the stations are in {unit} (give them in metres, or a header such as x_{unit})"
        for unit in METRES
    }
    return [
        *((METRES[unit], ranges[unit]) for unit in ("cm", "ft", "in")),
        *((1 / METRES[unit], stations[unit]) for unit in ("cm", "ft", "in")),
        # Either mistake gives the same factor.
        (1e3, f"{stations['mm']}, or {ranges['km']}"),
        (1e-3, f"{ranges['mm']}, or {stations['km']}"),
        (0.5, "the ranges are round trips, and so are halved"),
    ]
