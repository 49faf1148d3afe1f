"""Learn anything, lose nothing, and honour or refuse every setting."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same, config, learned, shell
from omegaconf import OmegaConf
from weighted import Weighted

import unfold
from unfold import scenes
from unfold.cli import settings
from unfold.core.batching import tensors
from unfold.evaluation.trials import run
from unfold.io.labelled import LabelledCaptures
from unfold.models import checkpoints
from unfold.scenes.base import VALIDATION
from unfold.training import losses, search, unlabelled
from unfold.training.data import SceneData

SCENE = ["solver=rocs", "scene=rocs", "scene.measurements=80", "scene.unknowns=40"]
SHORT = ["training.epochs=2", "training.steps=3", "training.batch_size=4", "training.validation=4"]
TINY = ["train", *SCENE, "solver.layers=2", "+solver.iterations=2", *SHORT]
OWN = [*TINY, "solver._target_=weighted.Weighted", "~solver.sparsity", "~solver.learn"]
INPUTS = scenes.SparseScene(80, 40).sample(4, 0).inputs

pytestmark = pytest.mark.usefixtures("no_report")


def weights(path):
    return checkpoints.read(path)["weights"]


def stopped_after_one_epoch(cli, monkeypatch, *words):
    write = checkpoints.write

    def interrupted(document, path):
        write(document, path)
        if Path(path).name == "last.json":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "write", interrupted)
        with pytest.raises(SystemExit):
            cli(*words)


def test_weights_survive_saving_starting_and_resuming(cli, monkeypatch, tmp_path):
    cli(*OWN, f"output={tmp_path / 'a'}")
    stopped_after_one_epoch(cli, monkeypatch, *OWN, "output=b")
    assert weights("b/last.json") != weights("a/last.json")
    cli("train", "resume=b/last.json")
    assert weights("b/last.json") == weights("a/last.json")
    assert {"turn", "mask", "net.1.running_mean"} <= weights("a").keys()
    assert_same(unfold.load("a")(**INPUTS), unfold.load("a")(**INPUTS), 0)
    cli(*OWN, "start=a/last.json", "output=c", "seed=1", "training.learning_rate=1e-12")
    torch.testing.assert_close(unfold.load("c").turn, unfold.load("a/last.json").turn)
    cli(*OWN, "output=d", "seed=1")
    assert weights("d")["mask"] != weights("a")["mask"]
    assert str(tmp_path) not in "".join(path.read_text() for path in Path("a").glob("*.json"))


@pytest.mark.slow
def test_two_ranks_train_complex_weights(tmp_path):
    shutil.copy(Path(__file__).with_name("weighted.py"), tmp_path)
    shell(*OWN, "trainer=ddp", "output=run", cwd=tmp_path)
    start, end = (unfold.load(tmp_path / "run" / name) for name in ("model.json", "last.json"))
    assert end.turn.is_complex()
    assert end.mask.equal(start.mask)


@pytest.mark.slow
def test_a_fresh_process_compares_a_model_of_ones_own_class(tmp_path):
    shutil.copy(Path(__file__).with_name("weighted.py"), tmp_path)
    unfold.save(Weighted(40, mode="unfolded", layers=2, iterations=2), tmp_path / "mine.json")
    words = ("compare", *SCENE, "solver._target_=weighted.Weighted", "checkpoint=mine.json")
    assert "| unfolded" in shell(*words, "trials=4", cwd=tmp_path).stdout


def test_ten_million_weights_fit_in_one_file(tmp_path):
    solver = Weighted(3200, mode="unfolded")
    unfold.save(solver, tmp_path / "a.json")
    assert (tmp_path / "a.json").stat().st_size < 6 * 3200**2
    torch.testing.assert_close(
        unfold.load(tmp_path / "a.json").state_dict(), solver.state_dict(), rtol=0, atol=0
    )


def test_frozen_constants_stay_frozen():
    solver = unfold.load("rocs", learn={"sharpness": "frozen"}).requires_grad_()
    assert not any("sharpness" in name for name, _ in solver.named_parameters())


def test_a_finished_run_is_never_overwritten(cli, monkeypatch):
    stopped_after_one_epoch(cli, monkeypatch, *TINY, "output=a")
    Path("b").mkdir()
    Path("b/model.json").write_text("mine")
    assert "already holds" in cli.error("train", "resume=a/last.json", "output=b")
    assert "already holds" in cli.error(*TINY, "output=b")
    assert Path("b/model.json").read_text() == "mine"


def test_the_start_is_a_candidate_and_a_moved_run_keeps_its_best(cli, monkeypatch):
    ruinous = [
        "train",
        *SCENE,
        *SHORT,
        "start=rocs",
        "+solver.iterations=2",
        "training.learning_rate=3",
    ]
    stopped_after_one_epoch(cli, monkeypatch, *ruinous, "output=a")
    Path("moved").mkdir()
    shutil.move("a/last.json", "moved")
    assert "the starting model" in cli("train", "resume=moved/last.json")
    assert weights("moved") == weights("rocs") != weights("moved/last.json")


def test_a_stray_cluster_checkpoint_is_ignored(cli, monkeypatch):
    cli(*TINY, "output=a")
    Path("hpc_ckpt_1.ckpt").write_text("not ours")
    for name in ("NTASKS", "JOB_ID", "NNODES"):
        monkeypatch.setenv(f"SLURM_{name}", "1")
    for name in ("PROCID", "LOCALID", "NODEID"):
        monkeypatch.setenv(f"SLURM_{name}", "0")
    cli(*TINY, "output=b")
    assert learned("b/last.json") == learned("a/last.json")


@pytest.mark.parametrize("command", ["train", "compare", "benchmark"])
def test_a_misspelt_key_is_refused_in_every_section(command, tmp_path):
    cfg = config(command, tmp_path)
    sections = ["", *(f"{key}." for key in settings.SECTIONS.keys() & set(cfg))]
    for key in [f"{section}typo" for section in sections]:
        with pytest.raises(unfold.InputError, match=f"unknown setting {key}"):
            settings.check(command, config(command, tmp_path, f"+{key}=1"), [f"+{key}=1"])


# For every key of train.yaml: another value, and what else has to be set for it to matter.
CHANGES = {
    "seed": "seed=1",
    "start": "start=classical",
    "training.epochs": "training.epochs=1",
    "training.steps": "training.steps=2",
    "training.batch_size": "training.batch_size=3",
    "training.learning_rate": "training.learning_rate=0.2",
    "training.learning_rates": "+training.learning_rates.slope=0.2",
    "training.validation": "training.validation=3",
    "training.validation_batch": "training.validation_batch=2",
    "training.problems": "training.problems=2",
    "tuning.steps": "tuning.steps=0",
    "tuning.rounds": "tuning.rounds=0",
    "tuning.problems": "tuning.problems=3",
    "tuning.cautious": "tuning.cautious=true",
    "tuned": "tuned=null",
    "search": "search=false",
    "classical": "+classical.preset=network",
    "optimizer": "optimizer=sgd",
    "scheduler": "scheduler=none",
    "trainer": "+trainer.max_epochs=1",
    "solver": "solver.layers=3",
    "scene": "scene.flips=0.3",
    "loss": "loss={_target_:unfold.training.losses.every_layer,_partial_:true}",
}


@pytest.mark.slow
def test_every_key_of_the_config_takes_effect(cli, tmp_path, monkeypatch):
    # So short a search seldom beats its start, so what it saw is part of the outcome.
    seen, costs = [], search._costs
    monkeypatch.setattr(search, "UNKNOWNS_PER_GENERATION", 100)
    monkeypatch.setattr(search, "_costs", lambda *given: seen.append(costs(*given)) or seen[-1])

    def outcome(name, *words):
        seen.clear()
        usual = [
            w for w in TINY if not w.startswith("training.epochs") or "max_epochs" not in str(words)
        ]
        out = cli(
            *usual,
            "tuned=fit",
            "tuning.steps=2",
            "tuning.rounds=1",
            "tuning.problems=1",
            *words,
            f"output={name}",
        )
        cells = [line.split("|")[1:3] for line in out.splitlines() if line.startswith("|")]
        tuned = learned(f"{name}/tuned.json") if Path(name, "tuned.json").exists() else None
        return learned(f"{name}/last.json"), tuned, json.dumps(cells).replace(" ", ""), str(seen)

    cfg = OmegaConf.to_container(config("train", tmp_path))
    keys = {f"{k}.{s}" for k in ("training", "tuning") for s in cfg.pop(k)} | cfg.keys()
    # The other keys have tests of their own, or only name things.
    assert keys - CHANGES.keys() == {"name", "output", "resume", "metrics", "depths", "seeds"}
    usual, inner = (
        outcome("usual"),
        "+loss.loss={_target_:unfold.training.losses.sparse_loss,_partial_:true}",
    )
    for key, change in CHANGES.items():
        assert outcome(key, change, *[inner] * (key == "loss")) != usual, key


def test_callbacks_loggers_and_precision(cli):
    kind = "_target_:lightning.pytorch.callbacks.EarlyStopping"
    stop = f"+trainer.callbacks=[{{{kind},monitor:error,stopping_threshold:9}}]"
    cli(*TINY, stop, "logger=csv", "+trainer.precision=64", "output=a")
    (log,) = Path("a").rglob("metrics.csv")
    assert {line.split(",")[0] for line in log.read_text().splitlines()} == {"epoch", "0"}
    assert checkpoints.read("a/last.json")["weights"]["schedule.network.0.bias"]["dtype"].endswith(
        "64"
    )
    assert "cannot work" in cli.error(*TINY, "+trainer.precision=16-mixed")
    assert "MPS" in cli.error(*TINY, "trainer.accelerator=mps", "output=b")


def test_solver_settings_beside_a_start_and_output_beside_a_sweep(cli):
    cli(
        "train",
        "-m",
        *SCENE,
        *SHORT,
        "start=rocs",
        "+solver.iterations=2",
        "+solver.learn.sharpness=frozen,layer",
        "output=o",
    )
    kinds = [checkpoints.read(f"o/{job}")["settings"]["learn"]["sharpness"] for job in (0, 1)]
    assert kinds == ["frozen", "layer"]


@pytest.mark.parametrize("form", ["classical", "printed"])
def test_training_can_start_from_the_papers_form(cli, form):
    cli(*TINY, f"start={form}", "training.learning_rate=1e-12", "output=a")
    # The classical form starts with constants that suit a few steps.
    values = {"step": 2e-4, "slope": 1e3} if form == "classical" else {}
    solver = unfold.ROCS(5, preset=form, iterations=2, **values)
    expected = solver(INPUTS["y"].double(), INPUTS["matrix"])
    torch.testing.assert_close(
        unfold.load("a")(INPUTS["y"].double(), INPUTS["matrix"]).x, expected.x
    )


def test_validation_problems_do_not_depend_on_the_batch_size():
    one, other = (
        SceneData(scenes.SparseScene(20, 9), 0, size, 1, 40).validation for size in (3, 32)
    )
    assert all(a.inputs["y"].equal(b.inputs["y"]) for a, b in zip(one, other, strict=True))


@pytest.mark.parametrize(
    ("kind", "name"),
    [("doa", "ros"), ("recover", "rocs"), ("image", "slim-fast"), ("locate", "cfn-ao")],
)
def test_held_out_measurements_rank_a_good_result_first(cli, kind, name):
    cli("simulate", kind, "a.npz", "--frames", 10)
    labels = ("angles", "magnitudes", "x", "position", "range_bins", "doppler_bins", "amplitudes")
    np.savez(
        "b.npz", **{key: value for key, value in np.load("a.npz").items() if key not in labels}
    )
    batch = LabelledCaptures("b.npz").sample(2, (VALIDATION, 0, 0))
    result = unfold.load(name).adapted(batch.setup).requires_grad_()(**batch.inputs)
    loss = unlabelled.held_out_loss(result, batch)
    assert loss.requires_grad
    for key, value in tensors(result).items():
        if key in ("angles", "x", "image", "position"):
            setattr(result, key, value.roll(1, -1) if key != "angles" else value + 9)
    assert (loss < unlabelled.held_out_loss(result, batch)).all()


def test_the_threshold_and_the_array_get_gradients():
    scene = scenes.OneBitScene(sensors=12, snapshots=16, sources=1, snr=10)
    front = unfold.FrontEnd((12, 16), learn=("level", "pattern", "positions", "gains"))
    solver, batch = unfold.load("ros", front_end=front).requires_grad_(), scene.sample(6, 0)
    losses.one_bit_doa_loss(run(solver, batch), batch).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in front.parameters())
    assert len(list(front.parameters())) == 4
