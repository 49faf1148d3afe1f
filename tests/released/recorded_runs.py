"""What a release's train and compare gave.

To record, run this file with the release on the path, and give the release's name.
"""

import contextlib
import csv
import json
import sys
import tempfile
from pathlib import Path

import unfold
from unfold.cli import main

FOLDER = Path(__file__).resolve().parent / "runs"
BUDGET = ["training.epochs=3", "training.steps=3", "training.batch_size=4", "training.validation=4"]
SPARSE = ["solver=rocs", "scene=rocs", "scene.measurements=80", "scene.unknowns=40"]
SHALLOW = ["solver.layers=2", "+solver.iterations=2"]
RUNS = {
    "rocs": [*SPARSE, *SHALLOW, "optimizer=sgd", "seed=2", *BUDGET],
    "rocs-doa": ["solver=rocs-doa", *SHALLOW, "scene.scenes.0.snr=5", *BUDGET],
    "cfn-ao": ["solver=cfn-ao", "solver.layers=3", "callbacks=early-stopping", *BUDGET],
}
# Which of these runs each release began, and the release that made the comparisons.
RESUMED, COMPARED = {"c6f435a": list(RUNS), "6f3f318": ["cfn-ao"]}, "c6f435a"
COMPARISONS = {
    "rocs": [
        *SPARSE,
        "trials=6",
        "batch_size=4",
        "ablate=true",
        "+models.classical.iterations=3",
        "+models.untrained={kind:untrained}",
        "+models.biht={_target_:unfold.baselines.BIHT,iterations:5,trials:4}",
    ],
    "cfn-ao": ["solver=cfn-ao", "trials=12", "seed=3", "checkpoints=[cfn-ao-indoor]"],
    "sweep": ["experiment=cfn-ao-zeta", "trials=6", "sweep.values=[1,3]"],
}


def table(name, folder):
    """The rows of results.csv, without the times."""
    main(["compare", *COMPARISONS[name], f"output={folder}"])
    rows = csv.DictReader((Path(folder) / "results.csv").read_text().splitlines())
    return [{key: cell for key, cell in row.items() if key != "time_ms"} for row in rows]


def record_run(name, folder):
    """Keep the checkpoint after the first of three epochs, and the values at the end."""
    checkpoints = sys.modules[unfold.load.__module__]  # Releases keep it in different places.
    write, kept = checkpoints.write, folder / f"{name}.json"
    kept.unlink(missing_ok=True)

    def keeping(document, path):
        write(document, path)
        if Path(path).name == "last.json" and not kept.exists():
            kept.write_text(Path(path).read_text())

    checkpoints.write = keeping
    main(["train", *RUNS[name], f"output=run-{name}"])
    checkpoints.write = write
    files = ("last.json", "model.json")
    return {file: checkpoints.read(f"run-{name}/{file}")["learned"] for file in files}


if __name__ == "__main__":
    release = sys.argv[1]
    folder = FOLDER / release
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        ends = {name: record_run(name, folder) for name in RESUMED[release]}
        if release == COMPARED:
            tables = {name: table(name, name) for name in COMPARISONS}
            (folder / "tables.json").write_text(json.dumps(tables) + "\n")
    (folder / "ends.json").write_text(json.dumps(ends) + "\n")
