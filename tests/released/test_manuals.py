"""Each release's manual still runs, and its config keys, targets and flags are still accepted."""

import json
import shlex
import sys
from itertools import dropwhile
from pathlib import Path

import pytest
from helpers import ROOT
from hydra import compose, initialize_config_dir
from hydra.utils import get_object
from recorded_manuals import FOLDER, flags
from recorded_manuals import blocks as blocks_of

from unfold.cli import settings
from unfold.cli.building import from_config, make, scene_of
from unfold.cli.overrides import accepted, key_of, quote
from unfold.models import checkpoints

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
TODAY = "".join(p.read_text("utf-8") for p in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))
TINY = {
    "train": "training.epochs=1 training.steps=1 training.batch_size=2 training.validation=2 "
    "++classical.iterations=1 tuning.steps=1 tuning.rounds=0 tuning.problems=1 search=false",
    "compare": "trials=2 ++models.classical.iterations=1",
}
SMALL = "solver=rocs scene.measurements=40 scene.unknowns=30"
# The overrides that the manuals give in their tables and sentences.
IN_THE_TEXT = [
    "train solver=ros 'scene.snr=[0,10]' +solver.learn.zeta=shared solver.layers=2",
    "train solver=ros scene=ros 'scene.snr=[0,10]' ++solver.learn.zeta=shared solver.layers=2 "
    "'+solver.front_end={_target_: unfold.FrontEnd, shape: [60, 64]}'",
    f"train {SMALL} seed=3 +solver.checkpointing=true trainer.accelerator=cpu start=rocs",
    f"train {SMALL} start=classical optimizer=sgd scheduler=plateau callbacks=early-stopping",
    f"train {SMALL} start=printed logger=csv +trainer.precision=64",
    f"compare {SMALL} +models.untrained.trials=4 +models.classical.trials=50",
    f"compare {SMALL} models.untrained=null 'budgets=[1,3]' ablate=true",
    f"compare {SMALL} '~models.untrained' '+models.mine={{kind: classical, iterations: 4}}'",
    "compare solver=ros scene.sensors=32 'scene.angles=[-47.3,-8.6,22.4]'",
    "compare solver=ros scene.sources=0 +models.unfolded.refine=true",
    "compare solver=cfn-ao scene.target=null scene.noise=exponential scene.sigma=10000",
]


def distinct(section):
    """The entries of every release, without those that a later one repeats."""
    found = {}
    for release, record in RELEASES.items():
        for name, entry in record[section].items():
            found.setdefault(
                json.dumps([name, entry]), pytest.param(name, entry, id=f"{release} {name}")
            )
    return list(found.values())


@pytest.fixture
def quickly(cli, no_report):
    """Runs a command with a tiny budget, and without the closing charts."""

    def run(command, *words):
        tiny = TINY.get(command, "").split()
        return cli(command, *(w for w in words if key_of(w) not in map(key_of, tiny)), *tiny)

    return run


def is_unchanged(page, blocks):
    """Whether today's page has these blocks in this order, so that test_docs.py runs them."""
    today = iter(blocks_of((ROOT / page).read_text("utf-8")) if (ROOT / page).exists() else ())
    return all(block in today for block in blocks)


def judges_its_training(blocks):
    """Whether an assertion follows a command that trains, which then needs its whole budget."""
    later = dropwhile(lambda block: block[1] != "sh" or "unfold train" not in block[2], blocks)
    return any(language == "python" and "assert " in code for _, language, code in later)


@pytest.mark.parametrize(
    ("page", "blocks"),
    [
        case._replace(marks=[pytest.mark.slow]) if judges_its_training(case.values[1]) else case
        for case in distinct("pages")
        if not is_unchanged(*case.values)
    ],
)
def test_a_page_runs(page, blocks, cli, quickly, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    train = cli if judges_its_training(blocks) else quickly
    if all(language == "python" for _, language, _ in blocks):
        # These stand alone, and test_docs.py runs those that today's manual still has.
        blocks = [block for block in blocks if block[2] not in TODAY]
    for name, language, code in blocks:
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
            # Another release's page has a module of the same name.
            monkeypatch.delitem(sys.modules, Path(name).stem, raising=False)
        elif language == "python":
            exec(compile(code, page, "exec"), {})
        else:
            for _program, *words in map(shlex.split, code.splitlines()):
                (train if words[0] == "train" else quickly)(*words)
    for name, *_ in blocks:
        sys.modules.pop(Path(name or "").stem, None)


@pytest.mark.parametrize("line", IN_THE_TEXT)
def test_an_override_from_the_text_runs(line, quickly):
    assert "| unfolded" in quickly(*shlex.split(line))


def test_the_overrides_that_once_broke_take_effect(quickly):
    quickly(*shlex.split(IN_THE_TEXT[0]), "output=a")
    document = checkpoints.read("a")
    assert document["settings"]["learn"]["zeta"] == "shared"
    assert [part.snr for part in scene_of(document["config"]["scene"]).scenes] == [[0, 10]] * 14
    table = quickly("compare", *SMALL.split(), "+models.untrained.trials=1")
    (row,) = [line for line in table.splitlines() if line.startswith("| untrained")]
    assert row.split("|")[-2].strip() == "1"


def spelled(value):
    """A value in Hydra's grammar."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{spelled(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(spelled, value)) + "]"
    return quote(value) if isinstance(value, str) else json.dumps(value)


@pytest.mark.parametrize(("case", "keys"), distinct("configs"))
def test_every_key_is_accepted(case, keys):
    command, *choice = case.split()
    words = [f"{key}={spelled(value)}" for key, value in keys.items() if value != "???"]
    overrides = [*choice, *map(accepted, words)]
    if choice and key_of(choice[0]) in ("trainer", "optimizer", "scheduler", "callbacks", "logger"):
        # These are the same for any solver, and the default one's scene is slow to compose.
        overrides.append("solver=rocs")
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        cfg = compose(command, overrides)
    settings.check(command, cfg, overrides)
    if command == "benchmark" or "scene.path" in keys:
        return
    scene = scene_of(cfg.scene)
    if command == "train":
        network = from_config(settings.plain(cfg.solver), scene.sample(1).setup, mode="unfolded")
        assert network.layers == keys.get("solver.layers", network.layers)
        assert callable(make(cfg.loss))


@pytest.mark.parametrize("release", RELEASES)
def test_every_target_and_flag_is_there(release):
    assert all(callable(get_object(target)) for target in RELEASES[release]["targets"])
    now = flags()
    for command, then in RELEASES[release]["flags"].items():
        for flag, choices in then.items():
            assert flag in now[command], (command, flag)
            assert not now[command][flag] or set(choices) <= set(now[command][flag]), flag
