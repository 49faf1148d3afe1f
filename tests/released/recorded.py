"""What release 1bf904b gave. To record again, run this file with that release on the path."""

import json
import tempfile
from pathlib import Path

import numpy as np
import torch

import unfold
from unfold import scenes

HERE = Path(__file__).parent
# By path, since the release that records knows no `name@commit`.
SHIPPED = HERE.resolve().parent.parent / "checkpoints"
TONES = scenes.RadarScene(samples=48, oversample=3, targets=2)
FRAME = scenes.RadarScene(samples=12, chirps=6, oversample=2, targets=2)
CODED = scenes.RadarScene(waveform="pmcw", samples=7, chirps=8, oversample=2, targets=2)
SCENES = {
    "ros": scenes.OneBitScene(sensors=32, snapshots=12, sources=2, separation=20, snr=5),
    "rocs": scenes.SparseScene(150, 60, sparsity=3),
    "rocs-doa": scenes.OneBitScene(
        sensors=20, snapshots=12, sources=2, separation=20, threshold="zero", tell_count=True
    ),
    "spice": CODED,
    "likes": FRAME,
    "slim": TONES,
    "iaa": TONES,
    "toybar": scenes.MagnitudeScene(angles=(-30, -10, 50)),
    "cfn-ao": scenes.BistaticScene(noise="exponential", sigma=300),
    "cfn-ao-indoor": scenes.AnchorScene(anchors=8, blocked=0.1),
}
KINDS = ("unfolded", "classical", "literal")
CASES = [(name, kind) for name in SCENES for kind in KINDS if (name, kind) != ("toybar", "literal")]
BUDGET = ["training.epochs=3", "training.steps=3", "training.batch_size=4", "training.validation=4"]
RUNS = {
    "ros": ["solver=ros", "solver.layers=3", "+solver.iterations=2", *BUDGET],
    "rocs-doa": ["solver=rocs-doa", "solver.layers=3", "+solver.iterations=2", *BUDGET],
    "cfn-ao": ["solver=cfn-ao", "start=cfn-ao", *BUDGET],
}


def solve(name, kind):
    """The fields of a result on two problems, in double precision."""
    batch = SCENES[name].sample(2, 0)
    options = {} if kind == "unfolded" else {"mode": "classical"}
    if kind == "literal":
        options |= {"literal": True}
    if kind != "unfolded" and name.startswith("ro"):
        # The steep tanh amplifies rounding, so these take a few steps, or a gentle slope.
        options |= {"iterations": 3} if kind == "literal" else {"iterations": 60}
        options |= {"slope": 300.0} if kind == "classical" and name != "ros" else {}
    if kind != "unfolded" and name == "toybar":
        options |= {"iterations": 60, "starts": 3}
    if "radar" in batch.setup:
        options |= {"tolerance": 1e-11}
    setup = {k: v for k, v in batch.setup.items() if (name, k) != ("ros", "sources")}
    solver = unfold.load(SHIPPED / f"1bf904b/{name}.json", **setup, **options)
    wide = {k: v.to(torch.promote_types(v.dtype, torch.float64)) for k, v in batch.inputs.items()}
    return {k: v.numpy() for k, v in vars(solver(**wide)).items() if torch.is_tensor(v)}


def record_run(name):
    """Keep the checkpoint after the first of three epochs, and the values after the last."""
    from unfold.cli import main
    from unfold.io import checkpoints  # where that release keeps it

    write, kept = checkpoints.write, HERE / f"runs/{name}.json"
    kept.unlink(missing_ok=True)

    def keeping(document, path):
        write(document, path)
        if Path(path).name == "last.json" and not kept.exists():
            kept.write_text(Path(path).read_text().replace(str(Path.cwd()), "/runs"))

    checkpoints.write = keeping
    main(["train", *RUNS[name], f"output=run-{name}"])
    checkpoints.write = write
    return checkpoints.read(f"run-{name}/last.json")["learned"]


if __name__ == "__main__":
    import contextlib

    fields = {f"{n}/{k}/{f}": value for n, k in CASES for f, value in solve(n, k).items()}
    np.savez_compressed(HERE / "results.npz", **fields)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ends = {name: record_run(name) for name in RUNS}
    (HERE / "runs/ends.json").write_text(json.dumps(ends) + "\n")
