"""The library names arguments in its own terms, and each caller in theirs."""

import re
from pathlib import Path

import numpy as np
import pytest

import unfold
from unfold.cli.messages import as_flags
from unfold.io.labelled import LabelledCaptures

PACKAGE = Path(unfold.__file__).parent


def sources(*folders):
    return [path for folder in folders for path in (PACKAGE / folder).rglob("*.py")]


def test_only_the_command_line_knows_flags():
    flagged = [
        p.name for p in sources("io", "tasks") if re.search(r"--[a-z]", p.read_text("utf-8"))
    ]
    assert flagged == []


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("`time_unit=`", "--time-unit"),
        ("`skip_bad=True`, `refine=False`", "--skip-bad, --no-refine"),
        ("`drop=[3, 7]` or `dual=(N, M)`", "--drop 3,7 or --dual N,M"),
        ("`axes='snapshots,sensors'`", "--axes snapshots,sensors"),
        ("`columns={'time': 1, 'range': 2}`", "--columns time=1,range=2"),
        ("run `unfold.calibrate`", "run unfold calibrate"),
    ],
)
def test_keywords_as_flags(python, flags):
    assert as_flags(python) == flags


def test_one_mistake_in_three_callers_terms(cli):
    Path("a.csv").write_text("time,range,x,y\n" + "".join(f"{t},5,{t % 3},0\n" for t in range(9)))
    with pytest.raises(unfold.InputError, match="with `window=SECONDS`"):
        unfold.locate("a.csv")
    assert "with --window SECONDS" in cli.error("locate", "a.csv")
    overrides = ("solver=cfn-ao", "scene=log", "scene.path=a.csv", "output=run")
    assert "with scene.window=SECONDS" in cli.error("train", *overrides)


def test_training_reads_the_rig_and_the_axes_as_the_tasks_do(tmp_path):
    pairs = np.random.default_rng(0).choice([-1, 1], (5, 4, 7, 2))
    np.savez(tmp_path / "array.npz", y=pairs, spacing=0.4, angles=np.zeros((5, 1)))
    with pytest.warns(UserWarning, match="last axis as I and Q"):
        scene = LabelledCaptures(tmp_path / "array.npz")
    assert scene.setup["array"].positions == unfold.ULA(4, 0.4).positions
    np.testing.assert_array_equal(scene.tensors["y"], pairs @ [1, 1j])

    labels = dict.fromkeys(("range_bins", "doppler_bins", "amplitudes"), np.ones((5, 1)))
    np.savez(tmp_path / "radar.npz", y=pairs @ [1, 1j], code=unfold.m_sequence(7), **labels)
    radar = LabelledCaptures(tmp_path / "radar.npz").setup["radar"]
    assert (
        radar == unfold.read(tmp_path / "radar.npz").radar == unfold.PMCW(unfold.m_sequence(7), 4)
    )
