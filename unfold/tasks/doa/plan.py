"""The plan for a capture of snapshots: its frames, its array and its solver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import unfold
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io import geometry
from unfold.io.bits import as_signs
from unfold.io.capture import Capture
from unfold.options import (
    DoaOptions,
)
from unfold.physics.arrays import Array, DualULA, LinearArray
from unfold.physics.planes import PlanarArray
from unfold.tasks import band
from unfold.tasks.plan import Plan
from unfold.tasks.snapshots import Snapshots
from unfold.tasks.solving import build_solver

# In wavelengths, with room for rounding: sensors further apart than this can alias.
WIDEST_UNALIASED_GAP = 0.5 + 1e-9
FOR_SIGNS = {
    "sources",
    "sector",
    "elevation",
    "calibration",
    "gain_tolerance",
    "false_alarm",
    "drop",
}
# The refinement solves for every sensor's gain, in a time that grows with their number cubed.
MOST_REFINED = 2048
UNREFINED = (
    f"on more than {MOST_REFINED} sensors the refinement would take many minutes, so it is left "
    "out, and with it the error bars. To keep it, `drop=` some sensors"
)
TWO_SIDES = "a plane cannot tell its two sides apart, so each source may be as far below it"
ON_A_LINE = (
    "the sensors lie on one line, which cannot tell its two sides apart or see an elevation; each "
    "source's mirror image is listed as an alias"
)


@dataclass(frozen=True, kw_only=True)
class DoaPlan(Plan):
    """With whether the frames are a band in full precision, and one that signs have distorted."""

    is_band: bool
    is_distorted: bool


def resolve(capture: Capture, options: DoaOptions) -> DoaPlan:
    """Make every decision, and note each guess."""
    snapshots = Snapshots.of(capture, options, "zero" if options.sources else "gaussian")
    frames, notes, known = snapshots.frames, snapshots.notes, snapshots.known
    for name, when in _given_in_vain(options, frames.is_complex).items():
        notes.add(f"`{name}=` has no effect {when}")
    if options.band is None and known.dual is None:
        band.point_out_channels(frames, known.sample_rate, options.snapshots is not None, notes.add)
    if frames.is_complex:
        solver, channels = _for_signs(snapshots, options)
    else:
        solver, channels = _for_magnitudes(snapshots, options), frames.kept
    return DoaPlan(
        frames=frames,
        channels=channels,
        solver=solver,
        notes=notes,
        inputs=capture.paths + files_among(options.model, options.calibration),
        progress=options.progress,
        is_band=options.band is not None,
        is_distorted=snapshots.is_distorted,
    )


def _given_in_vain(options: DoaOptions, is_complex: bool) -> dict[str, str]:
    """The keywords that do nothing, and when that is so. Earlier releases took them."""
    idle, given = {}, options.given()
    if not options.quantize:
        names = ("dither", "seed") if "band" in given else ("dither", "seed", "unsigned")
        idle = {name: "without `quantize=True`" for name in names if name in given}
    if "gain_tolerance" in given and not options.refine:
        idle["gain_tolerance"] = "without the refinement"
    if "tilt" in given and is_complex:
        idle["tilt"] = "for one-bit data"
    if {"spacing", "positions"} <= given:
        idle["spacing"] = "beside `positions=`"
    return idle


def _for_signs(snapshots: Snapshots, options: DoaOptions) -> tuple[Any, list[int]]:
    """RoS or ROCSDoA, and the channels that it takes."""
    if snapshots.known.dual is not None or isinstance(snapshots.capture.array, DualULA):
        raise InputError("`dual=` is for magnitudes, and these data are complex")
    if options.calibration is None and options.model is not None:
        snapshots = _with_the_models_array(snapshots, options.model)
    array, channels = snapshots.array(options.calibration)
    for message in _ambiguities(array, options.elevation):
        snapshots.notes.add(message)
    if is_too_large := options.refine and array.sensors > MOST_REFINED:
        snapshots.notes.add(UNREFINED)
    refine = options.refine and not is_too_large
    settings = {"array": array, "refine": refine, "sector": options.sector}
    for name in ("elevation", "gain_tolerance", "false_alarm"):
        if getattr(options, name) is not None:
            settings[name] = getattr(options, name)
    if options.false_alarm is not None and not options.refine:
        raise InputError("`false_alarm=` is the refinement's; omit it, or `refine=False`")
    if options.sources is None:
        return build_solver(options, unfold.RoS, "ros", **settings), channels
    converter = snapshots.frames.converter
    if snapshots.frames.threshold or (converter.quantize and converter.dither != "zero"):
        raise InputError(
            "`sources=` needs signs at a zero threshold. Leave `sources=` out, and the number is "
            "found from the data; samples that are not yet signs can also take `dither='zero'`"
        )
    settings["sources"] = options.sources
    return build_solver(options, unfold.ROCSDoA, "rocs-doa", **settings), channels


def _with_the_models_array(snapshots: Snapshots, model: Any) -> Snapshots:
    """If nothing else describes the sensors, and the caller's model is for as many."""
    capture, known = snapshots.capture.copy(), snapshots.known
    own = getattr(model if isinstance(model, Solver) else unfold.load(model), "array", None)
    if any(
        said is not None for said in (capture.array, known.positions, known.spacing, known.layout)
    ):
        return snapshots
    if isinstance(own, Array) and own.sensors == snapshots.frames.channels:
        capture.array = own
        snapshots.notes.add("nothing else describes the sensors, so the model's own array is used")
    return replace(snapshots, capture=capture)


def _ambiguities(array: Array, elevation: float | None) -> Iterator[str]:
    """What this array cannot tell, whatever the data."""
    distances = abs(array.places[:, None] - array.places)
    gap = distances[distances > 0].min()
    lists_its_aliases = isinstance(array, LinearArray) and math.isfinite(array.period)
    if gap > WIDEST_UNALIASED_GAP and not lists_its_aliases:
        yield f"sensors at least {gap:.3g} wavelengths apart may give one source several angles"
    if isinstance(array, PlanarArray) and array.axis is not None:
        yield ON_A_LINE
    elif isinstance(array, PlanarArray) and elevation != 0:
        yield TWO_SIDES


def _for_magnitudes(snapshots: Snapshots, options: DoaOptions) -> Any:
    """ToyBar, once it is clear that the real values are magnitudes."""
    frames = snapshots.frames
    if as_signs(frames.y.read(0, 1)) is not None or frames.converter.quantize:
        raise InputError(
            "one-bit DoA needs I and Q, and these data are real. Use `variable='I,Q'`, "
            "`interleaved=True` or an iq axis in `axes=`; or choose a channel with `band=`"
        )
    if (array := geometry.dual_array(snapshots.capture, snapshots.stated)) is None:
        raise InputError(
            "real data are read as magnitudes, and a single line of sensors then has the mirror "
            "and shift ambiguities. Describe two lines with `dual=(N, M)` and `tilt=`, give I "
            "and Q with `interleaved=True`, or choose a channel of real samples with `band=`"
        )
    unusable = options.given() & FOR_SIGNS | ({"threshold"} if frames.threshold else set())
    if unusable:
        raise InputError(f"`{min(unusable)}=` does not apply to magnitudes; omit it")
    return build_solver(options, unfold.ToyBar, "toybar", array=array, refine=options.refine)
