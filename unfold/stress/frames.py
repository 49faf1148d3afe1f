"""One-bit radar frames in plain NumPy, and the FFT detector that a textbook would run on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.signal import get_window
from scipy.stats import gamma

from unfold.physics.quantizers import Quantizer, draw_threshold, quantize
from unfold.physics.radars import LFMCW, PMCW, Radar, m_sequence
from unfold.scenes.base import complex_normal

# The detector's FFTs are padded to this many points per bin.
PADDING = 2


class Target(NamedTuple):
    """A point target."""

    range_bin: float
    doppler_bin: float
    sine: float
    snr: float = 0.0  # in dB, for one sample of one antenna
    walk: float = 0.0  # the range bins that it crosses in a frame
    sweep: float = 0.0  # and the Doppler bins


@dataclass(frozen=True)
class Rig:
    """A radar and its faults.

    Attributes:
        samples, chirps: The size of a frame.
        positions: Of the antennas, in wavelengths.
        transmitters: How many take turns. Each has an equal run of the antennas.
        per_chip: Samples in each chip of an m-sequence; 0 for a chirp radar.
        threshold: Its kind, as in :func:`draw_threshold`.
        real: There is no Q channel.
        gain_error: The RMS relative error of the antennas' gains.
        unplugged, stuck: The antennas that hear only noise, and those whose bits never change.
        bits: Of the converter, whose step suits the samples' RMS.
        lost: The share of the samples, in one stretch, that are all the lowest level.
        lag: The samples by which the logged threshold is late.
        other_code: The SNR in dB of another radar, whose code is random.
    """

    samples: int = 32
    chirps: int = 16
    positions: Sequence[float] = tuple(np.arange(8) / 2)
    transmitters: int = 1
    per_chip: int = 0
    threshold: str = "uniform"
    real: bool = False
    gain_error: float = 0.0
    unplugged: Sequence[int] = ()
    stuck: Sequence[int] = ()
    bits: int = 1
    lost: float = 0.0
    lag: int = 0
    other_code: float | None = None

    @property
    def radar(self) -> Radar:
        """Its waveform."""
        if not self.per_chip:
            return LFMCW(self.samples, self.chirps)
        return PMCW(
            np.repeat(m_sequence(self.samples // self.per_chip), self.per_chip), self.chirps
        )

    @property
    def delays(self) -> np.ndarray:
        """How much of a chirp interval later each antenna is sampled."""
        count = len(self.positions)
        return np.arange(count) // (count // self.transmitters) / self.transmitters

    def echo(self, target: Target) -> np.ndarray:
        """``(antennas, chirps, samples)`` at unit amplitude."""
        radar, chirps = self.radar, np.arange(self.chirps)
        slow_times = (chirps + 0.5) / self.chirps - 0.5
        ranges = target.range_bin + target.walk * slow_times
        if isinstance(radar, PMCW):
            fast = radar.coded(ranges)
        else:
            times = (np.arange(self.samples) + 0.5) / self.samples - 0.5
            fast = np.exp(2j * np.pi * ranges[:, None] * times)
        turns = target.doppler_bin * (chirps + self.delays[:, None]) / self.chirps
        turns += target.sine * np.array(self.positions)[:, None] + target.sweep * slow_times**2 / 2
        return np.exp(2j * np.pi * turns)[..., None] * fast

    def record(
        self, targets: Sequence[Target], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signs or levels and their threshold, in noise of unit power."""
        shape = (len(self.positions), self.chirps, self.samples)
        gains = 1 + self.gain_error * complex_normal((shape[0], 1, 1), rng)
        gains[list(self.unplugged)] = 0
        analog = complex_normal(shape, rng)
        for target in targets:
            amplitude = 10 ** (target.snr / 20) * np.exp(2j * np.pi * rng.random())
            analog = analog + amplitude * gains * self.echo(target)
        if self.other_code is not None:
            place = Target(0, rng.uniform(-0.5, 0.5) * self.chirps, rng.uniform(-0.8, 0.8))
            turning = replace(self, per_chip=0).echo(place)
            analog += 10 ** (self.other_code / 20) * turning * rng.choice([-1, 1], self.samples)
        threshold = draw_threshold(
            self.threshold, shape, float(np.mean(abs(analog) ** 2)), rng, 2 / 3
        )
        if self.real:
            analog, threshold = analog.real, threshold.real
        rms = np.sqrt(np.mean(abs(analog - threshold) ** 2) / (1 if self.real else 2))
        edges = Quantizer(self.bits).edges_for(rms)
        y = quantize(analog, threshold, None if edges is None else edges[0]).numpy()
        if length := round(self.lost * y[0].size):
            first = rng.integers(y[0].size - length + 1)
            y.reshape(len(y), -1)[:, first : first + length] = y.min()
        y[list(self.stuck)] = 1 if self.real else 1 + 1j
        single = np.float32 if self.real else np.complex64
        return y.astype(single), np.roll(threshold, self.lag, 2).astype(single)


