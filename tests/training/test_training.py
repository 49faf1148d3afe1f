import shlex
import subprocess
import time

import numpy as np
import pytest
import torch
from helpers import ROOT, command, config, environment, learned, shell
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.cli.train import train
from unfold.io.labelled import LabelledCaptures
from unfold.models import checkpoints
from unfold.scenes.base import TRAINING, VALIDATION
from unfold.training import losses

SMALL = [
    "solver=rocs",
    "scene=rocs",
    "scene.measurements=80",
    "scene.unknowns=40",
    "solver.layers=3",
    "+solver.iterations=20",
]
SHORT = ["training.epochs=2", "training.steps=3", "training.batch_size=4", "training.validation=4"]


def trained(folder, *overrides):
    return train(config("train", folder, *SMALL, *SHORT, *overrides))


def tags(run):
    return set(EventAccumulator(str(run)).Reload().Tags()["scalars"])


def test_a_seed_decides_the_run_and_the_runs_share_their_charts(tmp_path, request):
    runs = [trained(tmp_path / "a")]
    request.getfixturevalue("no_report")
    runs += [trained(tmp_path / "b"), trained(tmp_path / "c", "seed=1")]
    first, again, other = (learned(run / "last.json") for run in runs)
    assert first == again != other
    assert first != unfold.ROCS(5, mode="unfolded", layers=3).schedule.learned()
    assert learned(runs[0] / "model.json") == learned(runs[0] / "best.json")
    shared = (
        tags(runs[0] / "classical") & tags(runs[0] / "classical-cut") & tags(runs[0] / "unfolded")
    )
    assert {"2 scores/error", "3 error by layer/error"} <= shared
    assert "4 constants by layer/slope" in tags(runs[0] / "unfolded")
    with pytest.raises(unfold.InputError, match="already holds a run"):
        trained(runs[0])
    with pytest.raises(unfold.InputError, match="seed cannot change"):
        trained(runs[0], "seed=5", f"resume={runs[0]}/last.json")
    with pytest.raises(unfold.InputError, match="without training state"):
        trained(runs[0], f"resume={runs[0]}/model.json")


def test_a_run_that_saved_nothing_cannot_be_resumed(tmp_path):
    for folder in (tmp_path, tmp_path / "never-made"):
        with pytest.raises(unfold.InputError, match="nothing was saved to resume"):
            trained(tmp_path / "run", f"resume={folder}")


# An earlier release's config made `ros-search`, which tests/released pins.
TRAINED_HERE = [n for n in checkpoints.shipped() if "tuned" not in n and n != "ros-search"]


def test_the_oldest_form_trains_too(tmp_path, no_report):
    words = ["solver=ros-search", "solver.layers=2", "+solver.iterations=2", *SHORT[2:]]
    run = train(config("train", tmp_path, *words, "training.epochs=1", "training.steps=1"))
    assert unfold.load(run).form == unfold.load("ros-search").form


# The closing report takes longer than a tiny run, so one config of each solver makes it.
REPORTED = ("ros", "rocs", "rocs-doa", "slim-fast", "toybar", "cfn-ao")


@pytest.mark.parametrize("name", TRAINED_HERE)
def test_every_config_trains_and_made_its_shipped_model(name, tmp_path, request):
    if name not in REPORTED:
        request.getfixturevalue("no_report")
    document = checkpoints.read(name)
    _, script, *words = shlex.split(document["command"])
    assert (script, words[0]) == ("scripts/train.py", f"solver={name}")
    assert (ROOT / f"checkpoints/{name}.json").stat().st_size < 16000
    default = config("train", tmp_path, *words)
    # A model from before `training.problems` existed drew fresh ones, as its default does.
    document["config"]["training"].setdefault("problems", None)
    for key in ("seed", "solver", "scene", "loss", "training"):
        assert default[key] == document["config"][key], key
    tiny = [
        "training.epochs=1",
        "training.steps=1",
        "training.batch_size=2",
        "training.validation=2",
    ]
    run = train(
        config(
            "train", tmp_path, f"solver={name}", "solver.layers=2", "+solver.iterations=2", *tiny
        )
    )
    assert unfold.load(run / "model.json").layers == 2


@pytest.mark.slow
def test_a_killed_run_ends_where_an_unbroken_one_does(tmp_path):
    words = [*SMALL, *SHORT[2:], "training.epochs=12", "training.steps=10", "search=false"]
    process = subprocess.Popen(
        command("train", *words), cwd=tmp_path, env=environment(), stdout=subprocess.DEVNULL
    )
    while process.poll() is None and not list(tmp_path.glob("runs/rocs/*/last.json")):
        time.sleep(0.01)
    process.kill()
    process.wait()
    (last,) = tmp_path.glob("runs/rocs/*/last.json")
    assert not last.with_name("comparison.png").exists()
    assert unfold.load(last.parent).layers == 3
    shell("train", f"resume={last.relative_to(tmp_path)}", cwd=tmp_path)
    unbroken = train(config("train", tmp_path / "whole", *words))
    for name in ("last.json", "model.json"):
        assert learned(last.with_name(name)) == learned(unbroken / name)


