import csv
from pathlib import Path

import pytest
import torch
from helpers import ROOT, config

import unfold
from unfold.cli import settings
from unfold.cli.compare import arguments_of, compare
from unfold.evaluation import compare as monte_carlo
from unfold.evaluation import tradeoff
from unfold.evaluation.metrics import doa_metrics
from unfold.scenes.base import Batch

EXPERIMENTS = sorted(path.stem for path in (ROOT / "conf/experiment").glob("*.yaml"))


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    cfg = config("compare", tmp_path, "experiment=cfn-ao-zeta", "trials=20")
    row, calls = monte_carlo._Point.scores, []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return row(*arguments)

    monkeypatch.setattr(monte_carlo._Point, "scores", failing)
    with pytest.raises(KeyboardInterrupt):
        compare(cfg)
    rows = compare(cfg)
    assert len(calls) == len(rows) + 1 == 11
    saved = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert all(float(r["rmse_low"]) <= float(r["rmse"]) <= float(r["rmse_high"]) for r in saved)
    assert [float(r["rmse"]) for r in saved] == [r["rmse"] for r in compare(cfg)]


def test_compare_has_the_four_rows(tmp_path):
    rows = compare(config("compare", tmp_path, "solver=cfn-ao", "trials=30"))
    steps = {row["model"]: row["steps"] for row in rows}
    assert steps["classical"] > steps["classical-cut"] == steps["tuned"] == steps["unfolded"] == 15
    assert len(steps) == 4
    assert (tmp_path / "comparison.png").exists()
    with pytest.raises(unfold.InputError, match="pass the solver="):
        compare(config("compare", tmp_path, "solver=ros", "checkpoint=rocs"))


@pytest.mark.parametrize("kept", ["classical", "tuned", "unfolded", None])
def test_compare_with_rows_removed(kept, tmp_path):
    removed = {"classical", "classical-cut", "tuned", "unfolded"} - {kept}
    overrides = [f"models.{name}=null" for name in sorted(removed)]
    cfg = config("compare", tmp_path, "solver=cfn-ao", "trials=10", *overrides)
    if kept:
        assert [row["model"] for row in compare(cfg)] == [kept]
    else:
        with pytest.raises(unfold.InputError, match="at least one row"):
            compare(cfg)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_experiment_builds_its_scenes_and_models(name, tmp_path, monkeypatch):
    def untrained(words, output):
        settings.check("train", config("train", output, *words), words)
        return cfg.checkpoint

    monkeypatch.setattr("unfold.cli.trained_rows.folder_of", untrained)
    cfg = config("compare", tmp_path, f"experiment={name}")
    cfg.sweep["values"] = [cfg.sweep["values"][-1]]
    arguments = arguments_of(cfg)
    batch = arguments["scene"].sample(1)
    assert len(arguments["models"]) >= 2
    for name, model in arguments["models"].items():
        if "bound" in name:
            assert model(batch).keys() & set(cfg.sweep.metrics)
        else:
            assert isinstance(model, unfold.Solver)


def test_missed_and_false_sources_are_counted_and_charged():
    class Found:
        angles, count = torch.tensor([[10.5, 60.0, torch.nan]]), torch.tensor([2])

    result = doa_metrics(Found, Batch({}, {"angles": torch.tensor([[-30.0, 10.0]])}))
    values = {name: score.value() for name, score in result.items()}
    assert (values["missed"], values["false"], values["all_within_pct"]) == (1, 1, 0)
    assert values["found_rmse_deg"] == pytest.approx(0.5)
    assert values["angle_rmse_deg"] == pytest.approx(((0.5**2 + 3**2) / 2) ** 0.5)
    assert values["error_deg"] == pytest.approx(((0.5**2 + 3**2) / 2) ** 0.5)


def test_compare_leaves_a_training_run_alone(tmp_path):
    (tmp_path / "last.json").touch()
    with pytest.raises(unfold.InputError, match="holds a training run"):
        compare(config("compare", tmp_path, "solver=cfn-ao"))


QUICK = [
    "compare",
    "solver=rocs",
    "scene.measurements=100",
    "scene.unknowns=50",
    "trials=8",
    "output=out",
    "+models.classical.iterations=20",
]


def table(path="out/results.csv"):
    return {row["model"]: row for row in csv.DictReader(Path(path).read_text().splitlines())}


