"""The channels of a radar whose transmitters take turns, or send their sum and difference.

The samples are ``(frames, chirps, channels, samples)``, as a TI capture has them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfold.io.capture import Capture
from unfold.io.variables import Variable


def aligned(capture: Capture) -> Capture:
    """The capture as if every transmitter's turn came at the time of the first.

    A moving target gains phase between the turns, which would pass for a change of direction.
    """
    delays = np.array(capture.description.delays or ())
    if not delays.any():
        return capture

    def align(values: np.ndarray) -> np.ndarray:
        doppler = np.fft.fftfreq(values.shape[1])
        phases = np.exp(-2j * np.pi * doppler[:, None, None] * delays[:, None])
        moved = np.fft.ifft(np.fft.fft(values, axis=1) * phases, axis=1)
        return (moved if np.iscomplexobj(values) else moved.real).astype(values.dtype)

    other = _processed(capture, align)
    other.description = replace(capture.description, delays=[0.0] * len(delays))
    return other


def decoded(capture: Capture) -> Capture:
    """The capture with each transmitter on channels of its own, if two were sent coded."""
    if capture.description.coded is None:
        return capture
    sums, differences = capture.description.coded

    def decode(values: np.ndarray) -> np.ndarray:
        plus, minus = values[:, :, sums], values[:, :, differences]
        values[:, :, sums], values[:, :, differences] = (plus + minus) / 2, (plus - minus) / 2
        return values

    return _processed(aligned(capture), decode)


def _processed(capture: Capture, process: Callable[[np.ndarray], np.ndarray]) -> Capture:
    """A copy whose frames pass through ``process`` as they are read."""
    source, other = capture.variable, capture.copy()

    def rows(start: int, stop: int) -> np.ndarray:
        return process(source.read((slice(start, stop), slice(None), slice(None), slice(None))))

    other.variable = Variable.by_rows(source.shape, source.is_complex, rows, source.axes)
    return other
