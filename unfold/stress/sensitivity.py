"""``python -m unfold.stress.sensitivity``: how often ``image`` and summed FFTs find a faint target.

Both are set to the same chance of a false alarm, and the rows of noise alone measure it. The frames
are small so that thousands can be run.
"""

import argparse
from typing import Any

import numpy as np

import unfold
from unfold.evaluation import tables
from unfold.refine.targets.evidence import FALSE_ALARM
from unfold.stress.frames import Rig, Target, fft_detector
from unfold.stress.image import scattered

# For each number of antennas, the target's SNR in dB for one sample.
LEVELS = {1: (-7, -5, -3), 8: (-16, -14, -12)}


def detections(antennas: int, snr: float | None, frames: int, seed: int) -> dict[str, Any]:
    """In how many frames each finds the target, or without one (``snr`` is None) finds anything."""
    rig, rng = Rig(16, 8, tuple(np.arange(antennas) / 2)), np.random.default_rng(seed)
    truths = [[] if snr is None else scattered(snr)(rig, rng) for _ in range(frames)]
    records = [rig.record(truth, rng) for truth in truths]
    y, threshold = map(np.stack, zip(*records, strict=True))
    result = unfold.image(y, threshold=threshold, axes="frames,channels,chirps,samples").result
    assert result.range_bins is not None
    assert result.doppler_bins is not None
    ours = np.stack([result.range_bins, result.doppler_bins], 2)
    theirs = [[t[:2] for t in fft_detector(rig, *each, "boxcar", FALSE_ALARM)] for each in records]
    return {
        "antennas": antennas,
        "snr_db": "noise alone" if snr is None else snr,
        "frames": frames,
        "image": sum(map(_found, ours, truths)),
        "summed FFTs": sum(map(_found, theirs, truths)),
    }


def _found(places: Any, truth: list[Target]) -> bool:
    listed = np.reshape(places, (-1, 2))
    if not truth:
        return bool(np.isfinite(listed).any())
    return bool((abs(listed - truth[0][:2]) < 1).all(1).any())


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(
        prog="python -m unfold.stress.sensitivity", description=__doc__
    )
    parser.add_argument("--frames", type=int, default=100, help="with a target; default: 100")
    parser.add_argument("--empty", type=int, default=2000, help="of noise alone; default: 2000")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    given = parser.parse_args()
    rows = [
        detections(antennas, snr, given.empty if snr is None else given.frames, given.seed)
        for antennas, levels in LEVELS.items()
        for snr in (None, *levels)
    ]
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
