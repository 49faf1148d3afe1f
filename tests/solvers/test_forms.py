"""One iteration in every mode: forms, constants and budgets are chosen apart."""

import inspect
import re

import numpy as np
import pytest
import torch
from helpers import ROOT, assert_same
from problems import CASES, doubled, every, prepare

import unfold
from unfold.core.batching import updated
from unfold.evaluation.models import variant
from unfold.models import checkpoints

FORMS = [
    (name, preset)
    for name in CASES
    if name not in ("cfn-ao-indoor", "slim-fast")
    for preset in type(unfold.load(name)).presets
    if preset != "fast" or name == "slim"
]
STEPS = 6


def classical(name, preset, **options):
    """Short rounds, so that six steps update the outliers too."""
    rounds = {"inner_steps": 2} if name.startswith("ro") and preset != "off-grid" else {}
    return prepare(name, "classical", 2, preset=preset, iterations=STEPS, **rounds | options)


@pytest.mark.parametrize(("name", "preset"), FORMS)
def test_unrolling_changes_nothing_and_every_constant_learns(name, preset, monkeypatch):
    solver, batch = classical(name, preset)
    monkeypatch.setattr(type(solver), "terminate", lambda *_: None)
    expected, network = solver(**doubled(batch)), solver.unroll(STEPS)
    result = network(**doubled(batch))
    # Only a classical run can end at its cap.
    ends = {
        key: getattr(expected, key) for key in ("converged", "status") if hasattr(expected, key)
    }
    assert_same(
        updated(
            result, ends | dict.fromkeys({"decisions", "margins", "judged"} & vars(result).keys())
        ),
        expected,
        1e-9,
    )
    CASES[name][1](result, batch.double()).sum().backward()
    assert network.schedule.raw
    # The hard thresholds of this read-out are for the search to move.
    searched = ("add_level", "keep_level", "faintest") if preset == "paper-tested" else ()
    for key, raw in network.schedule.raw.items():
        if key in searched:
            continue
        assert raw.grad is not None, key
        assert raw.grad.isfinite().all(), key


@every
def test_every_learned_constant_of_a_shipped_model_gets_a_gradient(name):
    solver, batch = prepare(name, size=8)
    if name == "ros":
        batch = unfold.scenes.OneBitScene(
            sensors=32, snapshots=8, sources=[1, 3], weaker=15, phase_error=[0, 30]
        ).sample(8)
    CASES[name][1](solver(**batch.inputs), batch).sum().backward()
    assert [key for key, raw in solver.schedule.raw.items() if not raw.grad.any()] == []


@pytest.mark.parametrize("name", ["ros", "rocs", "rocs-doa", "cfn-ao"])
def test_a_softness_frozen_at_zero_gives_finite_gradients(name):
    on_grid = {"preset": "search"} if name == "ros" else {}  # off the grid there is no softness
    solver, batch = prepare(name, "untrained", softness=0, learn={"softness": "frozen"}, **on_grid)
    CASES[name][1](solver.requires_grad_()(**batch.inputs), batch).sum().backward()
    gradients = [p.grad for p in solver.parameters() if p.grad is not None]
    assert gradients
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not any(solver.schedule.learned()["softness"])


def test_zero_cannot_be_learned():
    with pytest.raises(unfold.InputError, match="cannot be learned from zero"):
        unfold.ROCS(3).unroll(4, learn={"softness": "layer"})


def test_no_solver_reads_its_mode():
    for path in (ROOT / "unfold/solvers").rglob("*.py"):
        assert not re.search(r"self\.(unfolded|mode)\b", path.read_text()), path
    for kind in (
        unfold.RoS,
        unfold.ROCS,
        unfold.ROCSDoA,
        unfold.OneBitSpice,
        unfold.ToyBar,
        unfold.CFNAO,
    ):
        assert "←" in inspect.getdoc(kind.step)


@pytest.mark.parametrize("name", ["spice", "likes", "slim", "cfn-ao"])
def test_majorisation_never_raises_the_objective(name):
    exact = {} if name == "cfn-ao" else {"tolerance": 1e-11}
    solver, batch = prepare(name, "classical", preset="printed", iterations=15, **exact)
    values = torch.stack([r.objective for r in solver(**doubled(batch), history=True).history])[1:]
    assert (values.diff(dim=0) <= 1e-7 * values[1:].abs()).all()
    assert (values[-1] < values[0]).all()


def test_the_objective_of_rocs_is_the_papers():
    solver, batch = prepare(
        "rocs", "classical", 1, literal=True, slope=0.7, epsilon=1.2, iterations=0
    )
    inputs = {name: value[0].numpy() for name, value in doubled(batch).items()}
    result = solver(**inputs)
    misfits = inputs["y"] - np.tanh(0.7 * inputs["matrix"] @ result.x.numpy())
    assert (abs(misfits) > 1.2).any()
    assert result.objective.item() == pytest.approx(np.minimum(misfits**2, 1.2**2).sum())


@every
def test_a_tuned_model_has_the_networks_form_and_a_ramp_for_each_constant(name):
    network, tuned = unfold.load(name), unfold.load(f"{name}-tuned")
    assert (tuned.form, tuned.layers) == (network.form, network.layers)
    assert all((raw.diff(n=2).abs() < 1e-5).all() for raw in tuned.schedule.raw.values())
    assert not tuned.weights()
    theirs, ours = (checkpoints.read(model)["config"] for model in (f"{name}-tuned", name))
    assert (theirs["solver"], theirs["scene"]) == (ours["solver"], ours["scene"])


@every
def test_adaptive_constants_start_at_the_fixed_ones(name):
    solver, batch = prepare(name, "untrained", layers=3)
    plain = variant(solver, "untrained", learn=dict.fromkeys(solver.schedule.adaptive, "layer"))
    assert solver.schedule.adaptive
    assert_same(solver(**doubled(batch)), plain(**doubled(batch)), 1e-6)


@pytest.mark.parametrize(
    ("name", "scaled", "field", "power"),
    [
        ("ros", ["threshold"], "magnitudes", 1),
        ("rocs", ["matrix"], "x", 0),
        ("slim-fast", ["threshold"], "image", 1),
        ("toybar", ["y"], "angles", 0),
        ("cfn-ao-indoor", ["ranges", "transmitters"], "position", 1),
    ],
)
def test_adaptive_constants_serve_any_unit(name, scaled, field, power):
    solver, batch = prepare(name)
    inputs = doubled(batch)
    with torch.no_grad():
        usual = getattr(solver(**inputs), field)
        other = getattr(solver(**inputs | {key: 1024 * inputs[key] for key in scaled}), field)
    np.testing.assert_allclose(other / 1024**power, usual, atol=1e-6)
