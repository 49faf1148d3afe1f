"""The one guess at what a capture's axes are, for each kind of measurement.

Names from the format or the caller come first. Otherwise the shape decides, with a note, and where
it cannot, the error lists the choices.
"""

import math

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io.capture import Capture
from unfold.io.description import Description
from unfold.io.frames import Framed, framed
from unfold.io.geometry import known_sensors
from unfold.io.raw import GLANCE
from unfold.io.variables import between_gaps

SNAPSHOTS = ("sensors", "snapshots")
CHIRPS = ("channels", "chirps", "samples")
SIGNS = ("measurements",)
# A radar's capture also serves as an array's, and the other way round.
AS_SNAPSHOTS = {"channels": "sensors"} | dict.fromkeys(("time", "chirps", "samples"), "snapshots")
AS_CHIRPS = {"sensors": "channels", "time": "samples"}
# I and Q have at least this many times the power in quadrature that they have in phase.
QUADRATURE = 3


def snapshot_frames(
    capture: Capture, stated: Description, tell: Tell, snapshots: int | None = None
) -> Framed:
    """Frames of sensors by snapshots. A long recording is cut into frames of ``snapshots``."""
    pieces = {"snapshots": snapshots} if snapshots else None
    return framed(*named_snapshots(capture, stated, tell), SNAPSHOTS, tell, pieces)


def named_snapshots(capture: Capture, stated: Description, tell: Tell) -> tuple[Capture, list[str]]:
    """An array's capture with I and Q joined, and the name of each of its axes."""
    capture = _with_iq_pairs(capture, stated, tell)
    if capture.axes:
        return capture, [AS_SNAPSHOTS.get(name, name) for name in capture.axes]
    return capture, _snapshot_axes(capture, known_sensors(capture, stated), tell)


def chirp_frames(
    capture: Capture,
    stated: Description,
    tell: Tell,
    samples: int | None = None,
    chirps: int | None = None,
    has_channels: bool = False,
) -> Framed:
    """Frames of channels by chirps by samples.

    A long recording is cut into frames of ``chirps`` by ``samples``. With ``has_channels``, one of
    three axes is known to be the antennas, and so is not the frames.
    """
    capture = _with_iq_pairs(capture, stated, tell)
    if not has_channels:
        _check_stereo(capture, stated, tell)
    if not capture.axes:
        names = _chirp_axes(capture, tell, has_channels)
    elif "time" in capture.axes and not samples:
        raise InputError("say how the recording divides into chirps, with `samples=` and `chirps=`")
    else:
        names = [AS_CHIRPS.get(name, name) for name in capture.axes]
    pieces = {"chirps": chirps or 1, "samples": samples} if samples else None
    if pieces and (gaps := capture.contents.gaps):
        capture, length = capture.copy(), math.prod(pieces.values())
        if capture.levels and capture.levels.shape[:1] == capture.shape[:1]:
            capture.levels = between_gaps(capture.levels, gaps, length)
        capture.variable = between_gaps(capture.variable, gaps, length)
    return framed(capture, names, CHIRPS, tell, pieces)


def sign_frames(capture: Capture, tell: Tell, rows: int) -> Framed:
    """Frames of measurements by a matrix with this many ``rows``."""
    return framed(capture, capture.axes or _sign_axes(capture, rows), SIGNS, tell)


def _with_iq_pairs(capture: Capture, stated: Description, tell: Tell) -> Capture:
    """Real samples with a last axis of length two are I and Q, unless they are magnitudes."""
    has_pairs = len(capture.shape) > 1 and capture.shape[-1] == 2
    is_dual = stated.over(capture.description).dual is not None
    if not has_pairs or capture.variable.is_complex or capture.axes or is_dual:
        return capture
    tell("taking the last axis as I and Q")
    capture = capture.copy()
    capture.merge_iq_axis(len(capture.shape) - 1)
    return capture


