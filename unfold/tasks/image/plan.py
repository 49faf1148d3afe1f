"""The plan for a radar's capture: its frames, its radar, its antennas and its solver."""

from dataclasses import dataclass
from typing import Any

import unfold
from unfold.core import checks
from unfold.errors import InputError
from unfold.files import files_among
from unfold.io import axes, geometry
from unfold.io.capture import Capture
from unfold.io.description import Description, whole_number
from unfold.options import (
    ImageOptions,
)
from unfold.physics.arrays import LinearArray
from unfold.physics.radars import Radar
from unfold.refine.targets.evidence import Line
from unfold.tasks.answer import Notes
from unfold.tasks.converter import Converter
from unfold.tasks.plan import Plan, Selection
from unfold.tasks.solving import build_solver

# A frame of more samples than this goes to slim-fast by default.
LARGE = 2048


@dataclass(frozen=True, kw_only=True)
class ImagePlan(Plan):
    """What to do with a radar's frames.

    Attributes:
        line: Those of the channels that lie on a line; None if they give no angles.
        is_falling: Whether the chirps fall.
        targets, refine: The most targets to list, and whether to fit them off the grid.
    """

    line: Line | None
    is_falling: bool
    targets: int
    refine: bool


def resolve(capture: Capture, options: ImageOptions) -> ImagePlan:
    """Make every decision, and note each guess."""
    if options.radar is not None:
        checks.instance("radar", options.radar, Radar, "unfold.LFMCW(64, 32)")
    if options.array is not None:
        checks.instance("array", options.array, LinearArray, "unfold.ULA(8)")
        if options.given() & {"spacing", "positions"}:
            raise InputError("give `array=`, or `spacing=` or `positions=`, not both")
        capture.array = options.array
    notes, stated = Notes(capture), Description.stated_in(options)
    has_channels = bool(options.given() & {"channel", "array"})
    framed = axes.chirp_frames(
        capture, stated, notes.add, options.samples, options.chirps, has_channels
    )
    frames = Selection.of(capture, framed, options, Converter.of(options, "auto"))
    if not frames.is_complex:
        notes.add("the samples are real, so only the lower half of the ranges is unambiguous")
    _, chirps, samples = frames.y.shape
    radar = geometry.radar(capture, options, chirps, samples, notes.add)
    if options.channel is not None and options.channel not in frames.kept:
        raise InputError(
            f"`channel={options.channel}` is not among the {len(frames.kept)}, counted from 0"
        )
    channels = frames.kept if options.channel is None else [options.channel]
    return ImagePlan(
        frames=frames,
        channels=channels,
        line=_line(capture, options, frames, notes) if len(channels) > 1 else None,
        solver=_solver(options, radar),
        notes=notes,
        inputs=capture.paths + files_among(options.model, options.calibration, options.code),
        progress=options.progress,
        is_falling=(stated.over(capture.description).slope or 0) < 0,
        targets=options.targets,
        refine=options.refine,
    )


def _line(capture: Capture, options: ImageOptions, frames: Selection, notes: Notes) -> Line | None:
    """The antennas that give angles."""
    kept, stated = frames.kept, Description.stated_in(options)
    array, line = geometry.linear_array(
        capture, stated, frames.channels, kept, notes.add, options.calibration
    )
    delays = _delays(stated.over(capture.description), frames.channels)
    if array is None:
        notes.add(f"no angles are given: {geometry.NO_LAYOUT}")
        return None
    if array.period < 2 - 1e-9:
        notes.add(
            "the antennas are far enough apart that other angles fit equally; each target is "
            "given the one nearest broadside"
        )
    return Line(array, [kept.index(c) for c in line], [delays[c] for c in line])


def _delays(known: Description, channels: int) -> list[float]:
    """Each channel's delay: from the number of transmitters, else from the format, else none."""
    turns = whole_number("transmitters", known.transmitters)
    if turns is None:
        return list(known.delays or [0.0] * channels)
    receivers, spare = divmod(channels, turns)
    if spare:
        raise InputError(f"{channels} channels cannot come from {turns} transmitters")
    return [turn / turns for turn in range(turns) for _ in range(receivers)]


def _solver(options: ImageOptions, radar: Radar) -> Any:
    variant = options.variant
    if variant == "slim-fast" and options.mode == "classical":
        raise InputError("slim-fast exists only as a network; omit `mode='classical'`")
    shipped = variant or ("slim-fast" if radar.samples * radar.chirps > LARGE else "slim")
    settings: dict[str, Any] = {"radar": radar}
    if variant is not None or options.model is None:
        settings["variant"] = shipped.removesuffix("-fast")
    return build_solver(options, unfold.OneBitSpice, shipped, **settings)
