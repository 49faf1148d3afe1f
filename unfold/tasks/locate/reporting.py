"""Positions as records and rows of a table, and a summary of the whole log."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch

from unfold.errors import InputError
from unfold.io.fixes import Fix
from unfold.io.geodesy import LocalFrame
from unfold.io.results import Report
from unfold.refine.positions.ellipse import in_ellipse
from unfold.refine.positions.problem import Status
from unfold.tasks.answer import Notes
from unfold.tasks.gathering import Record

# The decimals that a table shows: a tenth of a millimetre, and about a millimetre.
METRE_DECIMALS, DEGREE_DECIMALS = 4, 8
DEGREES = ("lat", "lon", "alt")
WORDS = {
    Status.FINE: "ok",
    Status.NOT_CONVERGED: "not converged",
    Status.TWO_SIDED: "two-sided",
    Status.FITS_NO_POSITION: "fits no position",
    Status.TOO_FEW: "too few",
}
ADVICE = {
    Status.NOT_CONVERGED: "did not converge",
    Status.TWO_SIDED: "are two-sided: two positions fit, as the stations lie near a line or, in "
    "3-D, a plane. There `height=` settles it",
    Status.FITS_NO_POSITION: "fit no position; check the units (`range_unit=`), codes for missing "
    "ranges (`missing=`) and, if bistatic, `minus_baseline=True`",
    Status.TOO_FEW: "have too few ranges, and no position",
}


def records(
    fixes: Sequence[Fix], solved: Sequence[Record], origin: LocalFrame | None
) -> list[Record]:
    """Each fix's fields in the terms of its file, with its error if the truth is known."""
    found = []
    for fix, fields in zip(fixes, solved, strict=True):
        record = _label(fix) | {name: value for name, value in fields.items() if name != "offsets"}
        record["status"] = WORDS[Status(fields["status"])]
        found.append(record | _outliers(fix, fields["outliers"]))
    positions = np.array([record["position"] for record in found])
    if origin:
        degrees = origin.degrees(positions)
        for record, place in zip(found, degrees.round(DEGREE_DECIMALS).tolist(), strict=True):
            record.update(zip(DEGREES, place, strict=False))
    if fixes[0].truth is None:
        return found
    axes = min(len(fixes[0].truth), positions.shape[1])
    if origin and axes < positions.shape[1]:
        # A truth without an altitude lies on the ellipsoid, so the point below the target counts.
        positions = origin.metres(degrees[:, :2])
    misses = positions[:, :axes] - np.array([fix.truth for fix in fixes])[:, :axes]
    for record, error in zip(found, np.linalg.norm(misses, axis=1).tolist(), strict=True):
        record["error"] = error
    if "covariance" in found[0]:
        covariances = np.array([record["covariance"][:axes, :axes] for record in found])
        for record, held in zip(found, _in_ellipse(misses, covariances).tolist(), strict=True):
            record["in_ellipse"] = held
    return found


def row(fix: Fix, record: Record, origin: LocalFrame | None) -> Record:
    """A fix's line of the table."""
    row = _label(fix)
    if fix.time == fix.label:
        del row["time"]
    if origin:
        row |= {name: record[name] for name in DEGREES if name in record}
    else:
        row |= _coordinates(record["position"], None)
    if "covariance" in record:
        row["std"] = round(float(np.sqrt(np.trace(record["covariance"]))), METRE_DECIMALS)
    if "error" in record:
        row["error"] = round(record["error"], METRE_DECIMALS)
    row |= {"status": record["status"], "rejected": _rejected(fix, record["outliers"])}
    row["residual_rms"] = round(float(record["residual_rms"]), METRE_DECIMALS)
    if np.isfinite(pair := record.get("alternatives", np.nan)).all():
        # The first of the two is the position itself, if one was given.
        others = pair if np.isnan(record["position"][0]) else pair[1:]
        places = (tuple(_coordinates(other, origin).values()) for other in others)
        row["other"] = " or ".join(map(str, places))
    return row


