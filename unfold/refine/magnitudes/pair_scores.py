"""How much of each pair of angles on a coarse grid lies inside a subspace.

Along a uniform line, ``a(θk) ⊙ conj(a(θl))`` is one complex sinusoid, whose frequency follows
``sin θk - sin θl``. Its product with a vector is therefore a point of that vector's spectrum. One
FFT for each line serves all pairs, and a pair then costs the same for any number of sensors.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from unfold.numerics.tracing import table
from unfold.physics.arrays import DualULA

# Two angles form a pair if its centred energy is at least this share of the most possible.
LEAST_ENERGY = 0.3
# The spectra have at least this many points for each sensor. Scores are then right to 0.1 %;
# errors of a few percent would raise false peaks on the ridge of pairs with equal differences.
OVERSAMPLING = 16
# So many pairs are scored at once, which keeps those of a large array in the cache.
AT_ONCE = 4096


def pair_scores(array: DualULA, basis: Tensor) -> Tensor:
    """``(B, G, G)``: the share of each pair's energy in the span of ``basis`` ``(B, M, rank)``."""
    # The shared sensor is the origin of both lines, and counts on the first.
    lines = basis[:, : array.first], pad(basis[:, array.first :], (0, 0, 1, 0))
    spectra = torch.cat([torch.fft.fft(line.mT, _points(array)) for line in lines], 2)
    rows = torch.view_as_real(spectra.permute(2, 0, 1).contiguous()).flatten(1)
    bins, shares = (table(build, array, like=basis).split(AT_ONCE) for build in (_bins, _shares))
    inside = []
    for some_bins, their_shares in zip(bins, shares, strict=True):
        # For each pair, a weighted sum of rows: both spectra, interpolated and added.
        # Gathering the rows first would make a whole solve up to twice as slow.
        products = embedding_bag(some_bins, rows, mode="sum", per_sample_weights=their_shares)
        inside.append(products.square().view(len(products), len(basis), -1).sum(2))
    by_pair = torch.cat(inside).T.contiguous()
    return by_pair[:, table(_places, array, like=basis)] * table(_weights, array, like=basis)


def coarse_grid(array: DualULA) -> np.ndarray:
    """About five points to a beam, and at most 4° apart."""
    aperture = array.spacing * max(array.first, array.second)
    return array.grid(min(4.0, 10 / aperture))


def _points(array: DualULA) -> int:
    return 2 ** math.ceil(math.log2(OVERSAMPLING * max(array.first, array.second)))


def _frequencies(array: DualULA) -> np.ndarray:
    """``(pairs, 2, 1)``: where each pair with k ≤ l lies in the spectrum of each line."""
    sines = np.sin(np.radians(coarse_grid(array)[:, None] - [0, array.tilt]))
    lower, upper = np.triu_indices(len(sines))
    return (array.spacing * (sines[upper] - sines[lower]) * _points(array))[..., None]


def _bins(array: DualULA) -> np.ndarray:
    """``(pairs, 8)``: the four points around each frequency, in the two spectra end to end."""
    around = np.floor(_frequencies(array)).astype(np.int64) + np.arange(-1, 3)
    return (around % _points(array) + [[0], [_points(array)]]).reshape(-1, 8)


def _shares(array: DualULA) -> np.ndarray:
    """``(pairs, 8)``: the weights of those points in Lagrange's cubic interpolation."""
    a, b, c, d = (_frequencies(array) % 1 - point for point in range(-1, 3))
    weights = [b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6]
    return np.concatenate(weights, 2).reshape(-1, 8)


def _places(array: DualULA) -> np.ndarray:
    """``(G, G)``: where each pair is in that list. The order of its angles does not matter."""
    size = len(coarse_grid(array))
    lower, upper = np.triu_indices(size)
    places = np.empty((size, size), np.int64)
    places[lower, upper] = places[upper, lower] = np.arange(len(lower))
    return places


def _weights(array: DualULA) -> np.ndarray:
    """One over each centred pair's energy; zero where two angles are too close to form a pair."""
    atoms, sensors = array.atoms(coarse_grid(array)), array.sensors
    energy = sensors - abs(atoms.T @ atoms.conj()) ** 2 / sensors
    return np.where(energy > LEAST_ENERGY * sensors, 1 / np.maximum(energy, 1), 0.0)
