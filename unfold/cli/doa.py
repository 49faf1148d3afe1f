"""``unfold doa``."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from unfold.cli import output
from unfold.cli.messages import note
from unfold.cli.reading import Source, unclear
from unfold.errors import InputError
from unfold.io import capture
from unfold.io.results import Report
from unfold.physics.arrays import ULA, DualULA, LinearArray

LAYOUT = ("sensors", "snapshots")
MOST_SENSORS = 4096
PER_SOURCE = {"angles": "angle_deg", "angle_std": "std_deg", "magnitudes": "magnitude"}
LONE_SOURCE = (
    "the magnitudes do not vary over the sensors more than noise does. A single source gives that "
    "from any direction (the shift ambiguity); add a second source, at any angle, as a reference"
)
CROWDED = "the bits are all alike, or there may be more sources than are listed"
FEW_SNAPSHOTS = (
    "there may be more sources than are listed, and the angles would then be wrong. A trained "
    "model needs K(K + 1) snapshots to be sure of K sources; --mode classical needs fewer"
)


def run(options: Namespace) -> None:
    """Find the sources in every frame."""
    output.check_destinations(options)
    source = Source(options, iq=True)
    stream = {"snapshots": options.snapshots} if options.snapshots else None
    source.arrange(LAYOUT, partial(_axes, source), stream)
    sensors, magnitudes = source.y.shape[0], not source.y.variable.is_complex
    if sensors != (_stated_sensors(source) or sensors):
        raise InputError(
            f"the data have {sensors} sensors, and the array {_stated_sensors(source)}"
        )
    if sensors > MOST_SENSORS:
        raise InputError(f"{sensors} sensors are over the limit of {MOST_SENSORS}; check --axes")
    kept = source.kept("sensors")
    solver = _toybar(source) if magnitudes else _one_bit(source, kept)
    report, several = Report(), len(source.frames) > 1
    for chunk in source.chunks("sensors", kept, magnitudes):
        result = solver(chunk.y) if chunk.threshold is None else solver(chunk.y, chunk.threshold)
        for number, record in enumerate(output.per_frame(result), chunk.first):
            record |= {
                name: record[name][: record["count"]]
                for name in (*PER_SOURCE, "signals")
                if name in record
            }
            if not report.records:
                first = dict(record)
            if several:
                record = {
                    key: value
                    for key, value in record.items()
                    if key not in ("spectrum", "signals")
                }
            report.records.append(record)
            report.rows += output.numbered(_rows(record), number, several)
    grid = solver.grid.cpu().numpy()
    report.shared = {} if several else {"grid": grid}
    _explain(report, magnitudes)
    output.finish(options, report, lambda pictures: pictures.spectrum(grid, first))


def _rows(record: dict[str, Any]) -> list[dict[str, Any]]:
    columns = {title: record[name] for name, title in PER_SOURCE.items() if name in record}
    if "relative" in record:
        columns["relative"] = np.full(record["count"], record["relative"])
    rows = [{title: values[k] for title, values in columns.items()} for k in range(record["count"])]
    return rows or [dict.fromkeys(columns, np.nan)]


def _explain(report: Report, magnitudes: bool) -> None:
    """Say what the flags in the result mean."""
    total = len(report.records)

    def tell(message: str, *, count: int) -> None:
        if count:
            note(message if total == 1 else f"in {count} of {total} frames, {message}")

    empty = sum(record["count"] == 0 for record in report.records)
    tell(LONE_SOURCE if magnitudes else "no source stands out from the noise", count=empty)
    found = [record for record in report.records if record["count"]]
    crowded = FEW_SNAPSHOTS if magnitudes else CROWDED
    tell(crowded, count=sum(record["ambiguous"] for record in found))
    relative = "no threshold fixes the scale, so magnitudes are relative to the strongest"
    tell(relative, count=sum(record.get("relative", False) for record in found))


def _stated_sensors(source: Source) -> int | None:
    dual, positions = source.setting("dual"), source.setting("positions")
    if dual is not None and np.size(dual) > 1:
        return int(dual[0] + dual[1] - 1)
    return source.options.sensors if positions is None else np.size(positions)


def _axes(source: Source, shape: tuple[int, ...], conventional: bool) -> list[str]:
    """The format's word, else the only axis as long as the array, else our convention."""
    if source.variable.axes:
        return [
            {"frames": "frames", "channels": "sensors"}.get(n, "snapshots")
            for n in source.variable.axes
        ]
    long = [axis for axis, length in enumerate(shape) if length > 1]
    matches = [axis for axis in long if shape[axis] == _stated_sensors(source)]
    usual = ["frames", *LAYOUT][-len(shape) :] if len(shape) > 1 else ["sensors"]
    sensors, framed = matches if len(long) == 2 else long, conventional and len(shape) == 3
    if len(long) <= 2 and len(sensors) == 1 and not framed:
        return ["sensors" if axis == sensors[0] else "snapshots" for axis in range(len(shape))]
    if conventional and len(shape) <= 3:
        return usual
    if len(shape) == 3 and matches == [1] and source.options.file.suffix.lower() != ".mat":
        return usual
    if len(shape) == 2 and shape[0] < shape[1]:
        note(f"taking shape {shape} as sensors by snapshots; --axes says otherwise")
        return usual
    if len(shape) == 2:
        raise unclear(shape, "sensors,snapshots", "snapshots,sensors")
    raise unclear(shape, "frames,sensors,snapshots", "sensors,snapshots,frames")


def _one_bit(source: Source, kept: list[int]) -> Any:
    options, positions = source.options, source.setting("positions")
    if source.setting("dual"):
        raise InputError("--dual is for magnitudes, and these data are complex")
    if positions is None or (options.spacing and not options.positions):
        positions = ULA(source.y.shape[0], options.spacing or 0.5).positions
    array = LinearArray(np.array(positions)[kept])
    if (gap := np.diff(np.unique(array.positions)).min()) > 0.5 + 1e-9:
        note(f"sensors at least {gap:g} wavelengths apart may give one source several angles")
    step = min(0.1, np.degrees(array.beamwidth) / 8)
    settings = {"array": array, "grid_step": float(step), "refine": options.refine}
    if not options.sources:
        return output.solver_for(options, "RoS", "ros", **settings)
    if source.threshold or (options.quantize and options.dither != "zero"):
        raise InputError("--sources needs signs at a zero threshold; omit it, or use --dither zero")
    return output.solver_for(options, "ROCSDoA", "rocs-doa", sources=options.sources, **settings)


def _toybar(source: Source) -> Any:
    options, dual = source.options, source.setting("dual")
    if capture.as_signs(source.y.read(0, 1)) is not None or options.quantize:
        raise InputError(
            "one-bit DoA needs I and Q, and these data are real. Use --variable I,Q, --interleaved "
            "or an iq axis in --axes"
        )
    if dual is None or np.size(dual) == 1:
        raise InputError(
            "real data are read as magnitudes, and a single line of sensors then has the mirror "
            "and shift ambiguities. Describe two lines with --dual N,M and --tilt, or give I and "
            "Q with --interleaved"
        )
    if options.drop or options.sources or options.threshold:
        raise InputError("--drop, --sources and --threshold do not apply to magnitudes")
    tilt, spacing = [*dual[2:], None, None][:2]
    tilt = tilt if options.tilt is None else options.tilt
    if tilt is None:
        raise InputError("--dual needs --tilt, the angle in degrees between the two lines")
    array = DualULA(int(dual[0]), int(dual[1]), tilt, options.spacing or spacing or 0.25)
    return output.solver_for(options, "ToyBar", "toybar", array=array, refine=options.refine)
