"""``doa`` beside MUSIC on the signs, with the number of sources from minimum description length.

A source's error is its distance from the nearest one listed, where 1 is half a beam, and a miss
counts 1. So does each false source. The sum is divided by the number of sources.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks

import unfold
from unfold.physics.quantizers import draw_threshold, quantize
from unfold.refine.directions.evidence import FALSE_ALARM
from unfold.scenes.base import complex_normal
from unfold.stress.cases import Case, Promise, Trial


def line(sensors: int) -> tuple[float, ...]:
    """Positions at half a wavelength."""
    return tuple(np.arange(sensors) / 2)


@dataclass(frozen=True)
class Snapshots:
    """Sources before a line of sensors.

    Attributes:
        snrs: Of each source at one sensor, in dB.
        positions: In wavelengths.
        snapshots: Their number.
        gap: The beams between neighbouring sources; by default at least two, drawn.
        waveform: ``gaussian``, ``coherent`` for copies of one, or ``tones`` of constant modulus.
        threshold: Its kind, as in :func:`draw_threshold`.
        band: The share of the band that the receiver's filter passes.
        gain_error: The RMS relative error of the sensors' gains.
        unplugged, stuck: The sensors that hear only noise, and those whose bits never change.
    """

    snrs: Sequence[float]
    positions: Sequence[float] = line(8)
    snapshots: int = 128
    gap: float | None = None
    waveform: str = "gaussian"
    threshold: str = "gaussian"
    band: float = 1.0
    gain_error: float = 0.0
    unplugged: Sequence[int] = ()
    stuck: Sequence[int] = ()

    @property
    def beam(self) -> float:
        """From a beam's peak to its first null, as a difference of sines."""
        return unfold.LinearArray(self.positions).beamwidth

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs, their threshold, and the sources' sines."""
        count, shape = len(self.snrs), (len(self.positions), self.snapshots)
        steps = (self.gap or 2) * self.beam * np.arange(count)
        room = max(1.6 - steps.max(initial=0), 0)
        shifts = np.sort(rng.uniform(-room / 2, room / 2, 1 if self.gap else count))
        sines = steps - steps.max(initial=0) / 2 + shifts
        gains = 1 + self.gain_error * complex_normal((shape[0], 1), rng)
        gains[list(self.unplugged)] = 0
        steering = gains * np.exp(2j * np.pi * np.outer(self.positions, sines))
        sources = 10 ** (np.reshape(self.snrs, (-1, 1)) / 20) * self._waveforms(rng)
        analog = self._filtered(steering @ sources + complex_normal(shape, rng))
        threshold = draw_threshold(self.threshold, shape, float(np.mean(abs(analog) ** 2)), rng)
        y = quantize(analog, threshold).numpy()
        y[list(self.stuck)] = 1 + 1j
        return y.astype(np.complex64), threshold.astype(np.complex64), sines

    def _waveforms(self, rng: np.random.Generator) -> np.ndarray:
        count = len(self.snrs)
        phases = np.exp(2j * np.pi * rng.random((count, 1)))
        if self.waveform == "tones":
            return phases * np.exp(2j * np.pi * rng.random((count, 1)) * np.arange(self.snapshots))
        return phases * complex_normal(
            (1 if self.waveform == "coherent" else count, self.snapshots), rng
        )

    def _filtered(self, analog: np.ndarray) -> np.ndarray:
        return np.fft.ifft(
            np.fft.fft(analog) * (abs(np.fft.fftfreq(self.snapshots)) <= self.band / 2)
        )

    def __call__(self, rng: np.random.Generator) -> Trial:
        """One trial."""
        y, threshold, sines = self.draw(rng)
        answer = unfold.doa(
            y, threshold=threshold, positions=self.positions, axes="sensors,snapshots"
        )
        result, flagged = answer.result, any(row["flags"] for row in answer.report.rows)
        assert result.angle_std is not None
        angles, std = (
            values[: result.count].numpy() for values in (result.angles, result.angle_std)
        )
        error, (true, listed) = self._matched(sines, np.sin(np.radians(angles)))
        has_false = len(listed) < len(angles)
        misses = abs(angles[listed] - np.degrees(np.arcsin(sines[true]))) > 2 * std[listed]
        return Trial(
            error=error,
            textbook=self._matched(sines, music(y, threshold, self.positions))[0],
            wrong=has_false,
            flagged=flagged,
            finite=bool(np.isfinite([angles, std]).all() and result.spectrum.isfinite().all()),
            promises=[
                Promise("false alarms", FALSE_ALARM, [has_false and not flagged]),
                Promise("angles past 2σ", 0.05, [] if flagged else misses.tolist()),
            ],
        )

    def _matched(self, truth: np.ndarray, listed: np.ndarray) -> tuple[float, np.ndarray]:
        """The error, and ``(2, pairs)``: which true and listed sources belong together."""
        distances = np.minimum(abs(truth[:, None] - listed) / (self.beam / 2), 1)
        pairs = np.array(linear_sum_assignment(distances))
        pairs = pairs[:, distances[tuple(pairs)] < 1]
        unmatched = len(truth) + len(listed) - 2 * pairs.shape[1]
        return float(distances[tuple(pairs)].sum() + unmatched) / max(len(truth), 1), pairs


