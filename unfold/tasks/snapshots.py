"""An array's snapshots, as finding directions and calibrating both resolve them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.constants import speed_of_light

from unfold.core import checks
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io import axes, geometry, positions
from unfold.io.capture import Capture
from unfold.io.columns import METRES
from unfold.io.description import Description
from unfold.options import ArrayOptions
from unfold.physics.arrays import HOST, Array, DualULA
from unfold.tasks import band, transmitters
from unfold.tasks.answer import Notes
from unfold.tasks.converter import Converter
from unfold.tasks.plan import Selection
from unfold.tasks.reading import Source, samples_of

T = TypeVar("T", bound=ArrayOptions)
MOST_SENSORS = 4096
# In wavelengths. A smaller array sees no direction, so its positions must be in another unit.
SMALLEST_APERTURE = 0.02
# So must those of a wider one: this is eight times the longest line at half a wavelength.
LARGEST_APERTURE = 4 * MOST_SENSORS
# The options that an `array` leaves no room for.
PLACING = {"sensors", "dual", "tilt", "spacing", "positions", "circle"}
PLACING |= {"position_unit", "carrier", "wave_speed"}


def open_snapshots(source: Source, options: T) -> tuple[Capture, T]:
    """The capture, and the options with numbers in place of any reference to positions."""
    if options.circle is not None and options.given() & {"positions", "spacing"}:
        raise InputError("give `circle=` alone, without `positions=` or `spacing=`")
    capture = transmitters.aligned(samples_of(source, options, others=[options.positions]))
    if options.array is not None:
        checks.instance("array", options.array, (Array, DualULA), "unfold.ULA(16)")
        if also := options.given() & PLACING:
            raise InputError(f"give `array=` or `{min(also)}=`, not both")
        capture.array = options.array
    if isinstance(options.positions, str | Path):
        capture.paths += files_among(options.positions)
        places, unit = positions.read(capture, options.positions, options.encoding)
        options = replace(options, positions=places, position_unit=options.position_unit or unit)
    return capture, options


@dataclass(frozen=True)
class Snapshots:
    """A capture as frames of sensors by snapshots.

    Attributes:
        stated: What the caller says of the array, in wavelengths.
        is_distorted: Taking signs puts a product of another channel into the chosen band.
    """

    capture: Capture
    stated: Description
    frames: Selection
    notes: Notes
    is_distorted: bool

    @classmethod
    def of(cls, capture: Capture, options: ArrayOptions, usual_dither: str) -> "Snapshots":
        """Choose the band, tell the axes apart, and place the sensors."""
        notes, stated = Notes(capture), Description.stated_in(options)
        known, length = stated.over(capture.description), options.snapshots
        converter = Converter.of(options, usual_dither if options.band is None else "zero")
        frequency, is_distorted = known.carrier, False
        if options.band is not None:
            capture, names = axes.named_snapshots(capture, stated, notes.add)
            is_complex = capture.variable.is_complex
            chosen = band.Band.of(options.band, known.sample_rate, is_complex)
            capture, is_distorted = band.selected(capture, names, chosen, converter, notes.add)
            length = length or band.frame_length(capture, notes.add)
            # The file's own words have been read by now, and the band has full precision.
            converter = replace(converter, quantize=True, unsigned="keep", dither="zero")
            # Real samples, such as sound, hold the wave itself unless a carrier says otherwise.
            if frequency is not None or not is_complex:
                frequency = (frequency or 0.0) + chosen.centre
        if options.position_unit is None:  # Even counting such sensors would take too long.
            _refuse_too_wide(known, 1)
        framed = axes.snapshot_frames(capture, stated, notes.add, length)
        sensors = _counted(framed.y.shape[0], geometry.known_sensors(capture, stated))
        if options.circle is not None:
            stated = replace(stated, positions=positions.on_circle(options.circle, sensors))
        stated = _in_wavelengths(stated, capture.description, options, frequency, notes)
        _refuse_too_wide(stated.over(capture.description), sensors)
        frames = Selection.of(capture, framed, options, converter)
        return cls(capture, stated, frames, notes, is_distorted)

    @property
    def known(self) -> Description:
        """What the caller states, or else the file."""
        return self.stated.over(self.capture.description)

    def array(self, calibration: str | Path | Array | None = None) -> tuple[Array, list[int]]:
        """The array, and the channels that belong to it."""
        frames, tell = self.frames, self.notes.add
        array, channels = geometry.sensor_array(
            self.capture, self.stated, frames.channels, frames.kept, tell, calibration
        )
        if array is None:
            too_few = "directions need at least two channels"
            raise InputError(geometry.NO_LAYOUT if len(channels) > 1 else too_few)
        aperture = abs(array.places[:, None] - array.places).max()
        if aperture < SMALLEST_APERTURE:
            raise InputError(
                f"the array is only {aperture:.2g} wavelengths wide, too small to see a direction. "
                "Check `position_unit=`, `carrier=` and, for sound, `wave_speed=`"
            )
        return array, channels


def _counted(sensors: int, expected: int | None) -> int:
    if expected is not None and sensors != expected:
        raise InputError(f"the data have {sensors} sensors, and the array {expected}")
    if sensors > MOST_SENSORS:
        raise InputError(f"{sensors} sensors are over the limit of {MOST_SENSORS}; check `axes=`")
    if sensors == 1:
        raise InputError(
            "the data have one channel, and directions need more; see `axes=` or `channels=`"
        )
    return sensors


def _refuse_too_wide(known: Description, sensors: int) -> None:
    if known.positions is not None:
        aperture = float(np.ptp(checks.real("positions", known.positions, HOST).detach().numpy()))
    else:
        aperture = (sensors - 1) * checks.number("spacing", known.spacing or 0)
    if LARGEST_APERTURE < aperture < np.inf:
        raise InputError(
            f"the array is {aperture:.3g} wavelengths wide, with too many beams to search. If "
            "its positions are not in wavelengths, name the unit, as in `position_unit='mm'`"
        )


def _in_wavelengths(
    stated: Description,
    in_file: Description,
    options: ArrayOptions,
    frequency: float | None,
    notes: Notes,
) -> Description:
    """``stated``, with the positions or the spacing that count at this ``frequency``."""
    unit = options.position_unit
    is_restated = options.given() & {"array", "positions", "spacing", "circle"}
    if in_file.metres is not None and not is_restated:
        is_as_tuned = frequency == in_file.carrier and options.wave_speed is None
        if is_as_tuned and in_file.positions is not None:
            return stated
        in_file, unit = replace(in_file, positions=in_file.metres), "m"
    if unit is None or unit == "wavelengths":
        if options.carrier is not None or options.wave_speed is not None:
            raise InputError(
                "`carrier=` and `wave_speed=` are for positions in a unit of length; name it, "
                "as in `position_unit='m'`"
            )
        return stated
    if frequency is None:
        raise InputError(
            f"positions in {unit} need the frequency that the receiver was tuned to; give "
            "`carrier=` in Hz"
        )
    wavelength = (options.wave_speed or speed_of_light) / checks.positive(
        "the frequency", frequency
    )
    notes.add(f"the wavelength is {wavelength:.4g} m")
    factor = METRES[unit] / wavelength
    for said in (stated, in_file):
        if said.positions is not None:
            return replace(stated, positions=factor * np.asarray(said.positions, float))
        if said.spacing is not None:
            return replace(stated, spacing=factor * said.spacing)
    raise InputError("`position_unit=` needs `positions=`, `circle=` or `spacing=`")