def test_compare_deletes_only_its_own_charts(cli, monkeypatch):
    monkeypatch.setattr("unfold.evaluation.board.Board.figure", lambda *_: None)
    monkeypatch.setattr("unfold.evaluation.plots.save", lambda *_: None)
    others = [Path(f"out/{name}/events.out.tfevents.1.host") for name in ("theirs", "unfolded")]
    for path in others:
        path.parent.mkdir(parents=True)
        path.touch()
    cli(*QUICK), cli(*QUICK)
    assert all(path.exists() for path in others)
    assert len(list(Path("out/classical").iterdir())) == 1


def test_any_number_of_models_and_a_tie(cli):
    unfold.save(unfold.load("rocs"), "lr=0.1.json")
    out = cli(
        *QUICK, "checkpoint=lr=0.1.json", "checkpoints=[rocs]", "+models.untrained={kind:untrained}"
    )
    assert table()["rocs"]["error"] == table()["unfolded"]["error"] != table()["untrained"]["error"]
    assert "Lowest error" not in out


def test_a_changed_model_is_scored_again_after_a_failure(cli, no_report):
    unfold.save(unfold.load("rocs"), "mine.json")
    words = [
        *QUICK,
        "+models.mine={kind:trained,checkpoint:mine.json}",
        "+models.last={kind:trained}",
    ]
    row = monte_carlo._Point.scores
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            monte_carlo._Point, "scores", lambda p, name: 1 / 0 if name == "last" else row(p, name)
        )
        with pytest.raises((ZeroDivisionError, SystemExit)):
            cli(*words)
    unfold.save(unfold.load("rocs-tuned"), "mine.json")
    cli(*words)
    assert table()["mine"]["error"] == table()["tuned"]["error"] != table()["unfolded"]["error"]


def test_solver_settings_take_effect_or_are_refused(cli, no_report):
    cli(*QUICK)
    usual = table()["unfolded"]["error"]
    cli(*QUICK, "+solver.slope=0.1")
    assert table()["unfolded"]["error"] != usual
    assert "solver=" in cli.error("compare", "solver=iaa", "checkpoint=slim")
    assert "no effect" in cli.error(*QUICK, "training.epochs=2")


def test_error_against_time_and_ablations(cli):
    out = cli(*QUICK, "budgets=[1,3]", "ablate=true", "columns=[missed]", "save=[a.tex]")
    assert "Model & Missed \\" in Path("out/a.tex").read_text()
    assert "no classical setting" in out or "times the speed" in out
    curve = [
        r
        for r in csv.DictReader(Path("out/tradeoff.csv").read_text().splitlines())
        if r["model"] == "tuned"
    ]
    assert [row["budget"] for row in curve] == ["1", "3", "12"]
    assert curve[-1]["error"] == table()["tuned"]["error"] != curve[0]["error"]
    assert table()["fixed-slope"]["error"] != table()["unfolded"]["error"]


def test_a_speed_up_is_against_the_cheapest_setting_of_equal_error():
    points = [
        ("slow", 1, 9, 1),
        ("slow", 10, 2, 6),
        ("slow", 99, 1.5, 60),
        ("net", 5, 2, 2),
        ("best", 5, 1, 2),
    ]
    rows = [
        dict(zip(("model", "budget", "error", "time_ms"), point, strict=True)) for point in points
    ]
    net, best = tradeoff.speed_ups(
        rows, {"slow": unfold.ROCS(2), "net": unfold.load("rocs"), "best": unfold.load("rocs")}
    )
    assert net.startswith("net: 3 times the speed of slow at 10 steps")
    assert "no classical setting" in best


def test_more_bits_lower_the_bound_and_a_one_bit_rival_gets_their_signs(tmp_path):
    small = ["experiment=ros-bits", "trials=4", "scene.sensors=16", "scene.snapshots=16"]
    rival = ["models.unfolded-refined=null", "+models.music={_target_: unfold.baselines.MUSIC}"]
    errors = {}
    for row in compare(config("compare", tmp_path, *small, *rival)):
        errors.setdefault(row["model"], []).append(row["angle_mse_db"])
    assert len(set(errors["music"])) == 1
    assert errors["bound"] == sorted(set(errors["bound"]), reverse=True)
    assert errors["bound"][-1] == pytest.approx(errors["full-bound"][-1], abs=0.05)
