"""The releases' interrupted runs and their comparisons keep giving what they gave."""

import json
import shutil

import numpy as np
import pytest
from recorded_runs import COMPARED, COMPARISONS, FOLDER, RESUMED, table

import unfold
from unfold import resources

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RESUMED for name in RESUMED[r]])
def test_an_interrupted_run_ends_where_it_did(release, name, cli):
    shutil.copy(FOLDER / release / f"{name}.json", "last.json")
    cli("train", "resume=last.json")
    for file, values in json.loads((FOLDER / release / "ends.json").read_text())[name].items():
        now = unfold.load(file).schedule.learned()
        for key, then in values.items():
            # Training is in single precision, and each step amplifies the last one's rounding.
            np.testing.assert_allclose(now[key], then, rtol=2e-3, err_msg=f"{file}: {key}")


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_comparison_gives_the_table_it_gave(name, tmp_path, monkeypatch):
    usual, then_shipped = resources.folder, resources.folder("checkpoints") / COMPARED
    monkeypatch.setattr(
        resources, "folder", lambda name: then_shipped if name == "checkpoints" else usual(name)
    )
    recorded = json.loads((FOLDER / COMPARED / "tables.json").read_text())[name]
    for now, then in zip(table(name, tmp_path), recorded, strict=True):
        assert now["model"] == then.pop("model")
        for key, cell in then.items():
            # In single precision, the steep tanh of ROCS amplifies rounding.
            expected = pytest.approx(float(cell or "nan"), rel=2e-3, nan_ok=True)
            assert float(now[key] or "nan") == expected, (now["model"], key)
