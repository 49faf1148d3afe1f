"""Targets as records and rows of a table, and notes on what their flags mean."""

import math

import numpy as np
import torch

from unfold.core.batching import tensors
from unfold.physics.radars import Radar
from unfold.tasks.answer import Notes
from unfold.tasks.gathering import Record
from unfold.tasks.image.losses import lost_peak
from unfold.tasks.image.targets import TargetResult
from unfold.tasks.screening import Chunk, listed

COLUMNS = {
    "range_bins": "range_bin",
    "doppler_bins": "doppler_bin",
    "amplitudes": "amplitude",
    "range_std": "range_std",
    "doppler_std": "doppler_std",
    "ranges": "range_m",
    "speeds": "speed_m_s",
    "angles": "angle_deg",
    "angle_std": "angle_std",
}
# A target's fields that the table shows as flags: the word for each, and what it means.
FLAGS = {
    "walks": (
        "walks",
        "a target that walks crosses range bins within the frame; its range is that at the middle",
    ),
    "sweeps": (
        "accelerates",
        "a target that accelerates crosses Doppler bins within the frame; its speed is that at "
        "the middle",
    ),
    "mirrored": (
        "mirror",
        "without a threshold, a weak target and its mirror image about the strongest give nearly "
        "the same signs; one marked as a mirror may be either",
    ),
    "folded": (
        "folded",
        "a folded target is faster than the image's Doppler axis reaches; the phase that it gains "
        "between the transmitters gave its speed",
    ),
    "ambiguous": (
        "ambiguous",
        "an ambiguous target fits another angle too, because an antenna is dead or because its "
        "speed may be a whole Doppler axis away",
    ),
    "misfit": (
        "poor fit",
        "in a poor fit the antennas' amplitudes match no few angles, or match one if an antenna is "
        "dead or inverted; check `positions=` and `transmitters=`, or pass `calibration=`",
    ),
}
LOST = "the bits lost a target"
PER_FRAME = ("noise_std", "relative", "iterations", "converged", "settled", "crowded")


def record(fields: Record, channels: list[int]) -> Record:
    """A frame's fields, with a record for each target and without the image."""
    fields = fields | {"amplitudes": abs(fields["amplitudes"])}
    titles = COLUMNS | {name: name for name in FLAGS}
    columns = {title: fields[name] for name, title in titles.items() if name in fields}
    targets = [
        {title: values[slot].item() for title, values in columns.items()}
        for slot in np.flatnonzero(np.isfinite(fields["range_bins"]))
    ]
    whole = {name: fields[name].item() for name in PER_FRAME if name in fields}
    if "stuck" in fields:
        whole["stuck"] = np.array(channels)[fields["stuck"]]
    return {"targets": targets} | whole


def rows(record: Record) -> list[Record]:
    """A row for each target. A frame without any gets one row, to carry its flags."""
    empty = dict.fromkeys(("range_bin", "doppler_bin", "amplitude"), math.nan)
    doubts = [] if record.get("settled", True) else ["not settled"]

    def row(target: Record) -> Record:
        words = [word for name, (word, _) in FLAGS.items() if target.get(name)] + doubts
        numbers = {title: value for title, value in target.items() if title not in FLAGS}
        return numbers | ({"flags": ", ".join(words)} if "settled" in record else {})

    return [row(target) for target in record["targets"] or [empty]]


def explain_samples(
    radar: Radar, chunk: Chunk, result: TargetResult, moving: bool, notes: Notes
) -> None:
    """Say what a batch's samples show beside its targets. Only the first loss is named."""
    if moving:
        notes.add("the threshold follows what does not move, so that is left out")
    if np.any(chunk.threshold) and (result.relative & (result.count > 0)).any():
        notes.add("the threshold does not show in the signs; check its sign and its timing")
    if chunk.analog is None or any(message.startswith(LOST) for message in notes.messages):
        return
    fields = tensors(result)
    frames = chunk.analog if chunk.missing is None else chunk.analog * ~chunk.missing
    places = torch.stack([fields["range_bins"], fields["doppler_bins"]], 1).cpu()
    for index in np.flatnonzero(~fields["crowded"].cpu().numpy()):
        if peak := lost_peak(radar, frames[index], places[index], moving):
            can_follow = abs(peak.doppler_bin) > 1 and not moving
            notes.add(
                f"{LOST}: in frame {chunk.first + index} an FFT of the full-precision samples has "
                f"a peak at range bin {peak.range_bin:.1f} and Doppler bin {peak.doppler_bin:.1f}, "
                f"{peak.decibels:.0f} dB above its floor; try more `bits=`"
                + (", or `dither='clutter'`" if can_follow else "")
            )
            return


def explain(records: list[Record], notes: Notes) -> None:
    """Say what the flags mean."""
    if any(record["relative"] for record in records):
        notes.add("no threshold fixes the scale, so the image and the amplitudes are relative")
    if most := max((len(r["targets"]) for r in records if r["crowded"]), default=0):
        notes.add(f"only the strongest {most} targets are listed; `targets=` raises that")
    if not all(record.get("settled", True) for record in records):
        notes.add("a fit of the targets did not settle, so they may be less accurate than stated")
    for name, (_, meaning) in FLAGS.items():
        if any(target.get(name) for record in records for target in record["targets"]):
            notes.add(meaning)
    if stuck := sorted({channel for record in records for channel in record.get("stuck", ())}):
        notes.add(f"left out because its I or Q bits never change: channel {listed(stuck)}")
