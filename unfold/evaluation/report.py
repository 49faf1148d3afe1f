"""Scores as the rows of a table, with their intervals, and those rows as Markdown or LaTeX."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.evaluation.scores import Scores, difference, headline, ranked
from unfold.evaluation.style import LABELS

Row = dict[str, Any]
# What a row adds to the name of a column, for what it knows about that column's figure.
DETAILS = ("low", "high", "without_worst", "missing")
# Unless the columns are chosen, so many metrics show their intervals. More would fit no screen.
WITH_INTERVALS = 3
TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
TEX |= {"²": "$^2$", "<": "$<$", ">": "$>$", "|": "$|$"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def rows_of(scores: Mapping[str, Scores]) -> list[Row]:
    """A row for each model that was scored on the same problems.

    A metric ``m`` comes with its 95 % interval in ``m_low`` and ``m_high``, and with
    ``m_without_worst`` if one problem decides it. ``vs_best`` is how far the headline error lies
    above the lowest, and ``standing`` is ``best``, or ``worse`` if that is real, or else ``tie``.
    A bound, which has no ``time_ms``, takes no part in that.
    """
    errors = {name: headline(own) for name, own in scores.items() if "time_ms" in own}
    best, rows = ranked(errors)[0] if len(errors) > 1 else None, []
    for name, own in scores.items():
        row: Row = {"model": name} | {metric: score.value() for metric, score in own.items()}
        *seeds, row["trials"] = headline(own).values.shape
        if seeds:
            row["seeds"] = seeds[0]
        for metric, score in own.items():
            if metric not in ("steps", "time_ms"):
                row[f"{metric}_low"], row[f"{metric}_high"] = score.interval()
                if (rest := score.without_worst()) is not None:
                    row[f"{metric}_without_worst"] = rest
        if name == best:
            row["standing"] = "best"
        elif best is not None and name in errors:
            gap = difference(errors[name], errors[best])
            row["vs_best"], row["vs_best_low"], row["vs_best_high"] = gap
            row["standing"] = "worse" if gap.beaten else "tie"
        rows.append(row)
    return rows


def brief(row: Mapping[str, Any]) -> Row:
    """A row with only its name and its plain figures."""
    details = {f"{key}_{end}" for key in row for end in DETAILS} | {"vs_best", "standing"}
    return {key: value for key, value in row.items() if key not in details}


def markdown(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None) -> str:
    """The rows of :func:`rows_of`, with the notes that their marks need."""
    cells, notes = _cells(rows, columns)
    return "\n\n".join([tables.markdown(cells), *notes])


def latex(
    rows: Sequence[Mapping[str, Any]], columns: Sequence[str] | None = None, swept: str = "value"
) -> str:
    """The same as a ``tabular`` for the package booktabs, with the best model in bold.

    ``swept`` heads the column of a sweep's values.
    """
    cells, notes = _cells(rows, columns)
    names, marked = list(cells[0]), {"†": r"$^\dagger$", "‡": r"$^\ddagger$"}

    def text(words: str) -> str:
        return "".join((TEX | marked).get(letter, letter) for letter in words)

    def line(row: Row, is_best: bool) -> str:
        parts = [text(row[name]) for name in names]
        for place, name in enumerate(names):
            if name != "model":
                parts[place] = re.sub(r"(?<![a-zA-Z])-(?=\d)|(?<=\de)-", "$-$", parts[place])
            elif is_best:
                parts[place] = rf"\textbf{{{parts[place]}}}"
        # After a line's end, LaTeX would read a leading [ or * as that command's argument.
        return re.sub(r"^(?=[\[*])", "{}", " & ".join(parts)) + r" \\"

    alignment = "".join("l" if name in ("value", "model") else "r" for name in names)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    heads = [(LABELS | {"value": swept}).get(name, name.replace("_", " ")) for name in names]
    lines += [" & ".join(text(head[:1].upper() + head[1:]) for head in heads) + r" \\"]
    for index, (row, shown) in enumerate(zip(rows, cells, strict=True)):
        if not index or row.get("value") != rows[index - 1].get("value"):
            lines.append(r"\midrule")
        lines.append(line(shown, row.get("standing") == "best"))
    lines.append(r"\bottomrule")
    lines += [
        rf"\multicolumn{{{len(names)}}}{{p{{0.9\linewidth}}}}{{\footnotesize {text(note)}}} \\"
        for note in notes
    ]
    return "\n".join([*lines, r"\end{tabular}"])


def _cells(
    rows: Sequence[Mapping[str, Any]], chosen: Sequence[str] | None
) -> tuple[list[Row], list[str]]:
    """Each row as text, and the notes below the table."""
    models_first = sorted(rows, key=lambda row: "time_ms" not in row)
    known = tables.columns([brief(row) for row in models_first])
    labels = [name for name in known if name in ("value", "model")]
    figures = [name for name in known if name not in labels]
    if any("standing" in row for row in rows):
        figures.insert(1, "vs_best")
    if isinstance(chosen, str) or set(chosen or ()) - {*labels, *figures}:
        raise InputError(f"columns is a list of any of {', '.join(figures)}; got {chosen!r}")
    with_interval = chosen or [name for name in figures if name != "vs_best"][:WITH_INTERVALS]
    cells, notes, missing = [], [], set[str]()
    for row in rows:
        shown = {name: tables.cell(row[name], digits=6) for name in labels}
        where = " at ".join(reversed(shown.values()))
        for name in (name for name in chosen or figures if name not in labels):
            mark = ""
            if (rest := row.get(f"{name}_without_worst")) is not None:
                mark, without = "†", tables.cell(rest)
                notes.append(f"† One problem decides {name} of {where}; it is {without} without.")
            if left_out := row.get(f"{name}_missing"):
                mark, missing = "‡", missing | set(left_out.split(", "))
            low, high = (row.get(f"{name}_{end}", math.nan) for end in ("low", "high"))
            if name in (*with_interval, "vs_best") and low < high:
                shown[name] = "{}{mark} [{}, {}]".format(*_alike(row[name], low, high), mark=mark)
            else:
                shown[name] = tables.cell(row.get(name)) + mark
        if "vs_best" in shown and "standing" in row:
            shown["vs_best"] = f"{row['standing']}: {shown['vs_best']}".removesuffix(": -")
        cells.append(shown)
    if missing:
        notes.append(f"‡ These operations are not counted: {', '.join(sorted(missing))}.")
    return cells, notes


def _alike(*values: float) -> list[str]:
    """Numbers with the same decimals, which give the largest three digits."""
    largest = max(map(abs, values))
    if not 1e-4 < largest < math.inf or all(value.is_integer() for value in values):
        return [tables.cell(value) for value in values]
    decimals = max(0, 2 - math.floor(math.log10(largest)))
    return [f"{value:.{decimals}f}" for value in values]