def summarise(report: Report, origin: LocalFrame | None, notes: Notes) -> None:
    """Add what holds for the whole log to the report and the notes."""
    total, counts = len(report.records), Counter(record["status"] for record in report.records)
    if counts[WORDS[Status.TOO_FEW]] == total:
        raise InputError("no position can be found: too few ranges")
    for status, advice in ADVICE.items():
        if count := counts[WORDS[status]]:
            notes.add(f"{count} of {total} fixes {advice}")
    if origin:
        report.shared["origin"] = np.array([origin.latitude, origin.longitude])
    report.shared["not_fine"] = total - counts[WORDS[Status.FINE]]
    if any("other" in row for row in report.rows):
        report.rows = [row | {"other": row.get("other", "")} for row in report.rows]
    errors = np.array([record.get("error", np.nan) for record in report.records])
    if solved := np.isfinite(errors).sum():
        median, rmse = float(np.nanmedian(errors)), float(np.sqrt(np.nanmean(errors**2)))
        report.shared |= {"median_error": median, "rmse": rmse}
        notes.add(f"over {solved} fixes with a truth: median error {median:.3g}, RMSE {rmse:.3g}")
    held = np.array([record.get("in_ellipse", np.nan) for record in report.records])
    if np.isfinite(held).any():
        report.shared["ellipse_pct"] = percent = 100 * float(np.nanmean(held))
        notes.add(f"the 95 % ellipse holds the truth in {percent:.0f} % of them")


def summarise_fix(report: Report, origin: LocalFrame | None, notes: Notes) -> None:
    """The same for one fix of a stream, where statistics say nothing."""
    status = report.records[0]["status"]
    report.shared["not_fine"] = int(status != WORDS[Status.FINE])
    if origin:
        report.shared["origin"] = np.array([origin.latitude, origin.longitude])
    for doubt, advice in ADVICE.items():
        if status == WORDS[doubt]:
            notes.add(f"some fixes {advice}")


def _label(fix: Fix) -> Record:
    known = {"fix": fix.label, "tag": fix.tag, "time": fix.time}
    return {name: value for name, value in known.items() if value is not None}


def _outliers(fix: Fix, padded: np.ndarray) -> Record:
    """A flag for each range: shaped like an array's ranges, or in the order of a table's rows."""
    transmitters, receivers = fix.ranges.shape
    flags = padded.reshape(len(padded), -1)[:transmitters, :receivers]
    if fix.cells is None:
        return {"outliers": flags[:, 0] if fix.receivers is None else flags}
    flags = flags.ravel()[fix.cells]
    return {"outliers": flags, "rejected_lines": fix.lines[flags]}


def _rejected(fix: Fix, outliers: np.ndarray) -> str:
    """The rejected ranges by their indices, their anchors' names or their lines."""
    if fix.cells is None:
        return " ".join(f"({','.join(map(str, place))})" for place in np.argwhere(outliers))
    names = " ".join(fix.names[outliers])
    is_by_line = fix.names[0] == str(fix.lines[0])
    return f"lines {names}" if names and is_by_line else names


def _coordinates(position: np.ndarray, origin: LocalFrame | None) -> Record:
    if origin is None:
        return dict(zip("xyz", position.round(METRE_DECIMALS).tolist(), strict=False))
    degrees = origin.degrees(position).round(DEGREE_DECIMALS).tolist()
    return dict(zip(DEGREES, degrees, strict=False))


def _in_ellipse(misses: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """One if the 95 % ellipse holds the truth, else zero; NaN without a position or a truth."""
    known = covariances.any((1, 2)) & np.isfinite(misses.sum(1) + covariances.sum((1, 2)))
    held = in_ellipse(torch.tensor(misses).double(), torch.tensor(covariances).double())
    return np.where(known, held.numpy(), np.nan)
