"""``unfold locate``."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from unfold.cli import output
from unfold.cli.messages import note
from unfold.core import checks
from unfold.errors import InputError
from unfold.io import capture, formats, text
from unfold.io.fixes import Columns, Fix, fixes
from unfold.io.results import Report

BATCH = 1024
UNSOLVED = {
    "too_few": "too few ranges",
    "collinear": "stations on a line (in 3-D, in a plane; --height settles that)",
}


def run(options: Namespace) -> None:
    """Locate the target of every fix."""
    output.check_destinations(options)
    tabular = options.file.suffix.lower() in formats.TABLES
    found = list(_from_table(options) if tabular else _from_arrays(options))
    usable = [fix for fix in found if _stations(fix) >= options.min_anchors]
    if not usable:
        raise InputError(f"no fix has {options.min_anchors} distinct stations; lower --min-anchors")
    if len(usable) < len(found):
        note(
            f"{len(found) - len(usable)} of {len(found)} fixes have fewer stations and are left out"
        )
    shipped = "cfn-ao-indoor" if usable[0].receivers is None else "cfn-ao"
    solver, report = output.solver_for(options, "CFNAO", shipped, refine=options.refine), Report()
    for start in tqdm(range(0, len(usable), BATCH), unit="batch", disable=len(usable) <= 8 * BATCH):
        batch = usable[start : start + BATCH]
        parts = (
            _padded([getattr(fix, name) for fix in batch])
            for name in ("ranges", "transmitters", "receivers")
        )
        ranges, transmitters, receivers = parts
        ranges = ranges[..., 0] if receivers is None else ranges
        result = solver(ranges, transmitters, receivers, height=options.height)
        for fix, record in zip(batch, output.per_frame(result), strict=True):
            _add(report, fix, record, tabular)
    _summarise(report)
    output.finish(
        options, report, lambda pictures: pictures.geometry(usable, report.records), digits=9
    )


def _from_table(options: Namespace) -> Iterator[Fix]:
    def table(path: Any) -> text.Table:
        with formats.reading(path):
            return text.read(path, options.encoding)

    anchors = table(options.anchors) if options.anchors else None
    return fixes(Columns(table(options.file), options.columns), options.window, anchors)


def _from_arrays(options: Namespace) -> Iterator[Fix]:
    contents = formats.open_file(options.file)

    def array(*names: str) -> Any:
        variable = next(filter(None, (capture.find(contents, name) for name in names)), None)
        return variable and checks.real(names[0], variable.whole()).double().numpy()

    ranges, transmitters, receivers = (
        array("ranges"),
        array("transmitters", "anchors"),
        array("receivers"),
    )
    if ranges is None or transmitters is None:
        raise InputError(
            "the file needs the variables ranges and anchors, or ranges, transmitters and "
            f"receivers; it has {capture.listing(contents)}"
        )
    stations = [transmitters] if receivers is None else [transmitters, receivers]
    if any(group.ndim not in (2, 3) for group in stations):
        raise InputError("stations must have shape (stations, 2 or 3), or one such for each fix")
    each = (transmitters.shape[-2], 1 if receivers is None else receivers.shape[-2])
    wanted = each[: len(stations)]
    if ranges.shape[-len(wanted) :] != wanted and ranges.shape != each:
        raise InputError(
            f"ranges must end in shape {wanted} for these stations, got {ranges.shape}"
        )
    ranges = ranges.reshape(-1, *each)
    if any(group.ndim == 3 and len(group) != len(ranges) for group in stations):
        raise InputError(f"there are {len(ranges)} fixes, and another number of station sets")
    index = np.arange(ranges[0].size).reshape(each)
    for number, values in enumerate(ranges):
        own = [group[number] if group.ndim == 3 else group for group in stations]
        yield Fix(number, values, index, own[0], own[1] if len(own) > 1 else None, None)


def _stations(fix: Fix) -> int:
    """How many distinct stations have a range."""
    heard = np.isfinite(fix.ranges)
    places = [
        *fix.transmitters[heard.any(1)],
        *([] if fix.receivers is None else fix.receivers[heard.any(0)]),
    ]
    return max(len({place.tobytes() for place in places}), 1)


def _padded(arrays: list[Any]) -> Any:
    if arrays[0] is None:
        return None
    whole = np.full((len(arrays), *np.max([array.shape for array in arrays], 0)), np.nan)
    for row, array in zip(whole, arrays, strict=True):
        row[: array.shape[0], : array.shape[1]] = array
    return whole


def _add(report: Report, fix: Fix, record: dict[str, Any], tabular: bool) -> None:
    outliers = record["outliers"].reshape(len(record["outliers"]), -1)
    outliers = outliers[: fix.ranges.shape[0], : fix.ranges.shape[1]]
    record = {
        "fix": fix.label,
        **record,
        "outliers": outliers[:, 0] if fix.receivers is None else outliers,
    }
    if tabular:
        # One flag for each row of the fix, in the file's order.
        record |= {"outliers": outliers.any(1), "rejected_lines": fix.lines[outliers]}
        rejected = ["lines"] * bool(outliers.any()) + [str(line) for line in fix.lines[outliers]]
    else:
        rejected = [
            f"({m},{n})" if fix.receivers is not None else f"({m})"
            for m, n in np.argwhere(outliers)
        ]
    row = {"fix": fix.label, **dict(zip("xyz", record["position"].round(4).tolist(), strict=False))}
    if "covariance" in record:
        row["std"] = round(float(np.sqrt(np.trace(record["covariance"]))), 4)
    if fix.truth is not None:
        axes = min(len(fix.truth), len(record["position"]))
        record["error"] = float(np.linalg.norm(record["position"][:axes] - fix.truth[:axes]))
        row["error"] = round(record["error"], 4)
    flags = [name.replace("_", " ") for name in UNSOLVED if record[name]]
    report.records.append(record)
    report.rows.append(
        row | {"status": flags[0] if flags else "ok", "rejected": " ".join(rejected)}
    )


def _summarise(report: Report) -> None:
    total, solved = len(report.records), len(report.records)
    for flag, meaning in UNSOLVED.items():
        if count := sum(record[flag] for record in report.records):
            if count == total:
                raise InputError(f"no position can be found: {meaning}")
            note(f"{count} of {total} fixes have no position: {meaning}")
            solved -= count
    errors = np.array([record.get("error", np.nan) for record in report.records])
    if np.isfinite(errors).any():
        median, rmse = float(np.nanmedian(errors)), float(np.sqrt(np.nanmean(errors**2)))
        report.shared = {"median_error": median, "rmse": rmse}
        note(f"over {solved} fixes with a truth: median error {median:.3g}, RMSE {rmse:.3g}")
