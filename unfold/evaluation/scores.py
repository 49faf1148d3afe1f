"""Per-problem scores, and how each is summarised over trials."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

SUMMARIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda values: np.nanmean(values, -1),
    "median": lambda values: np.nanmedian(values, -1),
    "percent": lambda values: 100 * np.nanmean(values, -1),
    "total": lambda values: np.nansum(values, -1),
    "rms": lambda values: np.sqrt(np.nanmean(values, -1)),
    "db": lambda values: 10 * np.log10(np.nanmean(values, -1)),
}
DRAWS = 400


class Score(NamedTuple):
    """A metric's values, and how they are summarised.

    Attributes:
        values: One for each problem, NaN where the metric does not apply. A model that was
            trained several times has a row of them for each seed.
        summary: ``mean``, ``median``, ``percent`` or ``total``; or for squares, ``rms`` or ``db``.
        tuned_on: Whether the search for the hand-tuned rival lowers it along with the headline.
    """

    values: Tensor
    summary: str = "mean"
    tuned_on: bool = False

    def value(self) -> float:
        """The summary over all problems, and the mean of that over the seeds."""
        return float(self._summarise(self._by_seed()).mean())

    def interval(self) -> tuple[float, float]:
        """A 95 % interval for :meth:`value`, over the draw of the problems and of the seeds."""
        draws = self._draws()
        # Student's law for a few seeds is wide enough to pass what the metric can be.
        if self.summary != "db" and not (self._by_seed() < 0).any():
            is_share = self.summary == "percent" and not (self._by_seed() > 1).any()
            draws = draws.clip(0, 100 if is_share else None)
        return _middle(draws)

    def without_worst(self) -> float | None:
        """The value without the problem that makes up over half of the sum, if there is one."""
        values = self._by_seed()
        if self.summary not in ("mean", "rms", "db") or (values < 0).any():
            return None
        totals = np.nansum(values, 0)
        if np.count_nonzero(totals) < 3 or totals.max() <= totals.sum() / 2:
            return None
        return float(self._summarise(np.delete(values, totals.argmax(), 1)).mean())

    def _by_seed(self) -> np.ndarray:
        return np.atleast_2d(self.values.detach().cpu().double().numpy())

    def _draws(self, stream: int = 0) -> np.ndarray:
        """Bootstrap values. Scores of equal length resample the same problems, and so are paired.

        A few seeds are too few to resample, so their mean varies by Student's law, in an order
        that ``stream`` decides.
        """
        values = self._by_seed()
        seeds, size = values.shape
        picks = np.random.default_rng(0).integers(size, size=(DRAWS, size))
        draws = np.mean([self._summarise(row[picks]) for row in values], 0)
        if seeds == 1:
            return draws
        student = stdtrit(seeds - 1, (np.arange(DRAWS) + 0.5) / DRAWS)
        spread = self._summarise(values).std(ddof=1) / math.sqrt(seeds)
        return draws + spread * np.random.default_rng((1, stream)).permutation(student)

    def _summarise(self, values: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            # No problem with a value gives NaN, and no error at all gives -inf dB.
            warnings.simplefilter("ignore", RuntimeWarning)
            return SUMMARIES[self.summary](values)


def _middle(draws: np.ndarray) -> tuple[float, float]:
    """The ends of the middle 95 %."""
    ordered = np.sort(draws[~np.isnan(draws)])
    if not len(ordered):
        return np.nan, np.nan
    return float(ordered[len(ordered) // 40]), float(ordered[-1 - len(ordered) // 40])


class Difference(NamedTuple):
    """One model's score less another's on the same problems, with its 95 % interval."""

    value: float
    low: float
    high: float

    @property
    def real(self) -> bool:
        """Whether the interval leaves out zero."""
        return self.low > 0 or self.high < 0

    @property
    def beaten(self) -> bool:
        """Whether the first model's error is really the higher, or is not a number."""
        return self.low > 0 or math.isnan(self.value)


def difference(one: Score, other: Score) -> Difference:
    """``one`` less ``other``, by a paired bootstrap over the problems that both were given."""
    size = min(one.values.shape[-1], other.values.shape[-1])
    one, other = (score._replace(values=score.values[..., :size]) for score in (one, other))
    ours, theirs = one._draws(0), other._draws(1)
    with np.errstate(invalid="ignore"):  # Two models without any error are both at -inf dB.
        gaps = np.where(ours == theirs, 0, ours - theirs)
    low, high = _middle(gaps) if size > 1 else (math.nan, math.nan)
    return Difference(
        0.0 if one.value() == other.value() else one.value() - other.value(), low, high
    )


Scores = dict[str, Score]
"""By name. The first is the headline error, which charges for every miss; lower is better."""


def merge(parts: Iterable[Scores]) -> Scores:
    """The scores of several batches together, on the CPU."""
    batches = list(parts)
    kinds = {name: score for scores in batches for name, score in scores.items()}

    def joined(name: str) -> Tensor:
        return torch.cat([s[name].values.detach().cpu().double() for s in batches if name in s])

    return {name: score._replace(values=joined(name)) for name, score in kinds.items()}


def over_seeds(runs: Sequence[Scores]) -> Scores:
    """The scores of one model's several trainings, on the same problems, as those of one row."""
    if len(runs) == 1:
        return runs[0]
    return {
        name: score._replace(values=torch.stack([scores[name].values for scores in runs]))
        for name, score in runs[0].items()
    }


def summarise(scores: Scores) -> dict[str, float]:
    """One number for each score."""
    return {name: score.value() for name, score in scores.items()}


def headline(scores: Scores) -> Score:
    """The score that models are ranked by."""
    return next(iter(scores.values()))


def ranked(errors: Mapping[str, Score]) -> list[str]:
    """The models from the lowest error to the highest."""
    return sorted(errors, key=lambda name: np.nan_to_num(errors[name].value(), nan=np.inf))


def leaders(errors: Mapping[str, Score]) -> list[str]:
    """The model with the lowest error, then those that it does not beat beyond the noise."""
    best, *others = ranked(errors)
    gaps = {name: difference(errors[name], errors[best]) for name in others}
    return [best, *(name for name, gap in gaps.items() if not gap.beaten)]


def verdict(errors: Mapping[str, Score]) -> str:
    """Who wins, in a few words."""
    names = leaders(errors)
    return f"Lowest error: {names[0]}" if len(names) == 1 else f"Tie: {', '.join(names)}"
