"""How models are drawn and figures named, so that each looks the same in every figure."""

import zlib
from collections.abc import Sequence
from typing import Any

# A colour and a marker for each of the usual rows. Rows that meet in an experiment differ in both.
USUAL = {
    # TensorBoard gives these four colours to the runs of a training, in the order that they start.
    "unfolded": ("#425066", "o"),
    "classical": ("#12b5cb", "s"),
    "classical-cut": ("#e52592", "v"),
    "tuned": ("#f9ab00", "^"),
    "unfolded-refined": ("C2", "D"),
    "untrained": ("C5", "H"),
    "beamformer": ("C3", "x"),
    "music": ("C5", "d"),
    "smoothed-music": ("C6", "<"),
    "complex-biht": ("C8", ">"),
    "l21-likelihood": ("C9", "P"),
    "ogir": ("navy", "p"),
    "covariance-cnn": ("teal", "*"),
    "biht-l1": ("C3", "x"),
    "biht-l2": ("C5", "d"),
    "aop": ("C6", "<"),
    "gpsp": ("C8", ">"),
    "mcp": ("C9", "P"),
    "wpdasc": ("olive", "h"),
    "gamp": ("navy", "p"),
    "lista": ("teal", "*"),
    "lista-untied": ("C3", "X"),
    "lordnet": ("C2", "D"),
    "spice": ("C3", "o"),
    "likes": ("C5", "s"),
    "slim": ("C6", "^"),
    "iaa": ("C8", "D"),
    "slim-fast": ("C9", "v"),
    "periodogram": ("navy", "x"),
    "one-bit-periodogram": ("teal", "*"),
    "least-squares": ("C3", "x"),
    "l1": ("C5", "d"),
    "lp": ("C6", "<"),
    "balancing": ("C8", ">"),
}
COLOURS = ("C2", "C3", "C5", "C6", "C8", "C4", "navy", "olive", "teal", "indigo", "maroon")
MARKERS = "os^Dv<>pP*Xh"
# The forms of one algorithm share its colour and marker, and differ in their lines.
FORMS = {"-classical": "--", "-tuned": "-.", "-unfolded": "-"}
# What an axis, or a column of a typeset table, calls each figure.
LABELS = {
    "all_within_pct": "trials with all sources right (%)",
    "amplitude_nmse_db": "amplitude NMSE (dB)",
    "angle_mse_db": "angle MSE (dB of degrees²)",
    "angle_rmse_deg": "angle RMSE (degrees)",
    "count_right_pct": "count right (%)",
    "error_beams": "error with misses charged (beamwidths)",
    "error_db": "image error (dB)",
    "error_deg": "error with misses charged (degrees)",
    "found": "targets found",
    "found_rmse_deg": "angle RMSE of the sources found (degrees)",
    "frames_right_pct": "frames with just their sources (%)",
    "magnitude_mse_db": "magnitude MSE (dB)",
    "mflops": "MFLOP",
    "range_mse_db": "frequency MSE (dB of bins²)",
    "rmse": "RMSE (m)",
    "sidelobe_db": "sidelobe power (dB)",
    "time_ms": "time per problem (ms)",
    "training_s": "training (s)",
    "vs_best": "above the best",
}


def look(name: str, others: Sequence[str] = ()) -> dict[str, Any]:
    """A model's ``color``, ``marker`` and ``linestyle``, as arguments of Matplotlib's ``plot``.

    They follow from its name. Only if an earlier one of ``others``, the models in the same
    figure, has that marker too does it take the next, so that greyscale can tell them apart.
    """
    line = next((line for end, line in FORMS.items() if name.endswith(end)), "-")
    line = ":" if name.startswith("full-") else line
    if "bound" in name:
        return {"color": "k", "marker": "", "linestyle": "--" if line == "-" else line}
    family = _family(name)
    if family in USUAL:
        colour, marker = USUAL[family]
        return {"color": colour, "marker": marker, "linestyle": line}
    markers: dict[str, str] = {}
    for other in dict.fromkeys(map(_family, (*others, name))):
        if other not in USUAL and "bound" not in other:
            first = zlib.crc32(other.encode()) % len(MARKERS)
            order = MARKERS[first:] + MARKERS[:first]
            markers[other] = next((m for m in order if m not in markers.values()), order[0])
    colour = COLOURS[zlib.crc32(family.encode()) % len(COLOURS)]
    # Hollow, so that it differs from the usual row that has this marker.
    return {"color": colour, "marker": markers[family], "linestyle": line, "fillstyle": "none"}


def _family(name: str) -> str:
    for end in FORMS:
        name = name.removesuffix(end)
    return name.removeprefix("full-")
