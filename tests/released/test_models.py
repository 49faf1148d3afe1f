"""Release c6f435a's models and classical solvers keep giving what they gave."""

import numpy as np
import pytest
from recorded_models import CASES, HERE, solve

import unfold


@pytest.mark.parametrize("case", CASES)
def test_results(case):
    recorded, now = np.load(HERE / "results.npz"), solve(case)
    fields = [key for key in recorded if key.startswith(f"{case}/")]
    assert len(fields) >= 4
    for key in fields:
        then = recorded[key]
        if key == "cfn-ao-indoor/refined/covariance":
            # The release let repeated ranges to an anchor shrink the ellipse, which was wrong.
            assert (np.linalg.det(now["covariance"]) > np.linalg.det(then)).all()
            continue
        # A refinement stops at a tolerance, so rounding moves its result further.
        share = 1e-5 if case.endswith("refined") else 1e-7
        if case in ("slim/refined", "slim-fast/refined"):
            # These signs can be fitted perfectly, and today's fit stops a step apart. Where it
            # stops today is pinned to 1e-8 with the answers of 6f3f318.
            share = 3e-2 if key.endswith(("range_std", "doppler_std")) else 2e-3
        tolerance = share * np.abs(np.nan_to_num(then * 1.0, posinf=0)).max(initial=0)
        np.testing.assert_allclose(now[key.split("/")[2]], then, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("arguments", [{"preset": "search"}, {"outliers_first": True}])
def test_ros_still_takes_the_arguments_of_its_form_on_the_grid(arguments):
    with pytest.warns(UserWarning, match="ros-search"):
        solver = unfold.load("ros", **arguments)
    assert solver.schedule.learned() == unfold.load("ros@c6f435a").schedule.learned()
