"""``calibrate`` beside the first eigenvector of the signs. The error is in degrees RMS."""

from dataclasses import dataclass

import numpy as np

from unfold.physics.quantizers import draw_threshold, quantize
from unfold.scenes.base import complex_normal
from unfold.stress.cases import Case, Job, Problem, Reply, Trial

# The angle of the one source, in degrees.
REFERENCE = 10


@dataclass(frozen=True)
class Rig:
    """Frames of a known source before a line whose gains are 30 % off. ``snr`` is in dB."""

    sensors: int
    snr: float
    threshold: str = "gaussian"

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        shape, gains = (6, self.sensors, 64), np.exp(0.3 * complex_normal((self.sensors,), rng))
        steering = np.exp(1j * np.pi * np.arange(self.sensors) * np.sin(np.radians(REFERENCE)))
        source = 10 ** (self.snr / 20) * complex_normal((shape[0], 1, shape[2]), rng)
        analog = (gains * steering)[:, None] * source + complex_normal(shape, rng)
        threshold = draw_threshold(self.threshold, shape, float(np.mean(abs(analog) ** 2)), rng)
        y = quantize(analog, threshold).numpy()

        def error(estimate: np.ndarray) -> float:
            ratios = np.exp(1j * np.angle(estimate / gains))
            return float(np.angle(ratios / ratios.mean(), deg=True).std())

        def judge(reply: Reply) -> Trial:
            found = error(np.exp(1j * np.radians(np.array(reply.fields["phase_deg"], float))))
            return Trial(found, finite=bool(np.isfinite(found)))

        def textbook() -> float:
            signs = np.hstack(list(y))
            return error(np.linalg.eigh(signs @ signs.conj().T)[1][:, -1] / steering)

        arrays = {"y": y} | ({"threshold": threshold} if threshold.any() else {})
        flags = ["--axes", "frames,sensors,snapshots", "--reference", str(REFERENCE)]
        return Problem(Job("calibrate", arrays, flags), judge, textbook)


CASES = [
    Case("eight sensors", Rig(8, 5), negligible=0.5),
    Case("four sensors, no threshold", Rig(4, 10, "zero"), negligible=0.5),
]
