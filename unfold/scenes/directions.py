"""Far-field sources in front of an array, measured as signs or as magnitudes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from unfold.errors import InputError
from unfold.physics.arrays import ULA, Array, DualULA, LinearArray
from unfold.physics.quantizers import Quantizer, draw_threshold, quantize
from unfold.scenes.base import (
    Batch,
    Scene,
    Span,
    bounds,
    logarithmic,
    single,
    uniform,
    whole,
)
from unfold.scenes.faults import Faults
from unfold.scenes.waveforms import draw_waveforms


@dataclass
class Sources(Scene):
    """The sources of a direction-finding scene.

    Attributes:
        angles: Fixed directions, of which ``sources`` takes the first few. None draws them.
        sources: How many sources. None takes all of ``angles``.
        jitter: Fixed directions move together by up to this many degrees, off any grid.
        sector: Where drawn directions lie.
        separation: The least distance between drawn directions, in degrees.
        magnitudes: The RMS of each fixed source. None draws them from ``strength``.
        strength: The range of drawn magnitudes.
        coherent: The chance that all sources carry the same waveform, at random phases.
        snapshots: The number of snapshots; a span is drawn once per batch.
        snr: In dB.
        weaker: Each drawn magnitude is lowered by up to this many dB.
        waveform: ``gaussian``, ``qpsk``, ``carrier``, ``constant`` (a carrier at the tuned
            frequency), ``burst`` or ``heavy`` (tails); or a list, to draw one for each batch.
        log_sizes: Draw the numbers of sensors and snapshots uniformly in their logarithms.
    """

    angles: Sequence[float] | None = None
    sources: Span | None = None
    jitter: float = 0.0
    sector: Span = (-60.0, 60.0)
    separation: float = 8.0
    magnitudes: Sequence[float] | None = None
    strength: Span = 1.0
    coherent: float = 0.0
    snapshots: Span = 64
    snr: Span = 0.0
    weaker: float = field(default=0.0, kw_only=True)
    waveform: str | Sequence[str] = field(default="gaussian", kw_only=True)
    log_sizes: bool = field(default=False, kw_only=True)

    def size_from(self, span: Span, rng: np.random.Generator) -> int:
        """A number of sensors or snapshots."""
        return round(float((logarithmic if self.log_sizes else whole)(span, (), rng)))

    def draw_sources(
        self, size: int, rng: np.random.Generator, same_count: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ascending angles ``(B, K)`` padded with NaN, and waveforms ``(B, K, Q)``."""
        span = self.sources if self.sources is not None else len(self.angles or ()) or 3
        count = whole(span, 1 if same_count else size, rng) + np.zeros(size, int)
        slots = max(int(count[0] if same_count else bounds(span)[1]), 1)
        present = np.arange(slots) < count[:, None]
        angles = self._directions(count, present, rng)
        magnitudes = uniform(self.strength, (size, slots), rng)
        if self.weaker:
            magnitudes *= 10 ** (-self.weaker * rng.random((size, slots)) / 20)
        if self.magnitudes is not None:
            magnitudes = magnitudes * 0 + _first(self.magnitudes, slots, "magnitudes")
        kind = self.waveform if isinstance(self.waveform, str) else str(rng.choice(self.waveform))
        waveforms = draw_waveforms(kind, (size, slots, self.size_from(self.snapshots, rng)), rng)
        phases = np.exp(2j * np.pi * rng.random((size, slots, 1)))
        coherent = rng.random((size, 1, 1)) < self.coherent
        waveforms = np.where(coherent, phases * waveforms[:, :1], waveforms)
        waveforms *= (present * magnitudes / np.sqrt(np.mean(abs(waveforms) ** 2, 2)))[..., None]
        order = np.argsort(angles, 1)
        return np.sort(angles, 1), np.take_along_axis(waveforms, order[..., None], 1)

    def _directions(
        self, count: np.ndarray, present: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        size, slots = present.shape
        if self.angles is not None:
            shift = rng.uniform(-self.jitter, self.jitter, (size, 1))
            return np.where(present, _first(self.angles, slots, "angles") + shift, np.nan)
        low, high = bounds(self.sector)
        room = high - low - self.separation * (count[:, None] - 1)
        if room.min() < 0:
            raise InputError(
                f"{count.max()} sources {self.separation}° apart do not fit in {low}° to {high}°"
            )
        offsets = np.sort(np.where(present, rng.random((size, slots)), np.nan), 1)
        return low + room * offsets + self.separation * np.arange(slots)


def _first(values: Sequence[float], count: int, name: str) -> np.ndarray:
    if len(values) < count:
        raise InputError(f"{count} sources need as many {name}, got {len(values)}")
    return np.array(values[:count], float)


def _truth(angles: np.ndarray, signals: np.ndarray) -> dict[str, np.ndarray]:
    magnitudes = np.where(np.isnan(angles), np.nan, np.sqrt(np.mean(abs(signals) ** 2, 2)))
    count = np.isfinite(angles).sum(1)
    return {"angles": angles, "count": count, "magnitudes": magnitudes, "signals": signals}


@dataclass
class OneBitScene(Faults, Sources):
    """One-bit snapshots of a linear array. ``snr`` is the total signal power over the noise's.

    It also takes the arguments of :class:`Sources` and :class:`Faults`.

    Attributes:
        sensors: The size of a half-wavelength array; a span is drawn once per batch.
        positions: Sensor positions in wavelengths, in place of ``sensors``.
        threshold: ``zero``, ``gaussian``, ``uniform`` or ``levels``; or a list, to draw one
            for each batch.
        tell_count: Give solvers the number of sources, which is then one for the batch.
        power_ratio: The threshold's power over the signal's; by default the paper's 0.3. A span
            is drawn uniformly in its logarithm. A network can read the magnitudes off a fixed one.
        gains: The sensors' complex gains, which solvers are told.
        beams_apart: Drawn sources lie at least this many beamwidths apart, in place of
            ``separation``, and are no more than fit in the sector or than half the sensors.
        bits: Of the converter, or of each sensor's. Its step suits the samples' RMS.
    """

    sensors: Span = 60
    positions: Any = None
    threshold: str | Sequence[str] = "gaussian"
    tell_count: bool = False
    power_ratio: Span | None = None
    gains: Any = None
    beams_apart: float | None = None
    bits: int | Sequence[int] = field(default=1, kw_only=True)

    def changed(self, **changes: Any) -> Self:
        """A new ``separation`` displaces ``beams_apart``, which would otherwise overrule it."""
        displaced = {"beams_apart": None} if "separation" in changes else {}
        return super().changed(**displaced | changes)

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Inputs ``y`` and, unless it is zero, ``threshold``. More bits bring ``edges``."""
        sensors = self.size_from(self.sensors, rng)
        array = ULA(sensors) if self.positions is None else LinearArray(self.positions)
        array = array.calibrated(self.gains)
        angles, signals = self._sources_for(array, size, rng)
        present = np.nan_to_num(angles)
        steering, sines = array.steering(present).numpy(), np.sin(np.radians(present))
        return self.measured(array, steering, sines, angles, signals, rng)

    def measured(
        self,
        array: Array,
        steering: np.ndarray,
        sines: np.ndarray,
        angles: np.ndarray,
        signals: np.ndarray,
        rng: np.random.Generator,
    ) -> Batch:
        """The signs of these sources, whose ideal responses are ``steering`` ``(B, M, K)``."""
        size, clean = len(angles), self.spoiled_steering(steering, sines, rng) @ signals
        power = np.mean(abs(clean) ** 2, (1, 2), keepdims=True)
        power = np.where(power > 0, power, 1.0)
        noise_std = np.sqrt(power * 10 ** (-uniform(self.snr, (size, 1, 1), rng) / 10))
        analog = clean + noise_std * self.noise(clean.shape, rng)
        kind = str(rng.choice(np.atleast_1d(self.threshold)))
        share = None if self.power_ratio is None else logarithmic(self.power_ratio, size, rng)
        threshold = draw_threshold(kind, clean.shape, power, rng, share)
        rms = np.sqrt(np.mean(abs(analog - threshold) ** 2, (1, 2)) / 2)
        edges = Quantizer(self.bits).edges_for(rms)
        edges = None if edges is None else edges[:, :, None]
        y = quantize(analog, threshold + self.offsets(power, array.sensors, rng), edges).numpy()
        inputs = single(y=self.spoiled(y, rng)) | ({} if edges is None else single(edges=edges))
        if kind != "zero":
            inputs |= single(threshold=threshold)
        truth = single(**_truth(angles, signals), noise_std=noise_std[:, 0, 0], analog=analog)
        return Batch(inputs, truth, {"array": array, "sources": angles.shape[1]})

    def _sources_for(
        self, array: LinearArray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.beams_apart is None or self.angles is not None:
            return self.draw_sources(size, rng, self.tell_count)
        # Beams are equally wide in sine, so the sines are drawn as angles otherwise are.
        low, high = np.sin(np.radians(bounds(self.sector)))
        gap = self.beams_apart * array.beamwidth
        most = min(int((high - low) / gap) + 1, array.sensors // 2)
        counts = [min(end, most) for end in bounds(3 if self.sources is None else self.sources)]
        in_sines = replace(self, sector=(low, high), separation=gap, sources=counts)
        sines, signals = in_sines.draw_sources(size, rng, self.tell_count)
        return np.degrees(np.arcsin(sines)), signals


@dataclass
class MagnitudeScene(Sources):
    """Magnitudes on a dual array, plus real noise of variance ``10^(-snr / 10)``.

    Attributes:
        sensors: Sensors on each of the two lines; a span is drawn once per batch.
        tilt: The angle between the lines.
    """

    snapshots: Span = 20
    snr: Span = 15.0
    sector: Span = (-50.0, 70.0)
    separation: float = 12.0
    sensors: Span = 20
    tilt: float = 20.0

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Input ``y``."""
        sensors = self.size_from(self.sensors, rng)
        array = DualULA(sensors, sensors, self.tilt)
        angles, signals = self.draw_sources(size, rng)
        clean = abs(array.steering(np.nan_to_num(angles)).numpy() @ signals)
        noise_std = 10 ** (-uniform(self.snr, size, rng) / 20)
        y = clean + noise_std[:, None, None] * rng.standard_normal(clean.shape)
        truth = single(**_truth(angles, signals), noise_std=noise_std)
        return Batch(single(y=y), truth, {"array": array})
