"""What must hold for all solvers, in both modes."""

import copy

import numpy as np
import pytest
import torch
from helpers import assert_same, both
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import CASES, SIZE, doubled, every, prepare

import unfold
from unfold import baselines, scenes
from unfold.core.batching import map_tensors, tensors


@every
@both
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_batch_equals_separate_calls(name, kind, seed):
    exact = {"tolerance": 1e-11} if isinstance(CASES[name][0], scenes.RadarScene) else {}
    refine = {} if name in ("rocs", "toybar") or kind == "classical" else {"refine": True}
    size = 32 if name == "ros" and not refine else SIZE
    solver, batch = prepare(name, kind, size, seed, **exact, **refine)
    with torch.no_grad():
        together = solver(**doubled(batch))
        for index in (0, size - 1):
            alone = solver(**{key: value[index] for key, value in doubled(batch).items()})
            assert_same(map_tensors(lambda value: value[index], together), alone, 1e-4)  # noqa: B023


def test_refined_toybar_in_a_batch_mostly_equals_separate_calls():
    """Magnitudes leave ties between waveforms, so rounding can tip the refinement of a few."""
    solver, batch = prepare("toybar", "trained", SIZE, refine=True)
    with torch.no_grad():
        together = solver(batch.inputs["y"].double())
        alone = torch.stack([solver(y).angles for y in batch.inputs["y"].double()])
    differs = (together.angles - alone).abs() > together.angle_std / 2
    differs |= together.angles.isnan() != alone.isnan()
    assert differs.any(1).sum() <= 2


def test_problems_stop_on_their_own():
    solver, batch = prepare("cfn-ao", "classical", 8, iterations=500)
    together = solver(**doubled(batch), history=True)
    assert together.converged.all()
    assert len(together.iterations.unique()) > 3
    assert len(together.history) == together.iterations.max()
    for index in range(8):
        alone = solver(**{key: value[index] for key, value in doubled(batch).items()})
        assert_same(map_tensors(lambda value: value[index], together), alone)  # noqa: B023


@every
def test_several_batch_axes_numpy_inputs_and_precision(name):
    solver, batch = prepare(name, size=4)
    arrays = {key: value.unflatten(0, (2, 2)).numpy() for key, value in batch.inputs.items()}
    before = copy.deepcopy(arrays)
    result = solver(**arrays)
    assert_same(map_tensors(lambda value: value.flatten(0, 1), result), solver(**batch.inputs))
    np.testing.assert_equal(arrays, before)
    for outcome, dtype in ((result, torch.float32), (solver(**doubled(batch)), torch.float64)):
        kinds = {
            v.dtype.to_real()
            for v in tensors(outcome).values()
            if v.is_floating_point() or v.is_complex()
        }
        assert kinds == {dtype}


@every
@both
@torch.no_grad()
def test_copies_and_casts_keep_results(name, kind, tmp_path):
    solver, batch = prepare(name, kind)
    expected = solver(**batch.inputs)
    restored = prepare(name, kind.replace("trained", "untrained"))[0]
    restored.load_state_dict(solver.state_dict())
    unfold.save(solver, tmp_path / "model.json")
    for same in (copy.deepcopy(solver), restored, unfold.load(tmp_path / "model.json")):
        assert_same(same(**batch.inputs), expected, 1e-6)
    precise = solver(**doubled(batch))
    for cast in (copy.deepcopy(solver).double(), copy.deepcopy(solver).to("cpu", torch.float64)):
        assert_same(cast(**doubled(batch)), precise, 2e-3)
        assert_same(cast(**batch.inputs), expected, 2e-2)


@every
@pytest.mark.slow
def test_classical_mode_stays_finite_at_ten_times_the_iterations(name):
    cap = 10 * type(unfold.load(name)).default_iterations
    solver, batch = prepare(name, "classical", 2, iterations=cap)
    result = solver(**batch.inputs)
    for field, value in tensors(result).items():
        if field in ("angles", "magnitudes"):
            assert value.isfinite().sum(1).equal(result.count)
        elif field != "alternatives":
            assert value.isfinite().all(), field


@every
def test_classical_mode_keeps_no_graph_and_no_global_randomness(name):
    solver, batch = prepare(name, "classical")
    state = torch.get_rng_state()
    result = solver(**{key: value.requires_grad_() for key, value in batch.inputs.items()})
    assert not any(value.requires_grad for value in tensors(result).values())
    assert torch.get_rng_state().equal(state)


def gradients(name, **overrides):
    solver, batch = prepare(name, "untrained", **overrides)
    learned = [p for p in solver.parameters() if p.requires_grad]
    loss = CASES[name][1](solver(**batch.inputs), batch).mean()
    return torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss, learned, materialize_grads=True)]
    )


@every
@pytest.mark.parametrize("layers", [1, 3])
def test_every_parameter_gets_a_finite_gradient(name, layers):
    values = gradients(name, layers=layers)
    assert values.isfinite().all()
    assert values.abs().max() > 0


@every
def test_checkpointing_gives_equal_gradients(name):
    torch.testing.assert_close(
        gradients(name, layers=3, checkpointing=True), gradients(name, layers=3)
    )


def test_checkpointing_stores_less():
    def stored(**options):
        solver, batch = prepare("rocs", "untrained", layers=30, **options)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            solver(**batch.inputs)
        return sum(sizes)

    assert stored(checkpointing=True) < stored() / 5


def shallow(name, kind):
    # Tracing a solve by conjugate gradients is slow, and 1bSLIM covers a second, warm one.
    depth = 1 if name in ("spice", "likes", "iaa") else 2
    return prepare(name, kind, 2, **{"layers" if kind == "untrained" else "iterations": depth})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ros", "rocs", "rocs-doa", "slim-fast", "toybar", "cfn-ao"])
def test_a_compiled_solver_gives_the_same_result(name):
    torch.compiler.reset()
    solver, batch = shallow(name, "untrained")
    inputs = doubled(batch)
    with torch.no_grad():
        assert_same(torch.compile(solver, backend="eager")(**inputs), solver(**inputs), 1e-5)


def test_a_baseline_has_no_unfolded_mode():
    with pytest.raises(unfold.InputError, match="nothing to learn"):
        baselines.LpLocalisation(mode="unfolded")
