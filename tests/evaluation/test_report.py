"""Tables and figures for a paper."""

import re

import numpy as np
import pytest
import torch

import unfold
from unfold.evaluation import report
from unfold.evaluation.compare import Sweep
from unfold.evaluation.metrics import sparse_metrics
from unfold.evaluation.scores import Score

SCENE = unfold.scenes.SparseScene(60, 30, sparsity=2)


def rows(**errors):
    timed = {"time_ms": Score(torch.ones(1))}
    return report.rows_of(
        {
            name: {"rmse": Score(torch.tensor(each) ** 2, "rms")} | timed
            for name, each in errors.items()
        }
    )


@pytest.fixture(scope="module")
def swept():
    models = {"long_1%": unfold.ROCS(2, iterations=9), "start": unfold.ROCS(2, iterations=0)}
    points = {flips: {"scene": SCENE.changed(flips=flips)} for flips in (0.0, 0.2)}
    sweep = Sweep("flips", points)
    return unfold.compare(models, SCENE, metrics=sparse_metrics, trials=20, sweep=sweep, cost=True)


def test_a_small_steady_gap_is_real_although_the_intervals_overlap():
    errors = np.linspace(1, 9, 100)
    best, steady, shuffled = rows(a=errors, b=errors + 0.05, c=errors[::-1] + 0.05)
    assert steady["rmse_low"] < best["rmse"]
    assert [row["standing"] for row in (best, steady, shuffled)] == ["best", "worse", "tie"]
    assert steady["vs_best"] == pytest.approx(shuffled["vs_best"])


def test_a_table_shows_that_one_problem_decides_a_figure():
    table = report.markdown(rows(wild=[3.0] * 99 + [400.0], calm=[4.0] * 100))
    assert re.search(r"wild +\| 40\.1† \[3\.0, ", table)
    assert table.count("†") == 2
    assert table.endswith("One problem decides rmse of wild; it is 3 without.")


def test_a_model_without_a_score_is_behind():
    assert rows(broken=[np.nan] * 3, fine=[1.0] * 3)[0]["standing"] == "worse"


def test_any_pair_and_metric_can_be_compared(swept):
    first, second = (row for row in swept.rows if row["value"] == 0.2)
    gap = swept.difference("long_1%", "start", "median_error", at=0.2)
    assert gap.value == pytest.approx(first["median_error"] - second["median_error"])
    assert not swept.difference("start", "start", at=0.2).real
    with pytest.raises(unfold.InputError, match=r"at must be one of 0\.0, 0\.2"):
        swept.difference("long_1%", "start")


def test_latex_is_a_booktabs_table_with_its_text_escaped(swept, tmp_path):
    swept.save(tmp_path / "table.tex", columns=["error", "time_ms"])
    lines = (tmp_path / "table.tex").read_text().splitlines()
    assert lines[:3] == [
        r"\begin{tabular}{llrr}",
        r"\toprule",
        r"Flips & Model & Error & Time per problem (ms) \\",
    ]
    assert lines.count(r"\midrule") == 2
    assert r"long\_1\%" in lines[4]
    shown = re.search(r"& (\S+) \[(\S+), (\S+)\] &", lines[4]).groups()
    expected = [swept.rows[0][key] for key in ("error", "error_low", "error_high")]
    assert list(map(float, shown)) == pytest.approx(expected, abs=5e-4)
    assert sum(r"\textbf" in line for line in lines) == 2


def test_a_figure_is_one_column_wide_and_has_no_type_3_font(swept, tmp_path):
    swept.save(tmp_path / "figure.pdf")
    swept.save(tmp_path / "figure.svg")
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert 'width="252pt"' in (tmp_path / "figure.svg").read_text()


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("table.xlsx", None, "must end in .tex"),
        ("table.tex", ["eror"], "any of error, vs_best"),
        ("figure.pdf", ["error"], "not for .pdf"),
    ],
)
def test_what_cannot_be_saved_is_refused(swept, name, columns, message, tmp_path):
    with pytest.raises(unfold.InputError, match=message):
        swept.save(tmp_path / name, columns)
    assert not list(tmp_path.iterdir())
