"""Point targets seen by a one-bit LFMCW or PMCW radar."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from unfold.core import checks
from unfold.errors import InputError
from unfold.physics.quantizers import Quantizer, draw_threshold, quantize
from unfold.physics.radars import LFMCW, PMCW, Radar, m_sequence
from unfold.scenes.base import (
    Batch,
    Scene,
    Span,
    bounds,
    complex_normal,
    logarithmic,
    single,
    uniform,
    whole,
)
from unfold.scenes.faults import Faults

# Section VI-A1 of the weighted SPICE paper. The third tone lies one bin above the second.
FIVE_TONES = np.array([0.150, 0.216, 0.216, 0.375, 0.450])
FIVE_AMPLITUDES = np.array([1.0, 0.8, 0.8, 0.6, 0.4])


def drawn_edges(bits: int, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """``(B, 1, ..., E)`` for a converter that is given ``seen`` ``(B, ...)``, or None for one bit.

    A step in exact proportion to the RMS would tell a network the amplitudes.
    """
    if bits == 1:
        return None
    parts = 2 if np.iscomplexobj(seen) else 1
    rms = np.sqrt(np.mean(abs(seen.reshape(len(seen), -1)) ** 2, 1) / parts)
    rough = rms * 2 ** rng.uniform(-1 / 3, 1 / 3, len(rms))
    return np.asarray(Quantizer(bits).edges_for(rough)).reshape(
        len(seen), *[1] * (seen.ndim - 1), -1
    )


@dataclass
class RadarScene(Scene):
    """Targets of random phase. ``snr`` is their total power over the noise's.

    Attributes:
        waveform: ``lfmcw``, or ``pmcw`` with an m-sequence of ``samples`` chips.
        samples, chirps, oversample: As in the radar; a span of samples is drawn once per batch.
        five_tones: The paper's five tones in place of drawn targets.
        jitter: They move together by up to this many bins, off the grid.
        targets: How many targets to draw; a span is drawn once per batch.
        strength: The range of their amplitudes.
        off_grid: The share of them that lie between grid points.
        separation: The least distance between them, in bins along either axis.
        pairs: The chance that the second target lies next to the first.
        threshold: ``levels``, ``gaussian``, ``uniform`` or ``zero``.
        varies: Whether the threshold changes with every ``sample`` or every ``chirp``.
        snr: In dB.
        power_ratio: The threshold's power over that of the samples; by default the kind's own.
            A span is drawn uniformly in its logarithm.
        flips: The share of bits that are flipped.
        pair_gap: The bins between such a pair, before it is moved up to the grid.
        bits: Of the converter. Its step suits the samples' RMS, to within a third of an octave.
    """

    waveform: str = "lfmcw"
    samples: Span = 1024
    chirps: int = 1
    oversample: int | Sequence[int] = 5
    five_tones: bool = False
    jitter: float = 0.0
    targets: Span = 5
    strength: Span = (0.3, 1.0)
    off_grid: float = 1.0
    separation: float = 2.0
    pairs: float = 0.0
    threshold: str = "levels"
    varies: str = "sample"
    snr: Span = 20.0
    power_ratio: Span | None = None
    flips: Span = 0.0
    pair_gap: Span = (1.0, 1.5)
    bits: int = 1

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Inputs ``y``, ``threshold`` unless it is zero, and with more than one bit ``edges``."""
        radar = self._radar(rng)
        if self.five_tones:
            shift = rng.uniform(-self.jitter, self.jitter, (size, 1))
            ranges = FIVE_TONES * radar.samples + (np.arange(5) == 2) + shift
            dopplers, strengths = np.zeros((size, 5)), np.tile(FIVE_AMPLITUDES, (size, 1))
        else:
            count = checks.count("targets", whole(self.targets, (), rng).item())
            ranges, dopplers = np.stack([self._places(radar, count, rng) for _ in range(size)], 1)
            strengths = uniform(self.strength, (size, count), rng)
        amplitudes = strengths * np.exp(2j * np.pi * rng.random(strengths.shape))
        clean = radar.echo(*map(torch.from_numpy, (ranges, dopplers, amplitudes))).numpy()
        power = np.sum(strengths**2, 1)[:, None, None]
        noise_std = np.sqrt(power * 10 ** (-uniform(self.snr, (size, 1, 1), rng) / 10))
        analog = clean + noise_std * complex_normal(clean.shape, rng)
        per_sample = checks.choice("varies", self.varies, ("sample", "chirp")) == "sample"
        shape = clean.shape if per_sample else (size, radar.chirps, 1)
        share = None if self.power_ratio is None else logarithmic(self.power_ratio, size, rng)
        threshold = draw_threshold(self.threshold, shape, power + noise_std**2, rng, share)
        edges = drawn_edges(self.bits, analog - threshold, rng)
        levels = quantize(analog, threshold, edges).numpy()
        inputs = single(y=Faults(flips=self.flips).spoiled(levels, rng))
        if self.threshold != "zero":
            inputs |= single(threshold=threshold)
        if edges is not None:
            inputs |= single(edges=edges)
        truth = single(amplitudes=amplitudes, noise_std=noise_std[:, 0, 0], analog=analog)
        # Single precision would blur a bin number by about as much as the best estimates err.
        truth |= {
            "range_bins": torch.from_numpy(ranges),
            "doppler_bins": torch.from_numpy(dopplers),
        }
        return Batch(inputs, truth, {"radar": radar})

    def _radar(self, rng: np.random.Generator) -> Radar:
        low, high = bounds(self.samples)
        # Drawn lengths are powers of two, which keep the FFTs quick.
        samples = (
            int(low) if low == high else 2 ** int(whole(np.log2([low, high]).tolist(), (), rng))
        )
        oversample = self.oversample if isinstance(self.oversample, int) else tuple(self.oversample)
        if checks.choice("waveform", self.waveform, ("lfmcw", "pmcw")) == "pmcw":
            return PMCW(m_sequence(samples), self.chirps, oversample)  # type: ignore[arg-type]
        return LFMCW(samples, self.chirps, oversample)  # type: ignore[arg-type]

    def _places(self, radar: Radar, count: int, rng: np.random.Generator) -> np.ndarray:
        """``(2, count)``: range and Doppler bins."""
        period, density = np.array([radar.samples, radar.chirps]), np.array(radar.oversample)
        off_grid = rng.permutation(np.arange(count) + rng.random() < self.off_grid * count)
        places = np.zeros((0, 2))
        for _ in range(200 * count):
            paired = len(places) == 1 and rng.random() < self.pairs
            if paired:
                place = places[0] + [uniform(self.pair_gap, (), rng), 0]
            else:
                place = rng.random(2) * period
            if not off_grid[len(places)]:
                place = np.ceil(place * density) / density
            place = place % period * (period > 1)
            apart = abs((places - place + period / 2) % period - period / 2).max(1, initial=0)
            if paired or (apart >= self.separation).all():
                places = np.vstack([places, place])
            if len(places) == count:
                doppler = (places[:, 1] + radar.chirps / 2) % radar.chirps - radar.chirps / 2
                return np.stack([places[:, 0], doppler])
        raise InputError(f"{count} targets {self.separation} bins apart do not fit in this frame")
