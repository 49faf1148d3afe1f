"""A user's subclasses, modules and deeper networks are saved as what they are."""

import json
import warnings

import pytest
import torch
from helpers import assert_same
from torch import nn

import unfold
from unfold import scenes
from unfold.core import registry
from unfold.evaluation.metrics import sparse_metrics
from unfold.evaluation.models import variant
from unfold.evaluation.trials import run
from unfold.models import checkpoints
from unfold.training.losses import sparse_loss

SCENE = scenes.SparseScene(60, 30, sparsity=3, shared_matrix=True)
BATCH = SCENE.sample(4, 0)


@pytest.fixture(autouse=True)
def alone(monkeypatch, tmp_path):
    """Classes that a test defines are forgotten after it."""
    assert unfold.ROCS, "importing it registers it"
    before = dict(registry.SOLVERS)
    monkeypatch.chdir(tmp_path)
    yield
    for key, kind in list(registry.SOLVERS.items()):
        if key not in before and not registry.is_built_in(kind):
            del registry.SOLVERS[key]


def reloaded(solver, **overrides):
    unfold.save(solver, "a.json")
    return unfold.load("a.json", **overrides)


def wide(default):
    class Wide(unfold.ROCS):
        def __init__(self, *args, width=default, shape=(2, default), act=torch.tanh, **kwargs):
            super().__init__(*args, **kwargs)
            self.width, self.shape = width, shape

        def forward(self, *args, **kwargs):
            return super().forward(*args, **kwargs)

    return Wide


def test_positional_and_default_arguments_are_saved():
    solver = wide(8)(3, mode="unfolded", layers=2)
    unfold.save(solver, "a.json")
    edited = wide(16)
    loaded = unfold.load("a.json")
    assert (type(loaded), loaded.sparsity, loaded.width, loaded.shape) == (edited, 3, 8, (2, 8))
    assert_same(run(loaded, BATCH), solver(**BATCH.inputs), 0)
    assert unfold.load("a.json", sparsity=4, width=2).sparsity == 4


def test_the_defaults_of_a_base_class_are_saved_unless_the_subclass_sets_them():
    class Passing(wide(8)):
        def __init__(self, scale, /, *args, **kwargs):
            super().__init__(*args, shape=(scale,), **kwargs)

    loaded = reloaded(Passing(7, 3))
    assert loaded.settings == {"scale": 7, "sparsity": 3, "width": 8}
    assert loaded.shape == (7,)


def test_arguments_without_a_name_are_saved():
    class Sizes(unfold.Solver):
        def __init__(self, *sizes, table=None, **options):
            super().__init__(**options)
            self.sizes, self.table = sizes, table

    loaded = reloaded(Sizes(4, 5, table={1: (2, 3j)}))
    assert (loaded.sizes, loaded.table) == ((4, 5), {1: (2, 3j)})


def test_an_argument_that_cannot_be_saved_fails_before_training(tmp_path):
    solver = wide(8)(3, act=lambda x: x, mode="unfolded")
    with pytest.raises(unfold.InputError, match="cannot save act"):
        unfold.train(solver, SCENE, loss=pytest.fail, metrics=pytest.fail)
    assert not list(tmp_path.iterdir())


def test_a_class_of_the_same_name_takes_over_only_its_own_files():
    built_in = unfold.ROCS
    unfold.save(built_in(3), "ours.json")

    class ROCS(unfold.ROCS):
        pass

    with warnings.catch_warnings(action="error"):
        assert type(unfold.load("rocs")) is type(unfold.load("ours.json")) is built_in
        assert type(reloaded(ROCS(3))) is ROCS
    old = checkpoints.describe(ROCS(3)) | {"version": 2}
    del old["module"]
    with pytest.warns(UserWarning, match="does not say which ROCS"):
        assert type(checkpoints.build(old)) is ROCS
    del registry.SOLVERS[__name__, "ROCS"]
    with pytest.raises(unfold.InputError, match="import its class first"):
        unfold.load("a.json")


