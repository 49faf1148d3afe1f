"""``unfold.train`` on plain objects: nothing is lost, however the run ends."""

import os
import shlex
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import lightning
import pytest
import torch
from helpers import learned
from lightning.pytorch.callbacks import EarlyStopping
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import unfold
from unfold.evaluation import board, folders
from unfold.evaluation.compare import Sweep
from unfold.models import checkpoints
from unfold.scenes import Batch, Scene
from unfold.scenes.base import TEST, VALIDATION
from unfold.training import losses
from unfold.training.module import Optimisation

REPORT = board.Board.report
PLATEAU = partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0, threshold=0.9)


@dataclass
class Vector:
    values: torch.Tensor


@dataclass
class Estimate(unfold.Result):
    x: torch.Tensor


class Gain(unfold.Solver):
    """Multiplies its input by a constant."""

    constants: ClassVar = {"gain": unfold.Constant(classical=0.5, start=1.0)}

    def forward(self, b, history=False):
        return self.solve(Vector(b), b.shape[:1], history)

    def init(self, problem):
        return problem

    def step(self, problem, state, layer):
        return Vector(layer.gain * problem.values)

    def postprocess(self, problem, state):
        return Estimate(state.values)


@dataclass
class Scaled(Scene):
    """Its label is not called what the result's field is."""

    factor: float = 3.0

    def draw(self, size, rng):
        b = torch.from_numpy(rng.standard_normal((size, 2))).float()
        return Batch({"b": b}, {"answer": self.factor * b})


def error(result, batch):
    return (result.x - batch.truth["answer"]).square().mean(1)


def network():
    return Gain(mode="unfolded", layers=1)


def train(output="a", scene=None, **changes):
    usual = {"loss": error, "metrics": error, "epochs": 3, "steps": 4, "validation": 4}
    return unfold.train(network(), scene or Scaled(), output=output, **usual | changes)


def gain(path):
    return learned(path)["gain"][0]


class At(lightning.Callback):
    """Calls ``action`` in the middle of a step."""

    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_step + 1 == self.step:
            self.action(trainer)


def use_up_the_time(trainer):
    (timer,) = [each for each in trainer.callbacks if hasattr(each, "time_remaining")]
    timer._offset = 3600


def stop(trainer):
    trainer.should_stop = True


@pytest.fixture(autouse=True)
def in_an_empty_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(board.Board, "report", lambda *_: None)


def test_a_new_problem_needs_a_scene_a_loss_and_a_plain_metric(monkeypatch):
    monkeypatch.setattr(board.Board, "report", REPORT)
    start, scene = network(), Scaled()
    options = {"epochs": 2, "steps": 40, "learning_rate": 0.1, "validation": 4}
    run = unfold.train(start, scene, loss=error, metrics=error, **options)
    assert run.model.schedule.learned()["gain"] == pytest.approx([3], rel=0.02)
    assert start.schedule.learned()["gain"] == [1]
    assert unfold.load(run.folder).schedule.learned() == run.model.schedule.learned()
    assert (run.folder / "comparison.png").exists()
    power = scene.sample(4, (VALIDATION, 0, 0)).inputs["b"].square().mean().item()
    assert (
        run.rows[0] | {"model": "classical", "error": pytest.approx(2.5**2 * power)} == run.rows[0]
    )
    assert run.verdict.startswith("Lowest error: unfolded")


def test_compare_scores_the_test_problems_and_writes_nothing():
    models = {"half": Gain(iterations=1), "one": network()}
    outcome = unfold.compare(models, Scaled(), metrics=error, trials=7, batch_size=5, seed=2)
    drawn = [Scaled().sample(size, (TEST, 2, at)).inputs["b"] for at, size in enumerate((5, 2))]
    power = torch.cat(drawn).square().mean().item()
    assert [row["error"] for row in outcome.rows] == pytest.approx([2.5**2 * power, 4 * power])
    assert outcome.findings == ["Lowest error: one"]
    assert len(outcome.plot().axes) == 2  # One layer makes no curve.
    points = {factor: {"scene": Scaled(factor)} for factor in (0.5, 1.0)}
    swept = unfold.compare(models, Scaled(), metrics=error, trials=2, sweep=Sweep("factor", points))
    assert [(r["value"], r["model"]) for r in swept.rows if r["error"] == 0] == [
        (0.5, "half"),
        (1.0, "one"),
    ]
    assert os.listdir() == []


def test_every_network_of_a_comparison_has_its_curve():
    models = {f"gain {g}": Gain(mode="unfolded", layers=2, gain=g) for g in (1, 2)}
    batch = Scaled().sample(4)
    power = batch.inputs["b"].square().mean().item()
    curves = board.layer_curves(models | {"classical": Gain()}, [batch], error)
    assert {name: curve.errors for name, curve in curves.items()} == {
        "gain 1": pytest.approx([4 * power] * 2),
        "gain 2": pytest.approx([power] * 2),
    }


