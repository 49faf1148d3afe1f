"""The Cramér-Rao bound of each problem in a batch, under the names of the metrics it bounds."""

from typing import Any

from torch import Tensor

from unfold.evaluation.scores import Score, Scores
from unfold.physics import bounds
from unfold.scenes.base import Batch


def _angle_scores(variances: Tensor) -> Scores:
    mean = variances.mean(1)
    if mean.ndim == 2:
        return {
            "angle_mse_db": Score(mean[:, 0], "db"),
            "elevation_mse_db": Score(mean[:, 1], "db"),
        }
    return {"angle_mse_db": Score(mean, "db"), "angle_rmse_deg": Score(mean, "rms")}


def _sources(batch: Batch) -> tuple[Any, Tensor, Tensor, Tensor]:
    truth = batch.truth
    return batch.setup["array"], truth["angles"], truth["signals"], truth["noise_std"]


def one_bit_doa(batch: Batch) -> Scores:
    """For the signs, or for the levels of a converter with more bits."""
    threshold, elevations = batch.inputs.get("threshold"), batch.truth.get("elevations")
    edges = batch.inputs.get("edges")
    return _angle_scores(bounds.one_bit_doa(*_sources(batch), threshold, elevations, edges))


def doa(batch: Batch) -> Scores:
    """For the snapshots before the comparator."""
    return _angle_scores(bounds.doa(*_sources(batch), batch.truth.get("elevations")))


def magnitude_doa(batch: Batch) -> Scores:
    """For the magnitudes."""
    return _angle_scores(bounds.magnitude_doa(*_sources(batch)))


def one_bit_tones(batch: Batch) -> Scores:
    """For the range of each target."""
    radar, truth, threshold = batch.setup["radar"], batch.truth, batch.inputs.get("threshold")
    targets = truth["range_bins"], truth["doppler_bins"], truth["amplitudes"]
    edges = batch.inputs.get("edges")
    variances = bounds.one_bit_tones(radar, *targets, truth["noise_std"], threshold, edges)
    return {"range_mse_db": Score(variances[..., 0].mean(1), "db")}


def localisation(batch: Batch) -> Scores:
    """For every range at the noise of the good ones, which no outlier can improve on."""
    stations = batch.inputs["transmitters"], batch.inputs.get("receivers")
    covariance = bounds.localisation(batch.truth["position"], *stations, batch.truth["noise_std"])
    return {"rmse": Score(covariance.diagonal(dim1=1, dim2=2).sum(1), "rms")}
