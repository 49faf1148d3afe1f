"""Every keyword of the functions that take a user's file. Each is also a flag of its command."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Literal

from unfold.declarations import (
    BITS,
    COUNT,
    COUNTS,
    DIRECTION,
    INDEX,
    INDICES,
    NUMBER,
    NUMBERS,
    POSITIONS,
    POSITIVE,
    RISING,
    ROLES,
    SIZES,
    TEXT,
    Kind,
    Options,
    option,
)

Board = Literal["xwr12xx", "xwr14xx", "xwr16xx", "xwr18xx", "xwr22xx", "xwr68xx", "unknown"]
Length = Literal["m", "km", "cm", "mm", "ft", "in"]
Dither = Literal["auto", "zero", "gaussian", "uniform", "levels", "clutter"]


@dataclass(frozen=True, kw_only=True)
class TextOptions(Options):
    """How to read any table."""

    title = "reading the file"
    encoding: str | None = option("Of a table that is not UTF-8 or UTF-16.")


@dataclass(frozen=True, kw_only=True)
class VariableOptions(TextOptions):
    """Where in a file the measurements are."""

    title = "reading the file"
    variable: str | None = option(
        "The measurements' name, or I,Q for separate parts.", TEXT, "NAME"
    )
    axes: str | Sequence[str] | None = option(
        "A name for each axis, such as snapshots,sensors. A radar has channels, chirps and "
        "samples, and recover has measurements. The batch is frames, I and Q lie along iq, and "
        "axes of one name merge."
    )
    packed: Sequence[int] | None = option("Bare bits, in frames of this shape.", COUNTS, "SHAPE")
    bit_order: Literal["big", "little"] = option("Of those bits within a byte.", default="big")
    bits: int | Sequence[int] | None = option(
        "The converter's, from 1 to 4, or those of each channel.", BITS, "N[,...]"
    )
    coding: Literal["offset", "twos", "sign-magnitude"] | None = option(
        "How packed bits, or codes that count from 0, give their levels."
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions(VariableOptions):
    """How to read samples."""

    title = "reading the file"
    threshold: Any = option("What the signs were taken against.", TEXT, "NAME|FILE|NUMBER")
    interleaved: bool = option("I and Q alternate along the last axis.", default=False)
    raw: str | None = option("Bare samples of this type, such as cf32, ci16 or cu8.", TEXT, "TYPE")
    channels: int | None = option("How many alternate in such a file.", COUNT)
    cfg: str | Path | None = option("The TI .cfg of a DCA1000 .bin.", TEXT, "FILE")
    board: Board | None = option(
        "The TI board; else the .cfg's platform.", Kind("a board", str.lower)
    )
    iq_order: Literal["iq", "qi"] | None = option("Of that .bin; by default as its .cfg says.")
    chirps: int | None = option("Per frame, of that .bin or of a recording that is cut.", COUNT)


@dataclass(frozen=True, kw_only=True)
class LogOptions(TextOptions):
    """How to read ranges."""

    title = "ranges"
    columns: Mapping[str, str | int] | None = option(
        "A log's columns by role, as names or numbers from 1: `columns={'time': 1, 'range': 5}`.",
        ROLES,
        "ROLE=COLUMN,...",
    )
    anchors: Any = option(
        "A table of anchor id, x, y and z; for an array of ranges, their positions.", TEXT, "FILE"
    )
    transmitters: Any = option("For an array of bistatic ranges, their positions.", None)
    receivers: Any = option("For an array of bistatic ranges, their positions.", None)
    window: float | None = option("Make a fix of each span of this length.", POSITIVE, "SECONDS")
    range_unit: Length | None = option("By default the header's.")
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = option(
        "By default as the times show."
    )
    missing: Sequence[float] = option("Values that mean no range.", NUMBERS, "CODE,...", default=())
    minus_baseline: bool = option(
        "Bistatic ranges lack the direct path, as a passive radar's do.", default=False
    )
    tag: str | int | None = option("Keep only this tag.")
    tags: int | None = option("Their number, with a column for each anchor and tag.", COUNT)
    tag_order: Literal["fastest", "slowest"] = option(
        "How the tags vary along those columns.", default="fastest"
    )


@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileOptions, LogOptions):
    """The keywords of :func:`unfold.read`."""

    title = "reading the file"
    iq: bool | None = option("Whether `packed=` bits are pairs of I and Q, as by default.", None)


@dataclass(frozen=True, kw_only=True)
class SignOptions(VariableOptions):
    """Which frames to use, and how to turn them into signs."""

    title = "samples"
    frame: int | None = option("Use only this frame, counted from 0.", INDEX, "N")
    drop: Sequence[int] = option("Channels to leave out, from 0.", INDICES, "N,...", default=())
    skip_bad: bool = option("Leave out frames or snapshots that hold NaN.", default=False)
    quantize: bool = option(
        "Pass full-precision samples through a converter, of one bit unless `bits=` is given.",
        default=False,
    )
    step: float | None = option(
        "The distance between its edges, of which the middle one is at zero, in the unit of the "
        "samples or the threshold.",
        POSITIVE,
    )
    edges: Sequence[float] | None = option("Its edges, if they are not even.", RISING, "EDGE,...")
    unsigned: Literal["wrap", "offset", "keep"] | None = option(
        "How that reads unsigned words: wrap for 16-bit two's complement, offset for offset binary."
    )


@dataclass(frozen=True, kw_only=True)
class SampleOptions(SignOptions, FileOptions):
    """The same for samples that may have a threshold."""

    title = "samples"
    dither: Dither | None = option(
        "The threshold that `quantize=True` draws if the capture has none. By default it is auto "
        "for an image, and for an array gaussian, or zero with `sources=` or `band=`. For an "
        "image, clutter follows what does not move."
    )
    seed: int = option("Of that threshold.", INDEX, default=0)
    conjugate: bool = option("For a rig with the opposite phase convention.", default=False)


@dataclass(frozen=True, kw_only=True)
class ArrayOptions(SampleOptions):
    """An array, and the channel that it hears."""

    title = "array"
    array: Any = option(
        "The sensors. By default they are as the capture or the next keywords say, or else a line "
        "at half a wavelength.",
        None,
    )
    sensors: int | None = option("The number of sensors, which tells the axes apart.", COUNT)
    spacing: float | None = option("Of a uniform line; else 0.5, or 0.25 with `dual=`.", POSITIVE)
    positions: Any = option(
        "One number for each sensor on a line, or two on a plane. A variable's name or a table's "
        "path also serves.",
        POSITIONS,
        "P,...|X:Y,...|NAME|FILE",
    )
    circle: float | Sequence[float] | None = option(
        "The sensors lie evenly on a circle of this radius, counter-clockwise from azimuth 0. A "
        "second number is another azimuth for the first.",
        NUMBERS,
        "RADIUS[,AZIMUTH]",
    )
    position_unit: Literal["wavelengths", Length] | None = option(
        "Of `positions=`, `circle=` and `spacing=`. By default wavelengths."
    )
    carrier: float | None = option(
        "For a unit of length, the tuned frequency in Hz; by default the file's. Real samples, "
        "such as sound, need none.",
        POSITIVE,
        "HZ",
    )
    wave_speed: float | None = option("In m/s: 343 for sound; by default light's.", POSITIVE, "M/S")
    band: Sequence[float] | None = option(
        "Keep only the channel of this centre and width, in Hz from the tuned frequency. "
        "`snapshots=` then counts its snapshots, which come at about its width.",
        NUMBERS,
        "CENTRE,WIDTH",
    )
    sample_rate: float | None = option("In Hz, for `band=`; by default the file's.", POSITIVE, "HZ")
    snapshots: int | None = option("Cut a long recording into frames of this many.", COUNT)


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """Where and how any task computes."""

    title = "solver"
    device: Any = option("Where to compute, such as cuda.", default="cpu")
    progress: bool = option("Show a bar for a long capture.", None, default=False)


@dataclass(frozen=True, kw_only=True)
class SolverOptions(RunOptions):
    """Which solver a task runs."""

    title = "solver"
    mode: Literal["unfolded", "classical"] = option(
        "A trained model, or the paper's constants.", default="unfolded"
    )
    model: Any = option(
        "A shipped name, a saved model or a solver, in place of the usual one.", TEXT, "NAME|FILE"
    )
    refine: bool = option("Finish by fitting the likelihood.", default=True)


@dataclass(frozen=True, kw_only=True)
class DoaOptions(ArrayOptions, SolverOptions):
    """The keywords of :func:`unfold.doa`."""

    title = "directions"
    sources: int | None = option(
        "Their number, if known. The signs must then be taken at a zero threshold.", COUNT
    )
    sector: tuple[float, float] | None = option(
        "The first and the last angle to look at, in degrees. On a plane they run "
        "counter-clockwise, and may pass 180.",
        NUMBERS,
        "LOW,HIGH",
    )
    elevation: float | None = option("On a plane, that of all sources, if it is known.", NUMBER)
    calibration: Any = option("The file or array that `unfold.calibrate` made.", TEXT, "FILE")
    gain_tolerance: float | None = option(
        "The gains' RMS relative error where the data cannot show it. By default 0.1.", POSITIVE
    )
    false_alarm: float | None = option(
        "The chance in each frame of listing a source that is not there. By default 0.005.",
        POSITIVE,
    )
    dual: Sequence[int] | None = option("For magnitudes, the sensors on two lines.", SIZES, "N,M")
    tilt: float | None = option("The degrees between those lines.", NUMBER)


@dataclass(frozen=True, kw_only=True)
class CalibrateOptions(ArrayOptions, RunOptions):
    """The keywords of :func:`unfold.calibrate`."""

    title = "calibration"
    reference: Any = option(
        "The angle of a source that is in most frames, or else in the first. A phase ramp along "
        "the array shifts all sines alike, so without it the ramp stays unknown. On a plane it is "
        "an azimuth in the plane, or an azimuth and an elevation.",
        DIRECTION,
        "ANGLE[,ELEVATION]",
    )


@dataclass(frozen=True)
class RecoverOptions(SignOptions, SolverOptions):
    """The keywords of :func:`unfold.recover`."""

    title = "sparse vector"
    matrix: Any = option(
        "Measurements by unknowns. By default the capture's variable matrix or A.",
        TEXT,
        "NAME|FILE",
    )
    sparsity: int | None = option("The number of non-zeros; by default the capture's.", COUNT)


@dataclass(frozen=True, kw_only=True)
class RadarOptions(SampleOptions):
    """A radar and its antennas."""

    title = "radar"
    radar: Any = option(
        "By default the capture's, or LFMCW. The next five replace its values.", None
    )
    code: Any = option("The ±1 chips of a PMCW radar, or mseq.", TEXT, "NAME|FILE|mseq")
    slope: float | None = option("Of the chirp, in Hz/s. With the rate it gives metres.", NUMBER)
    sample_rate: float | None = option("In Hz; for PMCW, the chip rate.", POSITIVE)
    carrier: float | None = option("In Hz. With `chirp_time=` it gives speeds.", POSITIVE)
    chirp_time: float | None = option("Seconds from a transmitter's chirp to its next.", POSITIVE)
    samples: int | None = option("Per chirp, to cut a long recording into frames.", COUNT)
    array: Any = option(
        "The antennas. By default they are as the capture or the next two keywords say, or else a "
        "line at half a wavelength.",
        None,
    )
    spacing: float | None = option("Of a uniform line of antennas, in wavelengths.", POSITIVE)
    positions: Any = option("Of the antennas along a line, in wavelengths.", NUMBERS, "P,...")
    calibration: Any = option("The file or array that `unfold.calibrate` made.", TEXT, "FILE")
    transmitters: int | None = option(
        "How many take turns. The phase that a target gains between them is removed.", COUNT
    )


@dataclass(frozen=True, kw_only=True)
class ImageOptions(RadarOptions, SolverOptions):
    """The keywords of :func:`unfold.image`."""

    title = "image"
    variant: Literal["spice", "likes", "slim", "iaa", "slim-fast"] | None = option(
        "By default slim, or slim-fast for a frame of over 2,048 samples."
    )
    oversample: int | Sequence[int] | None = option(
        "Grid points per bin, or those in range and in Doppler. By default 4.", SIZES, "R[,D]"
    )
    targets: int = option("The most to list.", COUNT, default=32)
    channel: int | None = option("Use only this antenna, from 0, which gives no angles.", INDEX)


@dataclass(frozen=True, kw_only=True)
class LocateOptions(LogOptions, SolverOptions):
    """The keywords of :func:`unfold.locate`."""

    title = "positions"
    height: float | None = option("The target's z, if known; in degrees, its altitude.", NUMBER)
    min_anchors: int = option("Leave out fixes with fewer distinct stations.", COUNT, default=1)


@dataclass(frozen=True)
class SimulateOptions(Options):
    """The keywords of :func:`unfold.simulate`."""

    title = "example"
    file: str | Path | None = option("A .npz or .mat file to write it to.", None)
    _: KW_ONLY
    frames: int | None = option("This many, along a first axis; else one, without it.", COUNT)
    snr: float | None = option("In dB, for all kinds but recover and locate.", NUMBER)
    bits: int | None = option("The converter's, for doa, circle, recover and image.", COUNT)
    seed: int = option("Of every random draw.", INDEX, default=0)
    force: bool = option("Replace the file even if it is not an unchanged example.", default=False)


OF_TASK: dict[str, type[Options]] = {
    "doa": DoaOptions,
    "recover": RecoverOptions,
    "image": ImageOptions,
    "locate": LocateOptions,
    "calibrate": CalibrateOptions,
}
