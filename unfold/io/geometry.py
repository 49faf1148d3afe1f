"""The one guess at the array or radar that took a capture.

What the caller states comes first, then the capture's own array or radar, then the file's variables
and metadata. Without any of them an array is a line at half a wavelength, and a radar is LFMCW.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError, Tell
from unfold.io import rig
from unfold.io.bits import as_signs
from unfold.io.capture import Capture
from unfold.io.description import Description, whole_number
from unfold.io.opening import referred_to
from unfold.io.positions import array_at
from unfold.options import ImageOptions
from unfold.physics.arrays import ULA, Array, DualULA, LinearArray
from unfold.physics.radars import LFMCW, PMCW, Radar, m_sequence

NO_LAYOUT = "the file does not place the antennas; give `positions=`, or for a TI radar `board=`"
CHIRP_SETTINGS = ("slope", "sample_rate", "carrier", "chirp_time")
# A calibration still holds if the wavelength, and so every position, differs by this share.
RETUNED = 0.01


def known_sensors(capture: Capture, stated: Description) -> int | None:
    """The number of sensors, if anything but the samples gives it."""
    known = stated.over(capture.description)
    if np.size(known.dual) > 1:
        return int(known.dual[0] + known.dual[1] - 1)
    # A board's array leaves out the channels that lie off its line.
    if stated.positions is None and capture.array is not None and not known.layout:
        return capture.array.sensors
    if known.positions is not None:
        return array_at(known.positions).sensors
    return whole_number("sensors", known.sensors)


def sensor_array(
    capture: Capture,
    stated: Description,
    channels: int,
    kept: Sequence[int],
    tell: Tell,
    calibration: str | Path | Array | None = None,
) -> tuple[Array | None, list[int]]:
    """The array of those channels ``kept`` that belong to it, and their numbers.

    The array is None if the positions are unknown, or fewer than two different ones are left.
    """
    positions = _positions(capture, stated, channels)
    is_placed = np.isfinite(positions if positions is not None else np.zeros(channels))
    placed = np.flatnonzero(is_placed.reshape(channels, -1).all(1)).tolist()
    described = None if positions is None else array_at(positions[placed])
    if calibration is not None:
        array = _calibrated(calibration, described, len(placed), tell)
    elif isinstance(capture.array, Array) and not _is_restated(stated):
        array = capture.array
    elif described is None and capture.description.layout is not None:
        return None, list(kept)
    else:
        array = described or ULA(channels)
    if raised := [channel for channel in kept if channel not in placed]:
        tell(f"channels {raised[0]} to {raised[-1]} lie off the line, and are not used for angles")
    used = [channel for channel in kept if channel in placed]
    places = [placed.index(channel) for channel in used]
    if len({array.positions[place] for place in places}) < 2:
        return None, used
    return array.subarray(places), used


def linear_array(
    capture: Capture,
    stated: Description,
    channels: int,
    kept: Sequence[int],
    tell: Tell,
    calibration: str | Path | LinearArray | None = None,
) -> tuple[LinearArray | None, list[int]]:
    """As :func:`sensor_array`, for the tasks that take only lines."""
    array, used = sensor_array(capture, stated, channels, kept, tell, calibration)
    if array is not None and not isinstance(array, LinearArray):
        raise InputError(
            "only `unfold.doa` and `unfold.calibrate` take a planar array; here, give "
            "`positions=` along a line"
        )
    return array, used


def _is_restated(stated: Description) -> bool:
    return stated.positions is not None or stated.spacing is not None


def _positions(capture: Capture, stated: Description, channels: int) -> np.ndarray | None:
    """Each channel's place, or NaN if it lies off a board's line. None if nothing says."""
    known = stated.over(capture.description)
    layout, spacing, listed = np.array(known.layout or (), float), known.spacing, known.positions
    if isinstance(capture.array, Array) and not _is_restated(stated):
        listed = np.array(capture.array.positions)
        if listed.ndim == 1 and np.isfinite(layout).sum() == len(listed):
            layout[np.isfinite(layout)] = listed
            return layout
    elif stated.spacing is not None and stated.positions is None:
        listed = None
    if listed is None and spacing is not None:
        listed = ULA(channels, spacing).positions
    if listed is None:
        return layout if layout.size else None
    positions = np.array(array_at(listed).positions)
    if len(positions) != channels:
        raise InputError(
            f"the data have {channels} channels, and there are {len(positions)} positions"
        )
    return positions


def _calibrated(
    calibration: str | Path | Array, stated: Array | None, sensors: int, tell: Tell
) -> Array:
    """The calibrated array, which must be the one that took the data."""
    if isinstance(calibration, Array):
        array, name = calibration, "the calibration"
    elif isinstance(calibration, str | Path):
        (array, reference), name = rig.read(Path(calibration)), str(calibration)
        if reference is None:
            tell(f"{name} has no reference angle, so all sines may be off by the same small amount")
    else:
        raise InputError("`calibration=` must be a saved calibration or a calibrated array")
    if array.sensors != sensors:
        raise InputError(f"{name} has {array.sensors} sensors, and the data {sensors}")
    if stated is None:
        return array
    is_alike = stated.dimensions == array.dimensions
    if not is_alike or not np.allclose(stated.places, array.places, rtol=RETUNED):
        raise InputError(f"{name} was made for other positions; calibrate this array")
    return stated.calibrated(array.gains, array.offsets)


def dual_array(capture: Capture, stated: Description) -> DualULA | None:
    """Two lines for magnitudes, if described. ``dual`` is their sensors, then tilt and spacing."""
    known = stated.over(capture.description)
    dual = known.dual
    if isinstance(own := capture.array, DualULA) and stated.dual is None:
        dual = (own.first, own.second, own.tilt, own.spacing)
    if np.size(dual) < 2:
        return None
    listed = dict(zip(("tilt", "spacing"), map(float, dual[2:]), strict=False))
    tilt = listed.get("tilt") if known.tilt is None else known.tilt
    if tilt is None:
        raise InputError("`dual=` needs `tilt=`, the angle in degrees between the two lines")
    spacing = known.spacing or listed.get("spacing") or DualULA.spacing
    return DualULA(int(dual[0]), int(dual[1]), tilt, spacing)


def radar(capture: Capture, options: ImageOptions, chirps: int, samples: int, tell: Tell) -> Radar:
    """The radar of frames of this size: PMCW if a ``code`` is known, and otherwise LFMCW."""
    own, known = options.radar or capture.radar, capture.description
    if own is not None and (own.chirps, own.samples) != (chirps, samples):
        raise InputError(
            f"the radar has {own.chirps} chirps of {own.samples} samples, and the frames have "
            f"{chirps} of {samples}; name their axes with `axes=` when you read them"
        )
    if isinstance(own, PMCW):
        known = Description(code=own.code, sample_rate=own.chip_rate, carrier=own.carrier).over(
            known
        )
    elif own is not None:
        known = Description.stated_in(own).over(known)
    known = Description.stated_in(options).over(known)
    oversample: Any = options.oversample
    if oversample is None:
        oversample = own.oversample if own else LFMCW.oversample
    elif isinstance(oversample, Sequence):
        oversample = oversample[0] if len(oversample) == 1 else tuple(oversample)
    if (code := known.code) is None:
        physical = {name: getattr(known, name) for name in CHIRP_SETTINGS}
        if isinstance(known.slope, float | int):
            physical["slope"] = abs(known.slope)
        return LFMCW(samples, chirps, oversample, **physical)
    if isinstance(code, str) and code == "mseq":
        code = m_sequence(samples)
    chips = as_signs(referred_to(capture, "code", code, options.encoding, tell).whole().ravel())
    if chips is None or len(chips) != samples:
        raise InputError(f"`code=` needs {samples} chips, one for each sample, as ±1 or 0/1")
    return PMCW(chips, chirps, oversample, chip_rate=known.sample_rate, carrier=known.carrier)


def described_array(capture: Capture) -> Array | DualULA | None:
    """The array that the file itself describes, without any guess."""
    said = capture.description
    if said.positions is not None:
        return array_at(said.positions)
    if np.size(said.dual) > 1:
        has_tilt = np.size(said.dual) > 2 or said.tilt is not None
        return dual_array(capture, Description()) if has_tilt else None
    line = [place for place in said.layout or () if np.isfinite(place)]
    if len(set(line)) > 1:
        return LinearArray(np.array(line))
    sensors = whole_number("sensors", said.sensors) or _length(capture, -2, "sensors", "channels")
    return (
        ULA(sensors, said.spacing) if said.spacing and sensors and not _is_radar(capture) else None
    )


def described_radar(capture: Capture) -> Radar | None:
    """The radar that the file itself describes, if its chirps and samples can be told apart."""
    chirps, samples = _length(capture, -2, "chirps"), _length(capture, -1, "samples")
    if not (chirps and samples and _is_radar(capture)):
        return None
    return radar(capture, ImageOptions(), chirps, samples, capture.notes.append)


def _is_radar(capture: Capture) -> bool:
    return capture.description.slope is not None or capture.description.code is not None


def _length(capture: Capture, usual_axis: int, *names: str) -> int | None:
    """The length of the axis with one of these ``names``, where that needs no guess."""
    if capture.axes:
        lengths = [n for n, name in zip(capture.shape, capture.axes, strict=True) if name in names]
        return int(np.prod(lengths)) if lengths else None
    is_plain = capture.conventional and capture.variable.is_complex and len(capture.shape) in (2, 3)
    return capture.shape[usual_axis] if is_plain else None