def test_a_metric_that_is_a_mean_is_refused():
    with pytest.raises(unfold.InputError, match="one number for each of the 4 problems"):
        train(metrics=lambda result, batch: {"mse": error(result, batch).mean()})


@pytest.mark.slow
def test_neither_function_needs_hydra():
    code = "import sys; sys.modules['hydra'] = None; import unfold; unfold.train, unfold.compare"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "limit",
    [
        {"max_steps": 3},
        {"limit_val_batches": 0},
        {"check_val_every_n_epoch": 2},
        {"max_steps": 7, "check_val_every_n_epoch": 5},
        {"callbacks": At(6, stop)},
    ],
)
def test_training_after_the_last_validation_is_kept(limit):
    run = train(trainer=limit, scheduler=None)
    assert gain("a") == gain("a/last.json") == gain("a/best.json") > 1
    assert "no epoch beat" not in run.verdict
    train(resume="a", trainer={"max_steps": checkpoint_step("a"), **limit}, scheduler=None)
    assert gain("a") == gain("a/last.json")


def checkpoint_step(folder):
    return dict(checkpoints.read(f"{folder}/last.json")["trainer"]["items"])["global_step"]


@pytest.mark.parametrize(
    ("first", "always"),
    [
        ({"callbacks": At(6, stop)}, {}),
        ({"callbacks": At(2, use_up_the_time)}, {"max_time": "00:00:30:00"}),
        ({"max_steps": 4}, {"max_steps": 12}),
        ({"max_steps": 6}, {"limit_val_batches": 0}),
        ({"max_steps": 8}, {"max_steps": 12, "check_val_every_n_epoch": 2}),
        ({"callbacks": At(4, stop)}, {"accumulate_grad_batches": 2}),
    ],
)
def test_a_run_that_was_cut_short_ends_where_an_unbroken_one_does(first, always):
    train("whole", trainer=always, scheduler=PLATEAU)
    train(trainer=always | first, scheduler=PLATEAU)
    assert checkpoint_step("a") < checkpoint_step("whole")
    train(resume="a", trainer=always, scheduler=PLATEAU)
    assert checkpoint_step("a") == checkpoint_step("whole")
    assert (gain("a/last.json"), gain("a")) == (gain("whole/last.json"), gain("whole"))


def test_a_resumed_run_goes_on_with_the_next_batch():
    # The weights cannot show this: a clipped gradient of one constant is the same for any batch.
    seen = []

    def noting(result, batch):
        seen.append(batch.inputs["b"].sum().item())
        return error(result, batch)

    train("whole", loss=noting, epochs=2)
    train(loss=noting, epochs=2, trainer={"callbacks": At(2, stop)})
    train(loss=noting, epochs=2, resume="a")
    assert seen[8:] == seen[:8]


@pytest.mark.parametrize("step", [2, 8])
@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_the_run(number, raised, step, capsys):
    handler = signal.getsignal(number)
    with pytest.raises(raised) as stopped:
        train(trainer={"callbacks": At(step, lambda _: signal.raise_signal(number))})
    assert getattr(stopped.value, "code", 143) == 143
    assert "resume='a/last.json'" in capsys.readouterr().err
    assert signal.getsignal(number) is handler
    assert checkpoint_step("a") == step
    assert gain("a") == gain("a/last.json") > 1
    train(resume="a"), train("whole")
    assert gain("a/last.json") == gain("whole/last.json")


def test_a_run_that_stopped_early_stays_stopped(capsys):
    def callbacks():
        return {"callbacks": EarlyStopping("error", patience=1, min_delta=100)}

    train(epochs=5, trainer=callbacks())
    before = Path("a/model.json").read_text(), Path("a/last.json").read_text()
    assert checkpoint_step("a") == 8
    train(epochs=5, trainer=callbacks(), resume="a")
    assert (Path("a/model.json").read_text(), Path("a/last.json").read_text()) == before
    assert "had stopped early" in capsys.readouterr().err


def test_the_best_epoch_is_kept_and_not_the_last():
    run = train(scene=Scaled(1.2), scheduler=None, learning_rate=0.05, epochs=2)
    assert abs(gain("a") - 1.2) < abs(gain("a/last.json") - 1.2)
    assert "epoch 1 of 2, which was its best" in run.verdict


@pytest.mark.parametrize(
    ("change", "key"), [({"steps": 5}, "training.steps"), ({"scene": Scaled(2)}, "scene.factor")]
)
def test_settings_cannot_change_on_resuming(change, key):
    train(epochs=1)
    with pytest.raises(unfold.InputError, match=f"{key} cannot change"):
        train(epochs=1, resume="a", **change)


def test_two_runs_never_share_a_folder():
    assert [folders.fresh(Path("runs/now")).name for _ in range(3)] == ["now", "now-2", "now-3"]

    def intrude(_):
        with pytest.raises(unfold.InputError, match="another run is writing"):
            train()
        with pytest.raises(unfold.InputError, match="another run is writing"):
            unfold.compare({"one": network()}, Scaled(), metrics=error, output="a")

    train(epochs=1, trainer={"callbacks": At(1, intrude)})


