"""Per-problem scores, and how each is summarised over trials."""

import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

SUMMARIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mean": lambda values: np.nanmean(values, -1),
    "median": lambda values: np.nanmedian(values, -1),
    "percent": lambda values: 100 * np.nanmean(values, -1),
    "total": lambda values: np.nansum(values, -1),
    "rms": lambda values: np.sqrt(np.nanmean(values, -1)),
    "db": lambda values: 10 * np.log10(np.nanmean(values, -1)),
}


class Score(NamedTuple):
    """One value per problem, NaN where it does not apply. ``rms`` and ``db`` take squares."""

    values: Tensor
    summary: str = "mean"

    def value(self) -> float:
        """The summary over all problems."""
        return float(self._summarise(self.values.detach().cpu().double().numpy()))

    def interval(self) -> tuple[float, float]:
        """A 95 % bootstrap interval for :meth:`value`."""
        values = self.values.detach().cpu().double().numpy()
        draws = self._summarise(np.random.default_rng(0).choice(values, (400, len(values))))
        ordered = np.sort(draws[~np.isnan(draws)])
        if not len(ordered):
            return np.nan, np.nan
        return float(ordered[len(ordered) // 40]), float(ordered[-1 - len(ordered) // 40])

    def _summarise(self, values: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            # No problem with a value gives NaN, and no error at all gives -inf dB.
            warnings.simplefilter("ignore", RuntimeWarning)
            return SUMMARIES[self.summary](values)


Scores = dict[str, Score]
"""By name. The first is the headline error, which charges for every miss; lower is better."""


def merge(parts: Iterable[Scores]) -> Scores:
    """The scores of several batches together, on the CPU."""
    batches = list(parts)
    summaries = {name: score.summary for scores in batches for name, score in scores.items()}
    return {
        name: Score(
            torch.cat([s[name].values.detach().cpu().double() for s in batches if name in s]), kind
        )
        for name, kind in summaries.items()
    }


def summarise(scores: Scores) -> dict[str, float]:
    """One number for each score."""
    return {name: score.value() for name, score in scores.items()}
