"""Directions as rows of a table, and notes on what their flags mean."""

from collections import Counter

import numpy as np

from unfold.tasks.answer import Notes
from unfold.tasks.gathering import Record

COLUMNS = {
    "angles": "angle_deg",
    "angle_std": "std_deg",
    "elevations": "elevation_deg",
    "elevation_std": "elevation_std_deg",
    "magnitudes": "magnitude",
}
ALIASES = {"aliases": "aliases_deg", "alias_elevations": "alias_elevations_deg"}
PER_SOURCE = (*COLUMNS, *ALIASES, "signals", "weak")

NO_SOURCE = "no source stands out from the noise"
LONE_SOURCE = (
    "the magnitudes do not vary over the sensors more than noise does. A single source gives that "
    "from any direction (the shift ambiguity); add a second source, at any angle, as a reference"
)
CROWDED = (
    "the data do not fix this list. There may be more sources than are listed, or too few "
    "independent snapshots, or a weak source may be a strong one's distortion"
)
MOVING = (
    "a source moves during the frame, and may be listed twice; cut it shorter with `snapshots=`"
)
PULSED = (
    "a source comes and goes during the frame. Its magnitude is too low, and a much weaker source "
    "beside it may be false; cut the frames as short as its pulses with `snapshots=`"
)
DC_OFFSET = (
    "the channels have a constant (DC) offset, which is left out. A carrier at the tuned frequency "
    "that reaches all sensors in phase looks the same; tune away from it"
)
DIFFUSE = "noise comes from all sides, as reverberation does, and is left out"
NEAR_FIELD = (
    "a source's wavefront is curved, as it is if the source is near. It is listed once, as seen "
    "from the array's middle"
)
SPLIT = (
    "sources that carry the same signal may be one. A dead sensor, gain errors or a near source "
    "split it into neighbours, and unequal or skewed I and Q give it a mirror image"
)
FEW_SNAPSHOTS = (
    "there may be more sources than are listed, and the angles would then be wrong. A trained "
    "model needs K(K + 1) snapshots to be sure of K sources; `mode='classical'` needs fewer"
)
RELATIVE = "no threshold fixes the scale, so magnitudes are relative to the strongest"
UNRELATED = (
    "the signs do not clearly follow the threshold in every frame; check that it is theirs, and "
    "that it is not much weaker than the signal"
)
WEAK = "an angle marked weak is only the best candidate; the data do not support a source there"
UNSETTLED = "the refinement did not settle, so the angles may be less accurate than stated"
ALIASED = "the sensors are far enough apart that other angles fit equally; see `sector=`"


def without_padding(fields: Record) -> Record:
    """A frame's fields with only the sources found, and the stuck channels by number."""
    record = fields | {n: fields[n][: fields["count"]] for n in PER_SOURCE if n in fields}
    if "stuck" in record:
        record["stuck"] = np.flatnonzero(record["stuck"])
    return record


def rows(record: Record) -> list[Record]:
    """A row for each source. A frame without any gets one row, to carry its flags."""
    count, doubts = record["count"], _doubts(record)
    columns = {title: record[name] for name, title in COLUMNS.items() if name in record}
    if "relative" in record:
        columns["relative"] = np.full(count, record["relative"])
    for name, title in ALIASES.items():
        if name in record:
            columns[title] = [
                " ".join(f"{angle:.2f}" for angle in row[np.isfinite(row)]) for row in record[name]
            ]
    if count == 0:
        return [dict.fromkeys(columns, np.nan) | {"flags": ", ".join(doubts)}]
    columns["flags"] = [
        ", ".join(["weak", *doubts] if is_weak else doubts)
        for is_weak in record.get("weak", np.zeros(count, bool))
    ]
    return [{title: values[k] for title, values in columns.items()} for k in range(count)]


def _doubts(record: Record) -> list[str]:
    """The flags that hold for a whole frame."""
    flags = {
        "ambiguous": record["ambiguous"],
        "poor fit": record.get("misfit", False),
        "near field": record.get("near_field", False),
        "split": record.get("split", False),
        "moving": record.get("moving", False),
        "pulsed": record.get("pulsed", False),
        "not settled": not record.get("settled", True),
    }
    return [word for word, is_set in flags.items() if is_set]


def explain(records: list[Record], notes: Notes, magnitudes: bool) -> None:
    """Say what the flags mean, and in how many frames each is set."""
    total, found = len(records), [record for record in records if record["count"]]

    def tell(message: str, count: int) -> None:
        if count:
            notes.add(message if total == 1 else f"in {count} of {total} frames, {message}")

    doubted = found if magnitudes else [record for record in records if not record.get("split")]
    tell(LONE_SOURCE if magnitudes else NO_SOURCE, total - len(found))
    tell(FEW_SNAPSHOTS if magnitudes else CROWDED, sum(record["ambiguous"] for record in doubted))
    tell(SPLIT, sum(record.get("split", False) for record in found))
    tell(NEAR_FIELD, sum(record.get("near_field", False) for record in found))
    tell(DIFFUSE, sum(record.get("diffuse", False) for record in records))
    tell(MOVING, sum(record.get("moving", False) for record in found))
    tell(PULSED, sum(record.get("pulsed", False) for record in found))
    tell(DC_OFFSET, sum(record.get("dc_offset", False) for record in records))
    tell(RELATIVE, sum(record.get("relative", False) for record in found))
    tell(WEAK, sum(any(record.get("weak", ())) for record in found))
    tell(UNSETTLED, sum(not record.get("settled", True) for record in found))
    poor = [record for record in found if record.get("misfit") and not record["near_field"]]
    errors = [record["model_error"] for record in poor if record["model_error"]]
    size = f", with gain errors near {np.median(errors):.0%}" if errors else ""
    remedy = "check the sensors and their order, or run `unfold.calibrate` and pass `calibration=`"
    tell(f"the array's model fits badly{size}; {remedy}", len(poor))
    stuck = Counter(channel for record in records for channel in record.get("stuck", ()))
    for channel, count in stuck.items():
        tell(f"channel {channel} is stuck, and is left out", count)
    tell(ALIASED, sum(np.isfinite(record.get("aliases", np.nan)).any() for record in found))
