"""What a log shows as a whole: its noise, a wrong unit, offsets, or a missing direct path."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from unfold.errors import InputError
from unfold.io.columns import METRES
from unfold.io.fixes import Fix, stacked
from unfold.io.geodesy import LocalFrame
from unfold.io.range_captures import baselines
from unfold.refine.positions.noise import (
    Scatter,
    held_out_misses,
    level,
    rough_level,
    scatter,
    with_own_offsets,
)
from unfold.refine.positions.problem import RangeProblem, range_problem
from unfold.solvers.cfn_ao.solver import CFNAO
from unfold.tasks.answer import Notes
from unfold.tasks.locate.altitude import Inputs, on_the_earth
from unfold.tasks.locate.batches import batches

# How many fixes, spread over the log, show its noise, and how many try each other reading of it.
NOISE_FIXES, READING_FIXES = 256, 32
# The noise is measured if there are this many fixes, and this many ranges to spare among them.
LEAST_FIXES, LEAST_FREEDOM = 10, 30
# How many ranges are held out in turn. The log has outliers if the solver's error in predicting
# them is under this share of that of least squares.
HELD_OUT, ROBUST_SHARE = 256, 0.7
# Ranges lack the direct path if adding it shrinks the noise this much.
BASELINE_GAIN = 10
# Another unit is suspected if it shrinks the noise this much, with this many ranges to spare.
# Offsets that differ between fixes need the same gain.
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
    solver: CFNAO,
    may_lack_baseline: bool,
    notes: Notes,
) -> Survey:
    """Fit a sample of the fixes. Bistatic ranges that lack the direct path are refused."""
    log = _Log(fixes, height, origin, solver)
    fitted, found = log.fitted, log.fitted(NOISE_FIXES)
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
    is_plain = is_long and found.is_plain_noise()
    if is_plain or (is_long and noise > SUSPICIOUS * spread):
        share = log.robust_share()
        if share < ROBUST_SHARE:
            noise, is_plain = min(noise, share * found.plain_level()), False
    is_suspicious = noise > SUSPICIOUS * spread and found.freedom.sum() >= UNIT_FREEDOM
    if is_suspicious:
        # Uncalibrated radios add one length to all ranges, which costs the positions little.
        excess = float(np.median(found.excess))
        centred = fitted(NOISE_FIXES, offset=-excess)
        shifted = centred.robust_level()
        factor, mistake = min(_other_units(), key=lambda unit: log.rough_level(unit[0]))
        least = fitted(factor=factor).robust_level()
        if least < min(noise / UNIT_GAIN, shifted / OFFSET_GAIN, CONVINCING * spread):
            notes.add(
                f"the unit looks wrong: the residual falls from {noise:.3g} to {least:.3g} if "
                f"{mistake}"
            )
            return Survey(fits_nothing=True)
    if is_long and (rest := log.level_with_own_offsets(noise)) is not None:
        notes.add(
            "each fix has an offset of its own, as pseudoranges and time differences do: with it "
            f"the residual falls from {noise:.3g} to {rest:.3g}. `locate` needs true ranges"
        )
        return Survey(fits_nothing=True)
    if is_suspicious:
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
    if not is_plain:
        return Survey()
    notes.add(f"the log shows a noise of {found.plain_level():.3g}; each fix is judged against it")
    return Survey(found.plain_level())


@dataclass
class _Log:
    """Fits of a log's fixes, as its ``solver`` sees them."""

    fixes: Sequence[Fix]
    height: float | None
    origin: LocalFrame | None
    solver: CFNAO

    def fitted(self, count: int = READING_FIXES, **changes: Any) -> Scatter:
        """How up to ``count`` fixes fit, with the ``changes`` of :meth:`_problem`."""
        parts = [scatter(self._problem(inputs, **changes)) for inputs in self._sample(count)]
        return Scatter(*map(np.concatenate, zip(*parts, strict=True)))

    def rough_level(self, factor: float) -> float:
        """Roughly the noise, if the ranges are multiplied by ``factor``."""
        problems = (self._problem(inputs, factor) for inputs in self._sample(READING_FIXES))
        levels = np.concatenate([rough_level(problem) for problem in problems])
        return float(np.median(levels)) if len(levels) else np.inf

    def level_with_own_offsets(self, noise: float) -> float | None:
        """The noise with an offset for each fix, if far below ``noise`` and a shared offset's."""
        parts = [with_own_offsets(self._problem(each)) for each in self._sample(NOISE_FIXES)]
        offsets, squares, freedom = np.hstack(parts)
        needed = UNIT_GAIN * (least := level(squares, freedom))
        if freedom.sum() < LEAST_FREEDOM or needed > noise:
            return None
        shared = self.fitted(NOISE_FIXES, offset=-float(np.median(offsets)))
        return least if needed < shared.robust_level() else None

    def robust_share(self) -> float:
        """The solver's error in predicting a range that it has not seen, over least squares'."""
        solver, rng, parts = copy.copy(self.solver), np.random.default_rng(0), []
        solver.refine = False
        turns = max(HELD_OUT // len(self.fixes), 1)
        for inputs in self._sample(HELD_OUT, turns):
            held_out = _one_path_each(inputs, rng)
            rest = inputs | {"ranges": np.where(held_out, np.nan, inputs["ranges"])}
            rest, z = on_the_earth(rest, self.height, self.origin)
            problem, robust = self._problem(inputs), solver(**rest, height=z).position.cpu()
            mask = problem.valid.new_tensor(held_out).view_as(problem.valid)
            parts.append(held_out_misses(problem, mask, robust))
        misses = np.hstack(parts)
        if misses.shape[1] < HELD_OUT / 4:
            return 1.0
        # The larger half of the misses may be those of outliers, which nothing predicts.
        robust_miss, plain_miss = np.sort(misses)[:, : misses.shape[1] // 2].sum(1)
        return float(robust_miss / plain_miss) if plain_miss else 1.0

    def _sample(self, count: int, turns: int = 1) -> Iterator[Inputs]:
        """Up to ``count`` fixes, each ``turns`` times, in batches."""
        # A constant stride could pick one tag of several, or only fixes with too few ranges.
        places = np.random.default_rng(0).permutation(len(self.fixes))[:count]
        sample = [self.fixes[place] for place in places] * turns
        return (stacked([sample[place] for place in batch]) for batch in batches(sample))

    def _problem(
        self, inputs: Inputs, factor: float = 1.0, offset: float = 0.0, baseline: bool = False
    ) -> RangeProblem:
        """The ranges less what the site adds, and then changed as the last three say."""
        ranges, site = inputs["ranges"], self.solver.site
        if site is not None:
            groups = [
                site.raw.new_tensor(inputs[n], dtype=torch.float64) for n in inputs if n != "ranges"
            ]
            ranges = (ranges - site.of_paths(groups).numpy(force=True)) / site.scale.item()
        if baseline:
            ranges = ranges + baselines(inputs["transmitters"], inputs["receivers"])
        changed = inputs | {"ranges": factor * ranges + offset}
        inputs, z = on_the_earth(changed, self.height, self.origin)
        stations = inputs["transmitters"], inputs.get("receivers")
        return range_problem(inputs["ranges"], *stations, z, None, torch.device("cpu"))[0]


def _one_path_each(inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
    """A random range of each fix, with any others to the same anchor, which share its errors."""
    is_there = np.isfinite(inputs["ranges"])
    lots = (is_there + rng.random(is_there.shape)).reshape(len(is_there), -1)
    if "receivers" in inputs:
        return is_there & (lots == lots.max(1, keepdims=True)).reshape(is_there.shape)
    anchors = inputs["transmitters"]
    chosen = anchors[np.arange(len(anchors)), lots.argmax(1)]
    return is_there & (anchors == chosen[:, None]).all(2)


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
