"""``image`` beside summed FFTs and a beamformer.

A target's error is its distance from the nearest one listed, where 1 is a resolution cell in range,
Doppler or angle, and a miss counts 1. So does each false target. The sum is divided by the number
of targets. The FFTs run with and without a Hann window, and the better counts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from unfold.physics.radars import PMCW
from unfold.refine.targets.evidence import FALSE_ALARM
from unfold.stress.cases import Case, Job, Problem, Promise, Reply, Trial
from unfold.stress.frames import Rig, Target, fft_detector

Scene = Callable[[Rig, np.random.Generator], list[Target]]


def scattered(*snrs: float) -> Scene:
    """Targets of these strengths, each in its own stretch of the ranges."""

    def draw(rig: Rig, rng: np.random.Generator) -> list[Target]:
        stretch = rig.samples / (2 if rig.real else 1) / max(len(snrs), 1)
        return [
            Target(
                range_bin=stretch * (place + rng.uniform(0.25, 0.75)),
                doppler_bin=rng.uniform(-0.45, 0.45) * (rig.chirps - 1),
                sine=rng.uniform(-0.8, 0.8),
                snr=snr,
            )
            for place, snr in zip(rng.permutation(len(snrs)), snrs, strict=True)
        ]

    return draw


def one_cell(rig: Rig, rng: np.random.Generator, gap: float = 0.8) -> list[Target]:
    """Two targets that differ in angle alone, by this ``gap`` between their sines."""
    (first,) = scattered(-3)(rig, rng)
    return [first, first._replace(sine=first.sine - gap * np.sign(first.sine), snr=-6)]


def standing(rig: Rig, rng: np.random.Generator) -> list[Target]:
    """A strong target and one 18 dB weaker, both at rest."""
    return [target._replace(doppler_bin=0) for target in scattered(12, -6)(rig, rng)]


def folded(rig: Rig, rng: np.random.Generator) -> list[Target]:
    """A target too fast for one transmitter's rate of chirps."""
    (target,) = scattered(-5)(rig, rng)
    return [target._replace(doppler_bin=rng.choice([-1, 1]) * rng.uniform(0.55, 0.95) * rig.chirps)]


def walking(rig: Rig, rng: np.random.Generator) -> list[Target]:
    """A target that crosses up to four range bins, and one that crosses none."""
    mover, other = scattered(5, -5)(rig, rng)
    return [mover._replace(walk=rng.choice([-1, 1]) * rng.uniform(0.5, 4)), other]


def accelerating(rig: Rig, rng: np.random.Generator) -> list[Target]:
    """A target that crosses up to five Doppler bins, and one that crosses none."""
    mover, other = scattered(10, 0)(rig, rng)
    return [mover._replace(sweep=rng.choice([-1, 1]) * rng.uniform(0.5, 5)), other]


@dataclass(frozen=True)
class Frames:
    """A scene before a rig."""

    scene: Scene
    rig: Rig

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        rig, truth = self.rig, self.scene(self.rig, rng)
        y, threshold = rig.record(truth, rng)
        arrays = {"y": y} | ({"threshold": threshold} if threshold.any() else {})
        if isinstance(radar := rig.radar, PMCW):
            arrays["code"] = np.array(radar.code)
        flags = ["--axes", "channels,chirps,samples", "--transmitters", str(rig.transmitters)]
        if rig.bits > 1:
            flags += ["--bits", str(rig.bits)]
        if len(y) > 1:
            flags += ["--positions", ",".join(map(str, rig.positions))]

        def textbook() -> float:
            lists = (fft_detector(rig, y, threshold, w, FALSE_ALARM) for w in ("boxcar", "hann"))
            return min(self._matched(truth, found)[0] for found in lists)

        return Problem(Job("image", arrays, flags), partial(self._judge, truth), textbook)

    def _judge(self, truth: Sequence[Target], reply: Reply) -> Trial:
        rig, rows = self.rig, [row for row in reply.rows if "range_bin" in row]
        listed = [
            Target(
                row["range_bin"], row["doppler_bin"], np.sin(np.radians(row.get("angle_deg", 0)))
            )
            for row in rows
        ]
        error, pairs = self._matched(truth, listed)
        false = [row for index, row in enumerate(rows) if index not in pairs]
        promises = [Promise("false alarms", FALSE_ALARM, [any(not r.get("flags") for r in false)])]
        for index, target in pairs.items():
            promises += _error_bars(rig, rows[index], target)
        return Trial(
            error=error,
            wrong=bool(false),
            flagged=all(row.get("flags") for row in false or rows) and bool(rows),
            finite=bool(np.isfinite(listed).all()),
            promises=promises,
        )

    def _matched(
        self, truth: Sequence[Target], listed: Sequence[Target]
    ) -> tuple[float, dict[int, Target]]:
        """The error, and the true target behind each listed one that has any."""
        rig = self.rig
        cell = np.array([max(rig.per_chip, 1), 1, 0.5 / max(np.ptp(rig.positions), 1e-9)])
        gaps = np.reshape(truth, (-1, 1, 6))[..., :3] - np.reshape(listed, (-1, 6))[:, :3]
        gaps[..., 1] = _around(gaps[..., 1], rig.chirps)
        distances = np.minimum(abs(gaps / cell).max(2), 1)
        assigned = zip(*linear_sum_assignment(distances), strict=True)
        near = [(true, index) for true, index in assigned if distances[true, index] < 1]
        unmatched = len(truth) + len(listed) - 2 * len(near)
        error = (sum(distances[pair] for pair in near) + unmatched) / max(len(truth), 1)
        return float(error), {index: truth[true] for true, index in near}


