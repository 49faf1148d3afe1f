"""How far the noise that a fit leaves is from white, in time and between sensors."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from unfold.numerics.thresholds import power, ratio
from unfold.numerics.tracing import table
from unfold.physics.grid import Grid

# An autocorrelation counts from this many of its standard errors up.
SIGNIFICANT = 3.5
# In half bins of the record's spectrum.
NEARBY = 6
# The correlations between neighbours that are tried. The middle one is white noise.
CORRELATIONS = np.linspace(-0.8, 0.8, 33)
WHITE = len(CORRELATIONS) // 2
# A colour is believed if it leaves this share of white noise's misfit, on this many spare sensors.
BETTER_THAN_WHITE, LEAST_SENSORS = 0.8, 5
# It must also stand out from chance: ρ² times the number of samples has to exceed this.
LEAST_EVIDENCE = 8
# Sources fitted to the noise's peak flatten what is left of it, so its height gets a margin.
MARGIN_PER_CORRELATION, LARGEST_MARGIN = 5, 2.2


def independent_share(residual: Tensor, waveforms: Tensor) -> Tensor:
    """``(B,)``: the share of the snapshots that count as independent.

    A sum of noise times a waveform has more variance than in white noise, by the noise's spectrum
    averaged over the waveform's. The waveform that makes this largest decides.

    Args:
        residual: ``(B, Q, M)``, complex.
        waveforms: ``(B, Q, K)``. Without any, a waveform is taken to be like the noise.
    """
    (snapshots, sensors), count = residual.shape[1:], waveforms.shape[2]
    noise = torch.fft.ifft(_spectra(residual, pooled=True))
    noise *= power(noise) > SIGNIFICANT**2 / (snapshots * max(sensors - count, 1))
    noise[..., 0] = 1
    spectrum = torch.fft.fft(noise).real
    own = _spectra(waveforms) if count else spectrum
    # The fit has removed the noise at a waveform's own frequencies, so the highest level nearby
    # stands in for it. The sum over the lags' sizes is an upper limit.
    around = torch.arange(-NEARBY, 2 * snapshots + NEARBY, device=own.device) % (2 * snapshots)
    nearby = max_pool1d(spectrum.index_select(2, around), 2 * NEARBY + 1, stride=1)
    most = power(noise * torch.fft.ifft(own)).sqrt().sum(2)
    return 1 / torch.minimum((nearby * own).mean(2), most).amax(1).clamp(1, snapshots)


def _spectra(samples: Tensor, pooled: bool = False) -> Tensor:
    """``(B, N, 2Q)`` for ``(B, Q, N)``, each with a mean of one; or ``(B, 1, 2Q)`` for all N."""
    spectra = power(torch.fft.fft(samples.mT, 2 * samples.shape[1]))
    spectra = spectra.mean(1, keepdim=True) if pooled else spectra
    return ratio(spectra, spectra.mean(2, keepdim=True))


def colour(grid: Grid, levels: Tensor, clear: Tensor, sines: Tensor, snapshots: Tensor) -> Tensor:
    """``(B, K)``: how much more noise than white comes from ``sines``; at least one.

    Noise that correlates between neighbours has a broad spatial spectrum. It is fitted by absolute
    differences, which the narrow peak of a missing source hardly moves.

    Args:
        grid: Where ``levels`` were taken.
        levels: ``(B, S)``, the power of what the sources leave, which is one for white noise.
        clear: ``(B, S)``, the points that are not hidden by a source.
        sines: ``(B, K)``.
        snapshots: ``(B,)``, how many are independent.
    """
    shapes = table(_log_spectra, grid, like=levels)
    gaps = torch.where(clear, levels + 1e-9, torch.nan).log()[:, None] - shapes
    heights = gaps.nanquantile(0.5, 2, keepdim=True)
    misfits = (gaps - heights).abs().nanmean(2).nan_to_num()
    least, best = misfits.min(1)
    correlation = table(_correlations, like=levels)[best]
    spare = clear.to(levels.dtype).mean(1) * grid.array.sensors
    believed = (
        (least < BETTER_THAN_WHITE * misfits[:, WHITE])
        & (correlation.square() * snapshots * spare > LEAST_EVIDENCE)
        & (spare >= LEAST_SENSORS)
        # Only along a line can neighbours alternate in sign. On a plane, missing sources fit that.
        & ((correlation > 0) | (grid.array.dimensions == 1))
    )
    margin = (1 + MARGIN_PER_CORRELATION * correlation.abs()).clamp_max(LARGEST_MARGIN)
    height = heights[..., 0].gather(1, best[:, None]) + shapes[best].gather(1, grid.rows_of(sines))
    return torch.where(believed[:, None], (height.exp() * margin[:, None]).clamp_min(1), 1)


def _correlations() -> np.ndarray:
    return CORRELATIONS


def _log_spectra(grid: Grid) -> np.ndarray:
    """``(trials, S)``, for noise whose correlation is ρ to the power of the sensors' distance."""
    places = grid.array.places
    distances = abs(places[:, None] - places)
    to_neighbour = np.median(np.where(distances > 0, distances, np.inf).min(1))
    steps = np.round(distances / to_neighbour).astype(int)
    covariances = ((rho ** np.arange(steps.max() + 1) + 0j)[None, steps] for rho in CORRELATIONS)
    spectra = torch.cat([grid.quadratic(torch.from_numpy(each)) for each in covariances]).numpy()
    # On a plane, not every such matrix is a covariance. Those that are not then fit nothing.
    return np.log(np.maximum(spectra / len(places), 1e-3))