class Smoothing(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.share = 0.1
        self.net = nn.Sequential(
            nn.Conv1d(1, channels, 3, padding="same"),
            nn.BatchNorm1d(channels),
            nn.GELU(),
            nn.Conv1d(channels, 1, 1, bias=False),
        )
        self.register_buffer("offset", torch.randn(()), persistent=False)

    def forward(self, values, level):
        return values + self.share * (self.net(values[:, None])[:, 0] + self.offset)


def test_a_module_is_trained_saved_and_resumed_with_its_solver(no_report):
    start = unfold.ROCS(3, mode="unfolded", layers=2, thresholding=Smoothing(2))
    options = {"loss": sparse_loss, "metrics": sparse_metrics, "epochs": 2, "steps": 2}
    options |= {"validation": 4, "classical": {"iterations": 2}, "scheduler": None}
    whole = unfold.train(start, SCENE, **options, tuned="fit", search=False, tuning={"steps": 1})
    assert_same(unfold.load(whole.folder)(**BATCH.inputs), whole.model(**BATCH.inputs), 0)
    assert whole.tuned.thresholding is variant(whole.model, "classical").thresholding is None
    unfold.train(start, SCENE, **options, output="b", trainer={"max_steps": 1})
    unfold.train(start, SCENE, **options, resume="b")
    ends = [unfold.load(path) for path in (whole.folder / "last.json", "b/last.json")]
    assert_same(ends[0](**BATCH.inputs), ends[1](**BATCH.inputs), 0)
    assert not ends[0].thresholding.net[0].weight.equal(start.thresholding.net[0].weight)
    other = Smoothing(5)
    assert unfold.load("b", thresholding=other).thresholding is other
    assert unfold.load("b", mode="classical").thresholding is None


def test_a_model_file_builds_only_modules_that_are_defined():
    solver = unfold.ROCS(3, thresholding=Smoothing(2))
    text = json.dumps(checkpoints.describe(solver)).replace('"Smoothing"', '"Popen"')
    with pytest.raises(unfold.InputError, match="needs Popen from"):
        checkpoints.build(json.loads(text))


@pytest.mark.parametrize("name", ["rocs", "ros", "cfn-ao", "toybar", "slim", "rocs-doa"])
def test_a_deeper_network_repeats_its_last_layer(name):
    trained = unfold.load(f"{name}@c6f435a")
    deeper = reloaded(reloaded(trained, layers=trained.layers + 1), iterations=2 * trained.layers)
    assert reloaded(deeper).budget == 2 * trained.layers
    statistics = torch.linspace(-1, 1, len(trained.statistic_names))[None]
    for index in (0, trained.layers - 1, 2 * trained.layers - 1):
        ours = reloaded(deeper).schedule(index, statistics, reloaded(deeper).trained_layers)
        theirs = trained.schedule(min(index, trained.layers - 1), statistics, trained.layers)
        for constant in trained.constants:
            if trained.schedule.steps[constant] == trained.layers:
                expected = pytest.approx(float(getattr(theirs, constant)), rel=1e-5)
                assert float(getattr(ours, constant)) == expected, (constant, index)


def test_a_deeper_network_runs_its_steps_after_the_trained_ones():
    trained = unfold.load("rocs", sparsity=3)
    for deeper in (reloaded(trained, layers=24), variant(trained, "trained", layers=24)):
        result = deeper(**BATCH.inputs, history=True)
        assert result.iterations.tolist() == [24] * 4
        torch.testing.assert_close(result.history[11].x, trained(**BATCH.inputs).x)
    with pytest.warns(UserWarning, match="runs all its 12 layers"):
        unfold.load("rocs", iterations=3)


def test_arrays_on_a_plane_are_saved():
    circle = unfold.UCA(5, 0.4, gains=[1, 1j, 1, 1, 2])
    for array in (circle, unfold.PlanarArray(circle.positions)):
        assert reloaded(unfold.RoS(array)).array == array


def test_an_argument_that_was_changed_afterwards_is_saved(tmp_path):
    solver = unfold.ROCS(3)
    solver.sparsity, solver.refine = 5, True
    unfold.save(solver, tmp_path / "model.json")
    again = unfold.load(tmp_path / "model.json")
    assert (again.sparsity, again.refine) == (5, True)


def test_a_threshold_module_must_take_a_level():
    with pytest.raises(unfold.InputError, match=r"must take \(values, level\)"):
        unfold.ROCS(3, thresholding=torch.nn.Softshrink())
