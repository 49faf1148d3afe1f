import csv

import pytest
from helpers import shell


@pytest.mark.slow
def test_the_benchmark_reports_time_memory_and_error(tmp_path):
    shell("benchmark", "sections=[rivals]", "methods=[cfn-ao]", "budget=0.001", cwd=tmp_path)
    rows = list(csv.DictReader((tmp_path / "runs/benchmark/rivals.csv").read_text().splitlines()))
    errors = {(row["method"], row["solver"]): float(row["shared_error"]) for row in rows}
    assert errors["cfn-ao", "classical"] == pytest.approx(errors["cfn-ao", "NumPy"], rel=0.03)
    for method in ("cfn-ao", "cfn-ao, harder"):
        assert errors[method, "unfolded"] < errors[method, "SciPy soft_l1"]
