"""Summaries and intervals against their formulas."""

import numpy as np
import pytest
import torch
from scipy.stats import norm, t

from unfold.evaluation.scores import Score, difference


@pytest.mark.parametrize(
    ("summary", "expected"),
    [("mean", 100), ("median", 9), ("percent", 1e4), ("total", 300), ("rms", 10), ("db", 20)],
)
def test_a_summary_leaves_out_the_problems_without_a_value(summary, expected):
    values = torch.tensor([1, torch.nan, 290, 9])
    assert Score(values, summary).value() == pytest.approx(expected)


def test_the_interval_of_a_mean_is_that_of_the_normal_law():
    values = norm.ppf((np.arange(400) + 0.5) / 400)
    half_width = 1.96 / 400**0.5
    assert Score(torch.tensor(values)).interval() == pytest.approx((-half_width, half_width), 0.15)


def test_the_interval_over_seeds_is_students():
    by_seed = np.array([1.0, 1.2, 0.7, 1.4, 0.9])
    score = Score(torch.tensor(by_seed)[:, None].expand(5, 30))
    expected = t.interval(0.95, 4, by_seed.mean(), by_seed.std(ddof=1) / 5**0.5)
    assert score.interval() == pytest.approx(expected, rel=0.01)


def test_an_interval_over_two_seeds_holds_only_possible_values():
    values = torch.tensor([[0.2], [0.8]]).expand(2, 30)
    assert Score(values).interval()[0] == Score(values, "rms").interval()[0] == 0
    assert Score(values, "percent").interval() == (0, 100)
    assert Score(values - 0.5).interval()[0] < -3


@pytest.mark.parametrize("seeds", [1, 3])
def test_equal_models_differ_in_about_one_comparison_in_twenty(seeds):
    rng = np.random.default_rng(0)

    def real():
        hardness = rng.exponential(size=100)
        luck = rng.normal(0, 0.2, (2, seeds, 1)) if seeds > 1 else 0
        errors = torch.tensor(hardness + luck + rng.normal(0, 0.3, (2, seeds, 100)))
        return difference(*map(Score, errors)).real

    assert 0.005 <= np.mean([real() for _ in range(200)]) <= 0.09