def test_a_non_finite_loss_keeps_the_last_good_model(tmp_path, monkeypatch):
    factors, loss = iter([1, 1, 1, 1, torch.nan]), losses.sparse_loss
    monkeypatch.setattr(
        losses, "sparse_loss", lambda result, batch: next(factors) * loss(result, batch)
    )
    with pytest.raises(unfold.InputError, match=r"not finite at step 4.*last-good\.json"):
        trained(tmp_path)
    assert np.isfinite(learned(tmp_path / "last-good.json")["step"]).all()
    assert learned(tmp_path / "last-good.json") != learned(tmp_path / "last.json")


SPY = """
import os, torch
from unfold.training import losses, module

def loss(result, batch):
    with open(f"seen{os.environ.get('LOCAL_RANK', 0)}", "a") as file:
        print(batch.truth["x"].sum().item(), file=file)
    return losses.sparse_loss(result, batch)

module.Unfolding.on_train_end = lambda self: open(f"weights{self.global_rank}", "w").write(
    repr(self.solver.schedule.learned())
)
"""


@pytest.mark.slow
def test_two_ranks_see_different_data_and_end_with_equal_weights(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    shell(
        "train",
        *SMALL,
        *SHORT,
        "trainer=ddp",
        "trainer.accelerator=cpu",
        "loss._target_=spy.loss",
        cwd=tmp_path,
    )
    seen = [set((tmp_path / f"seen{rank}").read_text().split()) for rank in (0, 1)]
    assert len(seen[0]) == len(seen[1]) == 6
    assert not seen[0] & seen[1]
    assert (tmp_path / "weights0").read_text() == (tmp_path / "weights1").read_text()
    assert len(list(tmp_path.glob("runs/rocs/*/model.json"))) == 1


DISAGREEING = """
import itertools, os, torch
from unfold.training import module

calls = itertools.count(1)

def metrics(result, batch):
    # The error falls in the first process, and rises in the second.
    sign = 1 if os.environ.get("LOCAL_RANK") == "1" else -1
    return torch.full((len(result.x),), 1000.0 + sign * next(calls))

module.Unfolding.on_train_end = lambda self: open(f"end{self.global_rank}", "w").write(
    repr((self.solver.schedule.learned(), self.optimizers().param_groups[0]["lr"]))
)
"""


@pytest.mark.slow
def test_two_ranks_that_score_differently_follow_the_first(tmp_path):
    (tmp_path / "spy.py").write_text(DISAGREEING)
    ranks = ["trainer=ddp", "trainer.accelerator=cpu", "metrics._target_=spy.metrics"]
    plateau = ["scheduler=plateau", "scheduler.patience=0", "training.epochs=4"]
    done = shell("train", *SMALL, *SHORT[1:], *ranks, *plateau, cwd=tmp_path)
    assert "epoch 4 of 4" in done.stdout
    assert (tmp_path / "end0").read_text() == (tmp_path / "end1").read_text()


@pytest.mark.slow
def test_a_sweep_runs_through_joblib(tmp_path):
    shell(
        "train",
        "--multirun",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        *SMALL,
        *SHORT,
        "seed=1,2",
        cwd=tmp_path,
    )
    assert sorted(
        checkpoints.read(path)["seed"] for path in tmp_path.glob("runs/sweeps/*/*/model.json")
    ) == [1, 2]


@pytest.mark.slow
def test_a_mistake_in_an_override_has_no_traceback(tmp_path):
    done = shell("train", *SMALL, "scene.flips=0.9", cwd=tmp_path, check=False)
    assert done.returncode == 2
    started, watch, error = done.stderr.splitlines()
    assert started.startswith("Training rocs in runs/rocs/")
    assert watch == f"Watch it: tensorboard --logdir {started.split()[-1]}"
    assert error == "error: flips is a share between 0 and 0.5, got 0.9"


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("doa", "ros"),
        ("magnitudes", "toybar"),
        ("recover", "rocs"),
        ("image", "slim"),
        ("locate", "cfn-ao"),
    ],
)
@pytest.mark.slow
def test_fine_tuning_on_labelled_captures(cli, tmp_path, kind, name):
    cli("simulate", kind, "mine.npz", "--frames", 10)
    tiny = [
        "training.epochs=1",
        "training.steps=2",
        "training.batch_size=2",
        "training.validation=2",
        "+solver.iterations=2",
    ]
    overrides = [f"solver={name}", f"start={name}", "scene=captures", "scene.path=mine.npz", *tiny]
    after, before = (
        learned(train(config("train", tmp_path / "run", *overrides)) / "last.json"),
        learned(name),
    )
    change = max(
        np.abs(np.log(np.divide(after[key], before[key]))).max()
        for key in before
        if all(before[key])
    )
    assert 1e-4 < change < 0.2


def test_training_never_draws_held_out_captures(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.full((10, 4, 3), 1 + 1j), angles=np.arange(10.0)[:, None])
    scene = LabelledCaptures(tmp_path / "a.npz")
    assert scene.sample(300, (TRAINING, 0, 0)).truth["angles"].unique().tolist() == [*range(8)]
    assert scene.sample(2, (VALIDATION, 0, 0)).truth["angles"].flatten().tolist() == [8, 9]