def music(y: np.ndarray, threshold: np.ndarray, positions: Sequence[float]) -> np.ndarray:
    """The sines of MUSIC's peaks. The threshold is regressed out, and stuck sensors left out."""
    live = y.std(1) > 0
    y, threshold, places = y[live], threshold[live], np.array(positions)[live]
    data = y - threshold * np.vdot(threshold, y).real / max(
        np.vdot(threshold, threshold).real, 1e-30
    )
    sensors, snapshots = data.shape
    values, vectors = np.linalg.eigh(data @ data.conj().T / snapshots)
    values = np.maximum(values[-snapshots:], 1e-9)

    def description_length(count: int) -> float:
        noise = values[: len(values) - count]
        spread = len(noise) * np.log(noise.mean()) - np.log(noise).sum()
        return snapshots * spread + count * (2 * sensors - count) * np.log(snapshots) / 2

    count = min(range(len(values)), key=description_length)
    sines = np.linspace(-1, 1, 4001)
    steering = np.exp(2j * np.pi * np.outer(places, sines))
    closeness = -np.linalg.norm(vectors[:, : sensors - count].conj().T @ steering, axis=0)
    peaks = find_peaks(closeness)[0]
    return sines[peaks[np.argsort(-closeness[peaks])[:count]]]


def _case(name: str, snapshots: Snapshots, quick: bool = False, limit: str = "") -> Case:
    return Case(name, snapshots, negligible=0.1, quick=quick, limit=limit)


CASES = [
    _case("noise alone", Snapshots(()), quick=True),
    _case("noise alone, no threshold", Snapshots((), threshold="zero")),
    _case("filtered noise alone", Snapshots((), snapshots=512, band=0.05)),
    _case("filtered sources", Snapshots((5, 0), snapshots=512, band=0.1)),
    _case("faint", Snapshots((-10,))),
    _case("faint, long record", Snapshots((-18,), snapshots=4096)),
    _case("strong, long record", Snapshots((20, 10), snapshots=4096)),
    _case("no noise, no threshold", Snapshots((50,), threshold="zero")),
    _case("weak beside strong", Snapshots((20, 0), line(16))),
    _case("within a beam", Snapshots((10, 10), gap=0.6)),
    _case("coherent", Snapshots((5, 5), waveform="coherent")),
    _case("tones, no threshold", Snapshots((15, 10), waveform="tones", threshold="zero")),
    _case("five on eight sensors", Snapshots((10,) * 5, snapshots=512, gap=1.3)),
    _case("two sensors", Snapshots((5,), line(2))),
    _case("two on four sensors", Snapshots((10, 10), line(4), gap=1.5)),
    _case("four snapshots", Snapshots((5, 5), line(32), snapshots=4)),
    _case("sparse line", Snapshots((5, 0), (0, 0.5, 2, 4.5, 5.5))),
    _case("gain errors of 10 %", Snapshots((15, 5), gain_error=0.1)),
    _case(
        "gain errors of 30 %",
        Snapshots((15, 5), gain_error=0.3),
        limit="three times the tolerance can pass for a source",
    ),
    _case("an unplugged sensor", Snapshots((10, 0), unplugged=[3])),
    _case("a stuck sensor", Snapshots((10, 0), stuck=[0])),
]