def fft_detector(
    rig: Rig, y: np.ndarray, threshold: np.ndarray, window: str, false_alarm: float
) -> list[Target]:
    """Peaks of the antennas' summed FFT powers, with the beamformer's angle at each.

    The threshold's share of the signs is regressed out, and stuck antennas are left out.
    Noise alone passes in at most a
    share ``false_alarm`` of the frames, and in nearly that many.
    """
    power = (abs(threshold) ** 2).sum((1, 2), keepdims=True)
    share = (threshold.conj() * y).real.sum((1, 2), keepdims=True) / np.where(power, power, 1)
    live = y.std((1, 2), keepdims=True) > 0
    spectra = _spectra(rig, live * (y - share * threshold), window)
    summed = (abs(spectra) ** 2).sum(0)
    noise = gamma(live.sum(), scale=np.median(summed) / gamma.median(live.sum()))
    reach = (PADDING + 1, PADDING * max(rig.per_chip, 1) + 1)
    is_peak = summed == maximum_filter(summed, reach, mode="wrap")
    if rig.real:
        is_peak[:, summed.shape[1] // 2 :] = False
    dopplers = np.fft.fftfreq(len(summed)) * rig.chirps
    sines = np.linspace(-1, 1, 2001)
    steering = np.exp(-2j * np.pi * np.outer(sines, rig.positions))
    found = []
    for row, column in np.argwhere(is_peak & (summed > noise.isf(false_alarm / summed.size))):
        turn = np.exp(-2j * np.pi * dopplers[row] * rig.delays / rig.chirps)
        sine = sines[abs(steering @ (spectra[:, row, column] * turn)).argmax()]
        range_bin = (column + _vertex(summed[row], column)) / PADDING
        found.append(
            Target(range_bin, dopplers[row] + _vertex(summed[:, column], row) / PADDING, sine)
        )
    return found


def _vertex(values: np.ndarray, peak: int) -> float:
    """How far from ``peak`` a parabola through it and its neighbours has its top."""
    left, top, right = np.sqrt(values.take([peak - 1, peak, peak + 1], mode="wrap"))
    return (right - left) / (2 * (2 * top - left - right)) if top > min(left, right) else 0.0


def _spectra(rig: Rig, data: np.ndarray, window: str) -> np.ndarray:
    """``(antennas, Doppler, range)``: windowed FFTs, or a correlation with the code."""
    radar = rig.radar
    if isinstance(radar, PMCW):
        codes = np.fft.fft(radar.coded(np.arange(PADDING) / PADDING)).conj()
        delayed = np.fft.ifft(np.fft.fft(data)[..., None, :] * codes)
        profiles = delayed.swapaxes(-1, -2).reshape(*data.shape[:2], -1)
    else:
        profiles = np.fft.fft(data * get_window(window, rig.samples), PADDING * rig.samples)
    if rig.chirps == 1:
        return profiles
    return np.fft.fft(profiles * get_window(window, rig.chirps)[:, None], PADDING * rig.chirps, 1)
