"""``doa`` beside MUSIC on the signs, with the number of sources from minimum description length.

A source's error is its distance from the nearest one listed, where 1 is half a beam, and a miss
counts 1. So does each false source. The sum is divided by the number of sources. On a plane,
a position and a sine are complex numbers, the second of size cos(elevation).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import linear_sum_assignment

import unfold
from unfold.physics.quantizers import Quantizer, draw_threshold, quantize
from unfold.refine.directions.evidence import FALSE_ALARM
from unfold.scenes.base import complex_normal
from unfold.scenes.directions import MagnitudeScene
from unfold.stress.cases import Case, Job, Problem, Promise, Reply, Trial

SCATTERERS, GOLDEN_ANGLE = 400, np.pi * (3 - 5**0.5)
ROUGH = "three times the tolerance can pass for a source"


def line(sensors: int, spacing: float = 0.5) -> tuple[float, ...]:
    """Positions this many wavelengths apart."""
    return tuple(np.arange(sensors) * spacing)


def circle(sensors: int, spacing: float = 0.45) -> tuple[complex, ...]:
    """Neighbours are this many wavelengths apart."""
    turns = np.exp(2j * np.pi * np.arange(sensors) / sensors)
    return tuple(spacing * turns / abs(turns[1] - turns[0]))


def square(side: int) -> tuple[complex, ...]:
    """A grid at half a wavelength."""
    return tuple(complex(x, y) for x in line(side) for y in line(side))


def steering(positions: Sequence[complex], sines: np.ndarray) -> np.ndarray:
    """``(sensors, directions)``."""
    return np.exp(2j * np.pi * np.outer(np.conj(positions), sines).real)


@dataclass(frozen=True)
class Snapshots:
    """Sources before a line of sensors, or above a plane.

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
        diffuse: The power of noise from all sides, in dB over the white noise's.
        distance: Of the first source, in wavelengths.
        skew: By how many samples Q is late.
        lag: By how many samples the stored threshold is late.
        lost: The share of the snapshots, in one stretch, that are zeros.
        bits: Of the converter.
        told: Whether the command is given the number of sources.
    """

    snrs: Sequence[float]
    positions: Sequence[complex] = line(8)
    snapshots: int = 128
    gap: float | None = None
    waveform: str = "gaussian"
    threshold: str = "gaussian"
    band: float = 1.0
    gain_error: float = 0.0
    unplugged: Sequence[int] = ()
    stuck: Sequence[int] = ()
    diffuse: float | None = None
    distance: float | None = None
    skew: int = 0
    lag: int = 0
    lost: float = 0.0
    bits: int = 1
    told: bool = False

    @property
    def coordinates(self) -> np.ndarray:
        """The positions as ``(sensors,)``, or on a plane ``(sensors, 2)``."""
        places = np.array(self.positions)
        return np.c_[places.real, places.imag] if np.iscomplexobj(places) else places

    @property
    def beam(self) -> float:
        """From a beam's peak to its first null, as a difference of sines."""
        kind = unfold.PlanarArray if self.coordinates.ndim == 2 else unfold.LinearArray
        return kind(self.coordinates).beamwidth

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs, their threshold, and the sources' sines."""
        count, shape = len(self.snrs), (len(self.positions), self.snapshots)
        steps = (self.gap or 2) * self.beam * np.arange(count)
        room = max(1.6 - steps.max(initial=0), 0)
        shifts = np.sort(rng.uniform(-room / 2, room / 2, 1 if self.gap else count))
        sines = steps - steps.max(initial=0) / 2 + shifts
        if self.coordinates.ndim == 2:
            sines = (sines + 1j * rng.uniform(0.2, 0.5, count)) * np.exp(2j * np.pi * rng.random())
        gains = 1 + self.gain_error * complex_normal((shape[0], 1), rng)
        gains[list(self.unplugged)] = 0
        responses = gains * steering(self.positions, sines)
        if self.distance is not None:
            responses[:, 0] = gains[:, 0] * self._spherical(sines[0], self.distance)
        sources = 10 ** (np.reshape(self.snrs, (-1, 1)) / 20) * self._waveforms(rng)
        analog = self._filtered(responses @ sources + self._noise(shape, rng))
        analog = analog.real + 1j * np.roll(analog.imag, self.skew, 1)
        threshold = draw_threshold(self.threshold, shape, float(np.mean(abs(analog) ** 2)), rng)
        edges = Quantizer(self.bits).edges_for(np.std(analog - threshold) / 2**0.5)
        y = quantize(analog, threshold, None if edges is None else edges[0]).numpy()
        if self.lost:
            first = rng.integers(self.snapshots // 2)
            y[:, first : first + round(self.lost * self.snapshots)] = 1 + 1j
        threshold = np.roll(threshold, self.lag, 1)
        y[list(self.stuck)] = 1 + 1j
        return y.astype(np.complex64), threshold.astype(np.complex64), sines

    def _noise(self, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Diffuse noise is that of many faint sources, spread evenly over a sphere."""
        white = complex_normal(shape, rng)
        if self.diffuse is None:
            return white
        heights = np.linspace(-1, 1, SCATTERERS)
        sines = np.sqrt(1 - heights**2) * np.exp(1j * GOLDEN_ANGLE * np.arange(SCATTERERS))
        echoes = steering(self.positions, sines) @ complex_normal((SCATTERERS, shape[1]), rng)
        return white + echoes * np.sqrt(10 ** (self.diffuse / 10) / SCATTERERS)

    def _spherical(self, sine: complex, distance: float) -> np.ndarray:
        """The response to a source at this distance from the array's middle."""
        places = np.array(self.positions) - np.mean(self.positions)
        paths = np.sqrt(distance**2 - 2 * distance * (places.conj() * sine).real + abs(places) ** 2)
        return distance / paths * np.exp(-2j * np.pi * paths)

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

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        y, threshold, sines = self.draw(rng)
        arrays = {"y": y, "positions": self.coordinates}
        arrays |= {"threshold": threshold} if threshold.any() else {}
        flags = ["--axes", "sensors,snapshots"]
        flags += ["--sources", str(len(sines))] if self.told else []
        return Problem(
            Job("doa", arrays, flags),
            partial(_judge, sines, self.beam),
            lambda: _matched(sines, music(y, threshold, self.positions), self.beam)[0],
        )


@dataclass(frozen=True)
class Magnitudes:
    """A scene of magnitudes on two lines, for which no textbook has a method."""

    scene: MagnitudeScene

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        batch = self.scene.draw(1, rng)
        array, sines = batch.setup["array"], batch.truth["angles"][0].deg2rad().sin().numpy()
        flags = ["--axes", "sensors,snapshots", "--dual", f"{array.first},{array.second}"]
        job = Job("doa", {"y": batch.inputs["y"][0].numpy()}, [*flags, "--tilt", str(array.tilt)])
        return Problem(job, partial(_judge, sines, 1 / (array.first * array.spacing)))


def _judge(sines: np.ndarray, beam: float, reply: Reply) -> Trial:
    fields, flagged = reply.fields, any("flags" in row for row in reply.rows)
    angles, std = (np.array(fields.get(name, ()), float) for name in ("angles", "angle_std"))
    found, true_angles = np.sin(np.radians(angles)), np.degrees(np.arcsin(sines.real))
    if np.iscomplexobj(sines):
        elevations = np.radians(np.array(fields["elevations"], float))
        found, true_angles = (
            np.exp(1j * np.radians(angles)) * np.cos(elevations),
            np.angle(sines, deg=True),
        )
    error, (true, listed) = _matched(sines, found, beam)
    has_false = len(listed) < len(angles)
    promises = [Promise("false alarms", FALSE_ALARM, [has_false and not flagged])]
    if len(std) and not flagged:
        misses = (angles[listed] - true_angles[true] + 180) % 360 - 180
        promises.append(Promise("angles past 2σ", 0.05, (abs(misses) > 2 * std[listed]).tolist()))
    finite = bool(np.isfinite([*angles, *std]).all())
    return Trial(error, wrong=has_false, flagged=flagged, finite=finite, promises=promises)


def _matched(truth: np.ndarray, listed: np.ndarray, beam: float) -> tuple[float, np.ndarray]:
    """The error, and ``(2, pairs)``: which true and listed sources belong together."""
    distances = np.fmin(abs(truth[:, None] - listed) / (beam / 2), 1)
    pairs = np.array(linear_sum_assignment(distances))
    pairs = pairs[:, distances[tuple(pairs)] < 1]
    unmatched = len(truth) + len(listed) - 2 * pairs.shape[1]
    return float(distances[tuple(pairs)].sum() + unmatched) / max(len(truth), 1), pairs


def music(y: np.ndarray, threshold: np.ndarray, positions: Sequence[complex]) -> np.ndarray:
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
    sines: np.ndarray = np.linspace(-1, 1, 4001)
    if np.iscomplexobj(places):
        sines = sines[::20] + 1j * sines[::20, None]
    in_noise = vectors[:, : sensors - count].conj().T @ steering(places.tolist(), sines)
    closeness = -np.linalg.norm(in_noise, axis=0).reshape(sines.shape)
    is_peak = (closeness == maximum_filter(closeness, 3)) & (abs(sines) < 1)
    return sines[is_peak][np.argsort(-closeness[is_peak])[:count]]


def _case(name: str, draw: Snapshots | Magnitudes, quick: bool = False, limit: str = "") -> Case:
    return Case(name, draw, negligible=0.1, quick=quick, limit=limit)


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
    _case("gain errors of 30 %", Snapshots((15, 5), gain_error=0.3), limit=ROUGH),
    _case("an unplugged sensor", Snapshots((10, 0), unplugged=[3])),
    _case("a stuck sensor", Snapshots((10, 0), stuck=[0])),
    _case("32 sensors, no threshold", Snapshots((10,), line(32), 64, threshold="zero")),
    _case("60 sensors, no threshold", Snapshots((5,), line(60), 64, threshold="zero")),
    _case("strong pair, no threshold", Snapshots((25, 20), line(16), threshold="zero")),
    _case("number given", Snapshots((10, 5), threshold="zero", told=True)),
    _case("circle", Snapshots((10, 5), circle(12))),
    _case("circle, noise alone", Snapshots((), circle(6))),
    _case("circle of five, no threshold", Snapshots((20,), circle(5), threshold="zero")),
    _case("square", Snapshots((5, 0), square(4), gap=1.5)),
    _case("square, no threshold", Snapshots((20,), square(4), threshold="zero")),
    _case("room", Snapshots((15,), circle(8, 0.27), 512, threshold="zero", diffuse=15)),
    _case("room, noise alone", Snapshots((), circle(6, 0.35), 256, threshold="zero", diffuse=15)),
    _case("room, tight line", Snapshots((10, 5), line(12, 0.25), 256, diffuse=8)),
    _case("room, faint echo", Snapshots((5,), circle(6, 0.35), 512, diffuse=-3)),
    _case("tight line, faint", Snapshots((-6,), line(4, 0.2))),
    _case("circle, three sources", Snapshots((5, 5, 5), circle(7), 256, gap=1.1)),
    _case("dead sensor of four", Snapshots((10,), line(4), unplugged=[1])),
    _case("dead sensor of five", Snapshots((10,), line(5), unplugged=[2])),
    _case("four rough sensors", Snapshots((15,), line(4), 256, gain_error=0.35), limit=ROUGH),
    _case("rough circle", Snapshots((15,), circle(8), 256, gain_error=0.35), limit=ROUGH),
    _case("near", Snapshots((10,), line(16), distance=30)),
    _case("near beside far", Snapshots((10, 5), line(32), distance=60, gap=8)),
    _case("near a square", Snapshots((10,), square(6), distance=4)),
    _case("Q a sample late", Snapshots((10,), line(16), threshold="zero", skew=1)),
    _case("threshold a sample late", Snapshots((10,), line(16), lag=1)),
    _case("lost packets", Snapshots((10,), line(16), threshold="zero", lost=0.1)),
    _case("coherent on four sensors", Snapshots((10, 7), line(4), waveform="coherent", gap=1.3)),
    _case("coherent within a beam", Snapshots((10, 10), line(16), waveform="coherent", gap=0.8)),
    _case("two bits", Snapshots((15, -3), threshold="zero", bits=2)),
    _case("two bits, noise alone", Snapshots((), threshold="zero", bits=2)),
    _case("four bits, with a threshold", Snapshots((20, 0), bits=4)),
    _case("magnitudes", Magnitudes(MagnitudeScene(sources=3))),
    _case(
        "magnitudes, few sensors", Magnitudes(MagnitudeScene(sources=2, sensors=8, separation=30))
    ),
]
