"""Release c6f435a's interrupted runs and its comparisons keep giving what they gave."""

import json
import shutil

import numpy as np
import pytest
from recorded_runs import COMPARISONS, FOLDER, RUNS, table

import unfold
from unfold import resources

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_ends_where_it_did(name, cli):
    shutil.copy(FOLDER / f"{name}.json", "last.json")
    cli("train", "resume=last.json")
    for file, values in json.loads((FOLDER / "ends.json").read_text())[name].items():
        now = unfold.load(file).schedule.learned()
        for key, then in values.items():
            np.testing.assert_allclose(now[key], then, rtol=2e-3, err_msg=f"{file}: {key}")


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_comparison_gives_the_table_it_gave(name, tmp_path, monkeypatch):
    usual, then_shipped = resources.folder, resources.folder("checkpoints") / "c6f435a"
    monkeypatch.setattr(
        resources, "folder", lambda name: then_shipped if name == "checkpoints" else usual(name)
    )
    recorded = json.loads((FOLDER / "tables.json").read_text())[name]
    for now, then in zip(table(name, tmp_path), recorded, strict=True):
        assert now["model"] == then.pop("model")
        for key, cell in then.items():
            expected = pytest.approx(float(cell or "nan"), rel=2e-3, nan_ok=True)
            assert float(now[key] or "nan") == expected, (now["model"], key)
