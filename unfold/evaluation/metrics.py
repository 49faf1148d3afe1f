"""Metrics: each takes a result and its batch, and gives scores."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.evaluation.matching import direction_errors, sine_errors
from unfold.evaluation.scores import Score, Scores
from unfold.refine.positions.ellipse import in_ellipse
from unfold.scenes.base import Batch

# An estimate further than this many degrees from a source is a miss and a false source.
REACH = 3.0
NORMAL_95 = 1.96


def over_found(values: Tensor, found: Tensor) -> Tensor:
    """The mean over each problem's matched sources; NaN if there are none."""
    return torch.where(found, values, 0).sum(1) / found.sum(1)


def over_all(squares: Tensor, found: Tensor, present: Tensor, missed: Tensor | float) -> Tensor:
    """The mean over each problem's true sources, where one that was not found costs ``missed``."""
    return over_found(torch.where(found, squares, missed), present)


def sparse_metrics(result: Any, batch: Batch) -> Scores:
    """The ROCS paper's (25), and the entries of the support that were missed or invented."""
    x = batch.truth["x"]
    error = (result.x - x).norm(dim=1)
    return {
        "error": Score(error),
        "median_error": Score(error, "median"),
        "support_right_pct": Score(((x != 0) == (result.x != 0)).all(1), "percent"),
        "missed": Score(((x != 0) & (result.x == 0)).sum(1), "total"),
        "false": Score(((x == 0) & (result.x != 0)).sum(1), "total"),
    }


def doa_metrics(result: Any, batch: Batch, tolerance: float = 0.5, beams: float = 0.0) -> Scores:
    """Errors of the directions and magnitudes, none of which falls by leaving out a source.

    An estimate has found a source within 3°, or within ``beams`` beamwidths if that is more, and
    a missed source counts as that far off and of zero magnitude. ``error_deg`` is the OSPA
    distance, which charges as much for each false source. ``found_rmse_deg`` alone is over the
    sources found. ``all_within_pct`` needs the right count and every source within ``tolerance``
    degrees, which widens with the 3°.

    With ``beams`` the headline is ``error_beams``: the OSPA distance in beamwidths, cut off at
    ``beams``, so that small and large arrays weigh alike. ``frames_right_pct`` then needs the
    right count and every source within that distance.
    """
    truth, present = batch.truth, batch.truth["angles"].isfinite()
    count, scores = present.sum(1), {}
    size, reach = torch.maximum(count, result.count), REACH
    if beams:
        width = batch.setup["array"].beamwidth
        errors, _, found = sine_errors(result, batch, beams * width)
        scores["error_beams"] = Score(_ospa(errors / width, found, size, beams))
        scores["frames_right_pct"] = Score(found.sum(1) == size, "percent")
        reach = max(REACH, math.degrees(beams * width))
    errors, slots, found = direction_errors(result, batch, reach)
    squares, hits = over_all(errors.square(), found, present, reach**2), found.sum(1)
    within = (found & (errors.abs() <= tolerance * reach / REACH)).sum(1) == size
    scores |= {
        "error_deg": Score(_ospa(errors, found, size, reach)),
        "angle_mse_db": Score(squares, "db"),
        "angle_rmse_deg": Score(squares, "rms"),
        "found_rmse_deg": Score(over_found(errors.square(), found), "rms"),
        "count_right_pct": Score(result.count == count, "percent"),
        "all_within_pct": Score(within, "percent"),
        "missed": Score(count - hits, "total"),
        "false": Score(result.count - hits, "total"),
    }
    if hasattr(result, "magnitudes") and "threshold" in batch.inputs and "magnitudes" in truth:
        misfit = result.magnitudes.gather(1, slots) - truth["magnitudes"]
        squares = over_all(misfit.square(), found, present, truth["magnitudes"].square())
        scores["magnitude_mse_db"] = Score(squares, "db", tuned_on=True)
    if getattr(result, "angle_std", None) is not None and "elevations" not in truth:
        covered = errors.abs() <= NORMAL_95 * result.angle_std.gather(1, slots)
        scores["coverage_pct"] = Score(over_found(covered, found), "percent")
    return scores


def _ospa(errors: Tensor, found: Tensor, size: Tensor, reach: float) -> Tensor:
    """The RMS error over ``size`` sources, of which each missed or false one costs ``reach``."""
    return ((errors.square().sum(1) + reach**2 * (size - found.sum(1))) / size.clamp_min(1)).sqrt()


def position_metrics(result: Any, batch: Batch, far: float = 50.0, capped: bool = False) -> Scores:
    """Distances to the true position. ``far_off`` counts those beyond ``far`` and the unsolved.

    With ``capped``, the headline is the mean distance with each cut to ``far``. That suits scenes
    in which a few targets cannot be found by any solver.
    """
    errors = result.position - batch.truth["position"]
    distance = errors.norm(dim=1)
    scores = {"capped_error": Score(distance.nan_to_num(far).clamp_max(far))} if capped else {}
    scores |= {
        "rmse": Score(distance.square(), "rms"),
        "median_error": Score(distance, "median"),
        "far_off": Score(~(distance <= far), "total"),
    }
    if getattr(result, "covariance", None) is not None:
        std = result.covariance.diagonal(dim1=1, dim2=2).sqrt()
        scores["coverage_pct"] = Score(
            over_found(errors.abs() <= NORMAL_95 * std, std > 0), "percent"
        )
        scores["ellipse_pct"] = Score(in_ellipse(errors, result.covariance), "percent")
    if getattr(result, "status", None) is not None:
        there = batch.inputs["ranges"].isfinite().flatten(1).sum(1).clamp_min(1)
        scores["rejected_pct"] = Score(result.outliers.flatten(1).sum(1) / there, "percent")
        scores["not_fine_pct"] = Score(result.status > 0, "percent")
    return scores