def _around(gap: np.ndarray, period: int) -> np.ndarray:
    return (gap + period / 2) % period - period / 2


def _error_bars(rig: Rig, row: dict[str, float], target: Target) -> list[Promise]:
    """Two standard errors should hold 95 % of the targets."""
    errors = {
        "range": row["range_bin"] - target.range_bin,
        "angle": row.get("angle_deg", 0) - np.degrees(np.arcsin(target.sine)),
    }
    if rig.chirps > 1:
        errors["doppler"] = _around(np.array(row["doppler_bin"] - target.doppler_bin), rig.chirps)
    return [
        Promise(
            "angles past 2σ" if name == "angle" else "bins past 2σ",
            0.05,
            [abs(error) > 2 * row[f"{name}_std"]],
        )
        for name, error in errors.items()
        if f"{name}_std" in row
    ]


def _case(name: str, scene: Scene, rig: Rig, quick: bool = False, limit: str = "") -> Case:
    return Case(name, Frames(scene, rig), negligible=0.1, quick=quick, limit=limit)


ONE, FOUR = (0.0,), (0.0, 0.5, 1.0, 1.5)
CASES = [
    _case("noise alone", scattered(), Rig()),
    _case("noise alone, one antenna", scattered(), Rig(positions=ONE), quick=True),
    _case("faint, -22 dB", scattered(-22), Rig()),
    _case("faint, -20 dB", scattered(-20), Rig()),
    _case("faint, -18 dB", scattered(-18), Rig()),
    _case("faint, one antenna", scattered(-11), Rig(positions=ONE)),
    _case("first antenna unplugged", scattered(0, -10), Rig(unplugged=[0])),
    _case("a stuck antenna", scattered(0, -10), Rig(stuck=[2])),
    _case("gain errors of 10 %", scattered(10, 0), Rig(gain_error=0.1)),
    _case("gain errors of 30 %", scattered(10, 0), Rig(gain_error=0.3)),
    _case("two in one cell", one_cell, Rig()),
    _case("two in one cell and one beam", partial(one_cell, gap=0.2), Rig()),
    _case("two in one cell, four antennas", one_cell, Rig(positions=FOUR), quick=True),
    _case("weak beside strong", standing, Rig(256, 8, FOUR)),
    _case("no threshold", scattered(10, 0), Rig(threshold="zero")),
    _case("no threshold, no noise", scattered(40), Rig(threshold="zero")),
    _case("no noise", scattered(50, 40), Rig(threshold="gaussian")),
    _case("no Q channel", scattered(0, -5), Rig(64, real=True)),
    _case("two antennas", scattered(0, -5), Rig(positions=(0, 0.5))),
    _case("sparse line", scattered(0, -5), Rig(positions=(0, 0.5, 2, 3))),
    _case("tiny frame", scattered(5), Rig(8, 4, FOUR)),
    _case("one chirp", scattered(5, 0, -5), Rig(256, 1, FOUR)),
    _case("twenty targets", scattered(*np.linspace(0, -10, 20)), Rig(128, 32, FOUR)),
    _case(
        "three transmitters",
        scattered(0, -10),
        Rig(positions=tuple(np.arange(12) / 2), transmitters=3),
    ),
    _case("folded speed", folded, Rig(transmitters=2)),
    _case("crossing range bins", walking, Rig(64, 32, FOUR)),
    _case("phase code", scattered(0, -10), Rig(63, 8, FOUR, per_chip=1)),
    _case("four samples a chip", scattered(-5, -10), Rig(508, 8, ONE, per_chip=4), quick=True),
    _case("another radar's code", scattered(-5), Rig(127, 16, ONE, per_chip=1, other_code=10)),
    _case(
        "another code, four antennas", scattered(-10), Rig(63, 8, FOUR, per_chip=1, other_code=3)
    ),
    _case("accelerating", accelerating, Rig(positions=ONE)),
    _case("lost packets", scattered(15), Rig(positions=ONE, threshold="zero", lost=0.1)),
    _case("lost packets, four antennas", scattered(15, 5), Rig(positions=FOUR, lost=0.1)),
    _case(
        "weak beside strong, no threshold",
        scattered(20, 6),
        Rig(positions=ONE, threshold="zero"),
        limit="error bars are too small, and a mirror image can go unflagged",
    ),
    _case("threshold one sample late", scattered(10, 0), Rig(positions=ONE, lag=1)),
    _case("two bits, noise alone", scattered(), Rig(positions=ONE, threshold="zero", bits=2)),
    _case("two bits, faint", scattered(-13), Rig(positions=ONE, threshold="zero", bits=2)),
    _case("two bits, no noise", scattered(50, 40), Rig(positions=FOUR, threshold="zero", bits=2)),
    _case("two bits and a threshold", scattered(20, 0), Rig(positions=ONE, bits=2)),
    _case(
        "four bits, no Q channel",
        scattered(25, 0),
        Rig(64, 8, ONE, real=True, threshold="zero", bits=4),
    ),
]