def _check_stereo(capture: Capture, stated: Description, tell: Tell) -> None:
    """Two real channels of a recording may be I and Q. Ask if they are a quarter turn apart."""
    variable = capture.variable
    is_as_recorded = variable is capture.contents.find("samples") and bool(variable.axes)
    has_antennas = stated.spacing is not None or stated.positions is not None
    if not is_as_recorded or variable.is_complex or variable.shape[1:] != (2,) or has_antennas:
        return
    middle = variable.shape[0] // 2
    samples = variable.read((slice(max(middle - GLANCE, 0), middle + GLANCE), slice(None)))
    left, right = np.fft.rfft(samples, axis=0)[1:].T
    # Squaring lets the strong tones decide, and not the noise.
    cross = left * right.conj()
    if np.sum(cross.imag**2) > QUADRATURE * np.sum(cross.real**2):
        raise InputError(
            "the two channels are a quarter turn apart, as I and Q are; give `interleaved=True` "
            "if they are, or `axes='time,channels'` for two antennas"
        )
    tell("taking the two channels as antennas; `interleaved=True` takes them as I and Q")


def _snapshot_axes(capture: Capture, sensors: int | None, tell: Tell) -> list[str]:
    """The sensors are the only axis as long as the array, or else where the solvers have them."""
    shape = capture.shape
    usual = ["frames", *SNAPSHOTS][-len(shape) :] if len(shape) > 1 else ["sensors"]
    if capture.conventional and len(shape) == 3:
        return usual
    long = [axis for axis, length in enumerate(shape) if length > 1]
    fitting = [axis for axis in long if shape[axis] == sensors]
    candidates = fitting if len(long) == 2 else long
    if len(candidates) == 1:
        return ["sensors" if axis in candidates else "snapshots" for axis in range(len(shape))]
    if capture.conventional and len(shape) < 3:
        return usual
    # MATLAB's users put the frames last as often as first.
    from_matlab = bool(capture.paths) and capture.paths[0].suffix.lower() == ".mat"
    if len(shape) == 3 and fitting == [1] and not from_matlab:
        return usual
    if len(shape) == 2 and shape[0] < shape[1]:
        tell(f"taking shape {shape} as sensors by snapshots; `axes=` says otherwise")
        return usual
    if len(shape) == 2:
        raise _unclear(shape, "sensors,snapshots", "snapshots,sensors")
    raise _unclear(shape, "frames,sensors,snapshots", "sensors,snapshots,frames")


def _chirp_axes(capture: Capture, tell: Tell, has_channels: bool) -> list[str]:
    """Chirps come before samples, and the shortest of three axes is the antennas."""
    shape, names = capture.shape, ["chirps", "samples"]
    if _is_vector(shape):
        return ["samples"] * len(shape)
    may_be_frames = len(shape) == 3 and not has_channels
    if may_be_frames and capture.conventional:
        return ["frames", *names]
    if len(shape) > 4:
        raise _unclear(shape, "frames,chirps,channels,samples")
    if len(shape) > 2:
        cube = shape[-3:]
        shortest = cube.index(min(cube))
        if cube.count(min(cube)) > 1 or (may_be_frames and shortest == 0 and cube[0] > 1):
            raise _unclear(shape, "chirps,channels,samples", "frames,chirps,samples")
        names.insert(shortest, "channels")
    if len(shape) == 4:
        names.insert(0, "frames")
    if not capture.conventional:
        tell(f"taking shape {shape} as {', '.join(names)}; `axes=` says otherwise")
    return names


def _sign_axes(capture: Capture, rows: int) -> list[str]:
    """The measurements run along the axis that is as long as the matrix."""
    shape = capture.shape
    if _is_vector(shape):
        return ["measurements"] * len(shape)
    if len(shape) == 2 and shape[1] == rows and (capture.conventional or shape[0] != rows):
        return ["frames", "measurements"]
    if len(shape) == 2 and shape[0] == rows != shape[1]:
        return ["measurements", "frames"]
    raise _unclear(shape, "frames,measurements", "measurements,frames")


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(length > 1 for length in shape) <= 1


def _unclear(shape: tuple[int, ...], *orders: str) -> InputError:
    choices = " or ".join(f"`axes={order!r}`" for order in orders)
    return InputError(f"the axis order of shape {shape} is unclear; state it, such as {choices}")
