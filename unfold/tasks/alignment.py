"""A threshold that was logged a few samples before or after the signs that it made."""

import numpy as np

from unfold.errors import Tell
from unfold.tasks.screening import Chunk

LAGS = (1, -1, 2, -2, 3, -3, 4, -4)
# In standard deviations: a threshold shows in the signs from here on, and a moved one from here.
SHOWS, SHOWS_CLEARLY = 4.0, 6.0
# A threshold that resembles itself more than this after a move may just follow the signal.
MOST_LIKENESS = 0.3


def realigned(chunk: Chunk, tell: Tell) -> Chunk:
    """With the threshold moved in time, if only then the samples fall where it rises."""
    if chunk.threshold is None:
        return chunk
    y, threshold = chunk.y, chunk.threshold - chunk.threshold.mean(-1, keepdims=True)
    if not threshold.any() or _opposition(y, threshold) > SHOWS:
        return chunk
    lag = max(LAGS, key=lambda lag: _opposition(y, np.roll(threshold, -lag, -1)))
    moved = np.roll(threshold, -lag, -1)
    is_alike = abs(np.vdot(moved, threshold)) > MOST_LIKENESS * abs(np.vdot(moved, moved))
    if is_alike or _opposition(y, moved) < SHOWS_CLEARLY:
        return chunk
    tell(
        f"the threshold is {abs(lag)} sample{'s' * (abs(lag) > 1)} "
        f"{'late' if lag > 0 else 'early'} against the signs, and is moved to match them"
    )
    # The samples at one end are left without a threshold.
    sources = np.arange(y.shape[-1]) + lag
    unknown = np.broadcast_to((sources < 0) | (sources >= y.shape[-1]), y.shape)
    return chunk._replace(threshold=np.roll(chunk.threshold, -lag, -1)).without(unknown)


def _opposition(y: np.ndarray, threshold: np.ndarray) -> float:
    """By how many standard deviations the two are correlated negatively."""
    products = (y * threshold.conj()).real
    return float(-products.sum() / np.linalg.norm(products))
