"""Figures. They are drawn without pyplot, so they need no screen and keep no global state."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from unfold.evaluation.style import LABELS, look
from unfold.evaluation.tables import Row
from unfold.files import atomic
from unfold.scenes.base import Batch

FLOOR_DB = -50
# The width of an IEEE column in inches, and the size of its figures' labels in points.
COLUMN, TYPE = 3.5, 8


class Sheet(Figure):
    """A figure that embeds its fonts as TrueType, since publishers refuse those of Type 3."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """As Matplotlib's."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)


def save(figure: Figure, path: str | Path) -> None:
    """Write a figure atomically, in the format of the path's suffix."""
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=max(110, figure.dpi))


def new(width: float = 7.5, height: float = 4.2, dpi: float | None = None) -> Figure:
    """An empty figure."""
    return Sheet(figsize=(width, height), dpi=dpi, layout="constrained")


def _column(height: float, names: Sequence[str] = ()) -> Figure:
    """An empty figure as wide as a column, with room below for a legend of ``names``."""
    return new(COLUMN, height + 0.15 * math.ceil(len(names) / _legend_columns(names)), dpi=220)


def _legend_columns(names: Sequence[str]) -> int:
    return 3 if max(map(len, names), default=0) < 15 else 2


def _finished(figure: Figure) -> Figure:
    """Give a column's figure its grids, one legend for all panels, and small type."""
    lines: dict[str, Any] = {}
    for axes in figure.axes:
        axes.grid(alpha=0.3, linewidth=0.5)
        axes.tick_params(which="both", labelsize=TYPE - 1)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(fontsize=TYPE, wrap=True)
            if isinstance(axis.get_major_locator(), LogLocator):
                low, high = axis.get_data_interval()
                axis.set_major_locator(LogLocator(subs=(1, 3) if high < 100 * low else (1,)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
        handles, names = axes.get_legend_handles_labels()
        lines |= dict(zip(names, handles, strict=True))
    if lines:
        layout: Any = {
            "ncols": _legend_columns(list(lines)),
            "columnspacing": 1,
            "handlelength": 2.6,
        }
        figure.legend(
            lines.values(),
            lines,
            loc="outside lower center",
            fontsize=TYPE - 1,
            frameon=False,
            **layout,
        )
    return figure


def _line(name: str, names: Sequence[str]) -> dict[str, Any]:
    return look(name, names) | {"label": name, "linewidth": 1, "markersize": 4}


def _scale(metric: str, values: Sequence[float]) -> str:
    """Logarithmic for an error that spans a wide range."""
    known = [value for value in values if math.isfinite(value)]
    is_wide = bool(known) and 0 < 8 * min(known) < max(known)
    return "log" if is_wide and not metric.endswith(("_db", "_pct", "found")) else "linear"


def _dots(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    """A row for each model, with its value and its interval."""
    names, drawn = [row["model"] for row in rows], []
    for place, row in enumerate(rows):
        if metric in row:
            style = look(row["model"], names)
            style["marker"] = style["marker"] or "|"
            ends = [row.get(f"{metric}_{end}", row[metric]) for end in ("low", "high")]
            axes.plot(ends, [place, place], color=style["color"], linewidth=1)
            axes.plot(row[metric], place, **style, markersize=5)
            drawn += ends
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=LABELS.get(metric, metric), xscale=_scale(metric, drawn))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.margins(x=0.1)


def decibels(values: Any) -> np.ndarray:
    """Amplitudes in dB below their maximum, floored."""
    size = np.abs(np.asarray(values))
    return 20 * np.log10(np.maximum(size / (size.max() or 1), 10 ** (FLOOR_DB / 20)))


def podium(rows: Sequence[Row], metric: str, title: str) -> Figure:
    """The models from lowest error to highest, small enough to read in a TensorBoard card."""
    figure = new(4.2, 1.2 + 0.35 * len(rows))
    ranked = sorted(rows, key=lambda row: row[metric], reverse=True)
    axes, order = figure.subplots(), [row["model"] for row in ranked]
    colours = [look(name)["color"] for name in order]
    errors = np.array([row[metric] for row in ranked])
    # Errors in dB may be negative. A shorter bar still has to mean a lower one.
    lowest, highest = np.nanmin(errors), np.nanmax(errors)
    zero = min(0, lowest - (highest - lowest) / 2) if lowest < 0 else 0
    axes.barh(order, errors - zero, left=zero, color=colours, alpha=0.5)
    for place, row in enumerate(ranked):
        label = f"{row[metric]:.3g} in {row['time_ms']:.3g} ms"
        axes.annotate(label, (0.03, place), xycoords=("axes fraction", "data"), va="center")
    axes.set(xlabel=f"{metric}, lower is better", xticks=[])
    figure.suptitle(title, fontsize=9, fontweight="bold", wrap=True)
    return figure


def verdict(
    rows: Sequence[Row], metric: str, by_layer: Mapping[str, list[float]], title: str = ""
) -> Figure:
    """Error and time of each model, and the error against layer."""
    names = [row["model"] for row in rows]
    curves = {name: errors for name, errors in by_layer.items() if len(errors) > 1}
    heights = [0.6 + 0.17 * len(rows), *([1.9] if curves else [])]
    figure = _column(sum(heights) + (0.4 if title else 0), list(curves))
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    error, time = top.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    _dots(error, rows, metric)
    _dots(time, rows, "time_ms")
    for depth in (part.subplots() for part in below):
        for name, errors in curves.items():
            every = math.ceil(len(errors) / 16)
            depth.plot(range(1, len(errors) + 1), errors, markevery=every, **_line(name, names))
        for row in rows:
            if row["model"] == "classical":
                label, colour = f"classical, {row['steps']:.0f} steps", look("classical")["color"]
                depth.axhline(row[metric], color=colour, linestyle="--", linewidth=1, label=label)
        scale = _scale(metric, [error for errors in curves.values() for error in errors])
        depth.set(xlabel="layer", ylabel=LABELS.get(metric, metric), yscale=scale)
        depth.xaxis.set_major_locator(MaxNLocator(integer=True))
    if title:
        figure.suptitle(title, fontsize=TYPE, wrap=True)
    return _finished(figure)


def sweep(rows: Sequence[Row], label: str, metrics: Sequence[str], log: bool) -> Figure:
    """Each metric against the swept value, with 95 % intervals and the bound."""
    names = list(dict.fromkeys(row["model"] for row in rows))
    values = list(dict.fromkeys(row["value"] for row in rows))
    if len(values) == 1:
        return _one_point(rows, f"{label}: {values[0]}", metrics)
    # With any word among the values, they all stand at equal distances.
    has_words = any(isinstance(value, str) for value in values)
    places = {value: index if has_words else value for index, value in enumerate(values)}
    figure = _column(0.4 + 2.0 * len(metrics), names)
    panels = figure.subplots(len(metrics), squeeze=False, sharex=True)[:, 0]
    for axes, metric in zip(panels, metrics, strict=True):
        for name in names:
            points = [row for row in rows if row["model"] == name and metric in row]
            if not points:
                continue
            x, y = [places[row["value"]] for row in points], [row[metric] for row in points]
            (line,) = axes.plot(x, y, **_line(name, names))
            if f"{metric}_low" in points[0]:
                low, high = ([row[f"{metric}_{end}"] for row in points] for end in ("low", "high"))
                axes.vlines(x, low, high, line.get_color(), linewidth=0.7)
        scale = _scale(metric, [row[metric] for row in rows if metric in row])
        axes.set(ylabel=LABELS.get(metric, metric), yscale=scale)
    if log and not has_words:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    slant: Any = {"rotation": 25, "ha": "right"} if isinstance(values[0], str) else {}
    axes.set_xticks(list(places.values()), [str(value) for value in values], **slant)
    axes.set_xlabel(label)
    return _finished(figure)


def tradeoff(rows: Sequence[Row], metric: str) -> Figure:
    """Each model's error against its time, over the budgets tried."""
    names = list(dict.fromkeys(row["model"] for row in rows))
    figure = _column(2.4, names)
    axes = figure.subplots()
    for name in names:
        points = [(row["time_ms"], row[metric]) for row in rows if row["model"] == name]
        axes.plot(*zip(*points, strict=True), **_line(name, names))
    axes.set(xlabel=LABELS["time_ms"], ylabel=LABELS.get(metric, metric))
    axes.set(xscale=_scale("time_ms", [row["time_ms"] for row in rows]))
    axes.set(yscale=_scale(metric, [row[metric] for row in rows]))
    return _finished(figure)


def _one_point(rows: Sequence[Row], title: str, metrics: Sequence[str]) -> Figure:
    """A sweep of one value has no curves, so each model gets a row."""
    figure = _column(0.2 + (0.5 + 0.15 * len(rows)) * len(metrics))
    panels = figure.subplots(len(metrics), squeeze=False)[:, 0]
    for axes, metric in zip(panels, metrics, strict=True):
        _dots(axes, rows, metric)
    figure.suptitle(title, fontsize=TYPE)
    return _finished(figure)


def example(batch: Batch, name: str, result: Any, grid: torch.Tensor | None) -> Figure | None:
    """What the model ``name`` made of the first problem of a batch, with the truth in black.

    None for a kind of problem that has no picture here.
    """
    figure = new(4.2, 2.6)
    axes, shade, batch = figure.subplots(), look(name)["color"], batch.to("cpu")
    truth, first = _first_problem(batch.truth), _first_problem(vars(result))

    def is_real_vector(key: str) -> bool:
        parts = [each.get(key) for each in (first, truth)]
        return all(part is not None and part.ndim == 1 and np.isrealobj(part) for part in parts)

    if "spectrum" in first and "angles" in truth and grid is not None:
        axes.plot(grid.cpu(), decibels(first["spectrum"]), color=shade)
        axes.vlines(truth["angles"], FLOOR_DB, 0, "k", ":")
        axes.set(xlabel="angle (degrees)", ylabel="dB")
    elif is_real_vector("x"):
        axes.vlines(np.flatnonzero(first["x"]), 0, first["x"][first["x"] != 0], shade)
        axes.plot(np.flatnonzero(truth["x"]), truth["x"][truth["x"] != 0], "ko", fillstyle="none")
        axes.set(xlabel="index", ylabel="x")
    elif "image" in first and "radar" in batch.setup and {"range_bins", "amplitudes"} <= set(truth):
        radar, image = batch.setup["radar"], abs(first["image"])
        axes.plot(radar.range_bins(), image.max(0), color=shade)
        axes.plot(truth["range_bins"], abs(truth["amplitudes"]), "ko", fillstyle="none")
        axes.set(xlabel="range bin", ylabel="amplitude, highest over Doppler")
    elif is_real_vector("position") and len(first["position"]) == len(truth["position"]) > 1:
        errors = (result.position.cpu() - batch.truth["position"]).numpy()
        axes.plot(errors[:, 0], errors[:, 1], ".", color=shade)
        axes.plot(0, 0, "k+")
        axes.set(xlabel="x error, whole batch", ylabel="y error")
    else:
        return None
    axes.set_title(name)
    return figure


def _first_problem(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    batched = {n: v for n, v in values.items() if isinstance(v, torch.Tensor) and v.ndim}
    return {name: value[0].numpy(force=True) for name, value in batched.items()}