def test_a_killed_process_leaves_no_lock():
    holding = (
        "import filelock; l = filelock.FileLock('.lock'); l.acquire(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(unfold.InputError, match="another run"):
            train(".")
        process.kill()
    assert train(".", epochs=1).rows


def test_lbfgs_finds_the_minimum_and_resumes():
    options = {"optimizer": partial(torch.optim.LBFGS, max_iter=3), "learning_rate": 0.5}
    options |= {"scheduler": None}
    train(trainer={"max_steps": 2, "gradient_clip_val": None}, **options)
    train(resume="a", trainer={"gradient_clip_val": None}, **options)
    assert gain("a") == pytest.approx(3, rel=1e-2)


def test_the_plateau_is_judged_once_per_validation():
    train(epochs=4, scheduler=PLATEAU, trainer={"check_val_every_n_epoch": 2})
    (scheduler,) = dict(checkpoints.read("a/last.json")["trainer"]["items"])["lr_schedulers"]
    assert dict(scheduler["items"])["_last_lr"] == pytest.approx([0.003])


def test_the_cosine_spans_the_run_and_every_step_has_new_problems():
    rates, seen = [], set()

    class Spy(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])
            seen.add(batch.inputs["b"].sum().item())

    train(trainer={"callbacks": Spy()})
    assert rates == pytest.approx(0.015 * (1 + torch.cos(torch.arange(12) / 12 * torch.pi)), 1e-4)
    assert len(seen) == 12


SMALL = ["solver=rocs", "scene.measurements=40", "scene.unknowns=30", "solver.layers=2"]
TINY = ["train", *SMALL, "training.epochs=2", "training.steps=2", "training.validation=2"]
TINY += ["training.batch_size=2", "+classical.iterations=2"]


@pytest.mark.parametrize("name", ["José", "O'Brien, (1) = [2]", r"C:\new\(x)\\"])
def test_the_printed_command_resumes_in_any_folder(name, cli, capsys, tmp_path, monkeypatch):
    calls, loss = iter(range(99)), losses.sparse_loss

    def terminating(result, batch):
        if next(calls) == 2:
            signal.raise_signal(signal.SIGTERM)
        return loss(result, batch)

    monkeypatch.setattr(losses, "sparse_loss", terminating)
    start = tmp_path / f"{name}.json"
    unfold.save(unfold.ROCS(2, mode="unfolded", layers=2), start)
    with pytest.raises(SystemExit, match="143"):
        cli(*TINY, f"output=runs/{name}", f"start={start}")
    assert checkpoint_step(f"runs/{name}") == 3
    program, *words = shlex.split(capsys.readouterr().err.splitlines()[-1])
    cli(*words)
    assert (program, os.listdir("runs"), checkpoint_step(f"runs/{name}")) == ("unfold", [name], 4)
    cli("compare", *SMALL[:3], "trials=1", f"checkpoint=runs/{name}", "models.classical=null")


def test_data_on_another_drive_keeps_its_path(cli, tmp_path, monkeypatch):
    def no_relative_path(path, start):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    unfold.save(unfold.ROCS(2, mode="unfolded", layers=2), tmp_path / "start.json")
    monkeypatch.setattr("unfold.cli.recording.os.path.relpath", no_relative_path)
    cli(*TINY, f"start={tmp_path / 'start.json'}", "output=a", "optimizer=lbfgs")
    assert checkpoints.read("a/last.json")["config"]["start"] == str(tmp_path / "start.json")


def test_hparams_has_every_overridden_key_and_the_scores_as_metrics(cli, monkeypatch):
    monkeypatch.setattr(board.Board, "report", REPORT)
    table = cli(*TINY, "scene.flips=[0,0.1]", "optimizer=sgd", "output=a")
    events = EventAccumulator("a/final/unfolded").Reload()
    content = events.PluginTagToContent("hparams")
    assert metadata.EXPERIMENT_TAG not in content
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    shown = {key: value.string_value or value.number_value for key, value in start.hparams.items()}
    expected = {
        "scene.flips": "[0, 0.1]",
        "optimizer": "sgd",
        "training.steps": 2,
        "solver": "rocs",
    }
    assert shown | expected | {"scene.unknowns": 30, "model": "unfolded"} == shown
    assert min(events.Tags()["scalars"]) == "headline/error"
    assert f"| {events.Scalars('headline/error')[0].value:.3g} " in table.split("| unfolded")[1]


def test_each_group_of_parameters_has_its_rate():
    options = {"learn": {"step": "adaptive"}, "back_projection": 4}
    solver = unfold.ROCS(2, mode="unfolded", layers=2, **options)
    groups = Optimisation(0.1, torch.optim.Adam, rates={"step": 0.7}).groups(solver)
    rate = {id(each): group["lr"] for group in groups for each in group["params"]}
    assert rate.pop(id(solver.schedule.raw["step"])) == 0.7
    assert {rate.pop(id(each)) for each in solver.schedule.network.parameters()} == {0.02}
    assert set(rate.values()) == {0.1}
