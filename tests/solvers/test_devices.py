"""What can be known of a GPU without one."""

import sys
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import assert_same, both
from hypothesis import given
from hypothesis import strategies as st
from problems import ARRAY, CASES, FRAME, doubled, every, prepare
from torch.utils._python_dispatch import TorchDispatchMode

import unfold
from unfold import baselines, scenes
from unfold.benchmark import counting
from unfold.benchmark.agreement import PROBLEMS, RECORDERS, agreement
from unfold.core.batching import map_tensors, tensors
from unfold.core.solver import Solver
from unfold.evaluation import bound_scores
from unfold.evaluation.trials import run
from unfold.numerics import devices, tracing
from unfold.refine.sparse.problem import SparseProblem
from unfold.solvers.spice.imaging import VARIANTS


def elsewhere(call):
    """Run on real values while new tensors go to ``meta``, and a GPU's branches are taken.

    A tensor made without a device then meets the data on another one, as it would on a GPU.
    """
    tracing._convert.cache_clear()
    with torch.device("meta"), counting.as_on_a_device():
        return call()


def whole_pass(name, kind):
    solver, batch = prepare(name, kind, 2, **{} if name == "rocs" else {"refine": True})
    batch = batch.double()

    def call():
        solver.refine, refine = False, solver.refine
        if kind == "trained":
            CASES[name][1](run(solver, batch), batch).sum().backward()
        solver.refine = refine
        return run(solver, batch)

    return call


@every
@both
def test_solvers_losses_and_refinements_make_no_tensor_without_a_device(name, kind):
    call = whole_pass(name, kind)
    result = elsewhere(call)
    assert {value.device.type for value in tensors(result).values()} == {"cpu"}
    assert_same(result, call(), 1e-4)


@every
def test_no_operation_that_cuda_refuses_in_deterministic_mode(name):
    """torch documents these two as errors there: a float cumsum, and a median with its index."""

    class Refusing(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert not ("median" in op.__name__ and "dim" in op.__name__)
            assert not ("cumsum" in op.__name__ and args[0].is_floating_point())
            return op(*args, **(kwargs or {}))

    solver, batch = prepare(name, "trained", 1, refine=True)
    batch = batch.double()
    usual = run(solver, batch)
    with pytest.MonkeyPatch.context() as patch, counting.as_on_a_device(), Refusing():
        patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        result = run(solver, batch)
    assert result.converged.equal(usual.converged)


@given(st.integers(1, 70))
def test_the_deterministic_running_sum_is_cumsum(length):
    values = torch.arange(2.0 * length).view(2, -1).sin()
    with pytest.MonkeyPatch.context() as patch, counting.as_on_a_device():
        patch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        torch.testing.assert_close(devices.running_sum(values), values.cumsum(1))


@every
def test_a_network_reads_nothing_back_while_a_cuda_graph_is_recorded(name, monkeypatch):
    """Nor does it copy a table to the device, once it has run in the usual way."""
    solver, batch = prepare(name)
    call = partial(run, solver.cut(2) if name in VARIANTS else solver, batch)
    with torch.no_grad(), counting.as_on_a_device():
        call()
    built = tracing._convert.cache_info().misses
    monkeypatch.setattr(devices, "is_capturing", lambda: True)
    assert counting.count(call).read_backs == 0
    assert tracing._convert.cache_info().misses == built


TOLD = replace(ARRAY, threshold="zero", tell_count=True)
SPARSE, RANGES = CASES["rocs"][0], CASES["cfn-ao"][0]
MAGNITUDES = CASES["toybar"][0]
# Each rival's scene, and what it must be told beside the scene's setup.
RIVALS = {
    baselines.Beamformer: (TOLD, {}),
    baselines.MUSIC: (TOLD, {}),
    baselines.ComplexBIHT: (TOLD, {}),
    baselines.L21Likelihood: (TOLD, {}),
    baselines.OGIR: (TOLD, {}),
    baselines.BIHT: (SPARSE, {}),
    baselines.AOP: (SPARSE, {"flips": 0.1}),
    baselines.GAMP: (SPARSE, {"flips": 0.1}),
    baselines.GPSP: (SPARSE, {"flips": 0.1}),
    baselines.GreedyLogistic: (SPARSE, {}),
    baselines.MCP: (SPARSE, {}),
    baselines.WPDASC: (SPARSE, {}),
    baselines.Periodogram: (FRAME, {}),
    baselines.OneBitPeriodogram: (FRAME, {}),
    unfold.WeightedSpice: (FRAME, {}),
    baselines.GESPAR: (MAGNITUDES, {"sources": 2}),
    baselines.SeparateSubarrays: (MAGNITUDES, {"sources": 2, "starts": 2}),
    baselines.LpLocalisation: (RANGES, {"p": 1.5}),
    baselines.CauchyLocalisation: (RANGES, {}),
    baselines.BalancedLocalisation: (RANGES, {}),
}


SOLVERS = [name for name in baselines.__all__ if issubclass(getattr(baselines, name), Solver)]


@pytest.mark.parametrize("name", [*SOLVERS, "WeightedSpice"])
def test_baselines_make_no_tensor_without_a_device(name):
    kind = getattr(baselines, name, None) or getattr(unfold, name)
    scene, told = RIVALS[kind]
    batch = scene.sample(2, 0).double()
    setup = {} if kind in (baselines.MCP, baselines.WPDASC) else batch.setup
    call = partial(run, kind(**setup | told, iterations=12), batch)
    assert_same(elsewhere(call), call(), 1e-4)


@pytest.mark.parametrize(
    ("bound", "name"),
    [
        ("one_bit_doa", "ros"),
        ("doa", "ros"),
        ("magnitude_doa", "toybar"),
        ("localisation", "cfn-ao"),
    ],
)
def test_bounds_make_no_tensor_without_a_device(bound, name):
    call = partial(
        getattr(bound_scores, bound), (ARRAY if name == "ros" else CASES[name][0]).sample(2, 0)
    )
    for ours, usual in zip(elsewhere(call).values(), call().values(), strict=True):
        torch.testing.assert_close(ours.values, usual.values, equal_nan=True)


@pytest.mark.parametrize(
    ("file", "factory", "name", "kind"),
    [
        ("loop.py", "arange", "cfn-ao", "classical"),
        ("evidence.py", "eye", "ros", "trained"),
        ("judging.py", "arange", "cfn-ao-indoor", "trained"),
        ("radars.py", "arange", "slim", "trained"),
        ("losses.py", "linspace", "toybar", "trained"),
    ],
)
def test_a_planted_bug_is_caught(file, factory, name, kind, monkeypatch):
    call, make, hits = whole_pass(name, kind), getattr(torch, factory), []
    expected = call()

    def forgetful(*arguments, **options):
        if sys._getframe(1).f_code.co_filename.endswith(file):
            hits.append(options.update(device="meta"))
        return make(*arguments, **options)

    monkeypatch.setattr(torch, factory, forgetful)
    with pytest.raises((RuntimeError, NotImplementedError, AssertionError, TypeError)):
        assert_same(elsewhere(call), expected, 1e-4)
    assert hits


def read_backs(name, kind, monkeypatch, **options):
    """After the input check."""
    solver, batch = prepare(name, kind, **options)
    whole = counting.count(partial(run, solver, batch)).read_backs
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "solve", lambda *_: None)
        return whole - counting.count(partial(run, solver, batch)).read_backs


@pytest.mark.parametrize(
    "name", ["rocs", "rocs-doa", "slim-fast", "toybar", "cfn-ao", "cfn-ao-indoor"]
)
def test_networks_of_fixed_cost_read_nothing_back(name, monkeypatch):
    assert read_backs(name, "trained", monkeypatch) == 0


@pytest.mark.parametrize("name", ["ros", "rocs", "rocs-doa", "toybar", "cfn-ao"])
def test_classical_solvers_read_back_once_in_ten_steps(name, monkeypatch):
    short, long = (read_backs(name, "classical", monkeypatch, iterations=n) for n in (10, 60))
    assert long - short <= 5 * (1 + (name == "cfn-ao"))  # its second start is a second run


LARGER = {
    "ros": scenes.OneBitScene(),
    "rocs": scenes.SparseScene(shared_matrix=True),
    "rocs-doa": replace(TOLD, sensors=40, snapshots=64, sources=3),
    "toybar": scenes.MagnitudeScene(),
    "slim": scenes.RadarScene(samples=32, chirps=16, oversample=3),
    "slim-fast": scenes.RadarScene(samples=32, chirps=16, oversample=3),
    "iaa": scenes.RadarScene(samples=16, chirps=8, oversample=2, targets=2),
    "spice": scenes.RadarScene(waveform="pmcw", samples=15, chirps=16, oversample=3),
    "cfn-ao": scenes.BistaticScene(),
    "cfn-ao-indoor": scenes.AnchorScene(),
}


@pytest.mark.parametrize("name", LARGER)
@pytest.mark.slow
def test_the_memory_estimate_covers_the_measured_peak(name, monkeypatch):
    solver, estimates = unfold.load(name), []
    footprint = type(solver).footprint
    monkeypatch.setattr(
        type(solver), "footprint", lambda *a: estimates.append(footprint(*a)) or estimates[-1]
    )
    one, three = (
        counting.count(partial(run, solver, LARGER[name].sample(n, 0))).peak_bytes for n in (2, 4)
    )
    assert 1 <= estimates[0] / ((three - one) / 2) < 6


def test_a_batch_is_cut_to_the_free_memory(monkeypatch):
    solver, batch = prepare("slim-fast", size=9)
    expected, sizes, attempt = solver(**doubled(batch)), [], Solver.attempt
    monkeypatch.setattr(
        Solver, "attempt", lambda s, p, n, h: sizes.append(n) or attempt(s, p, n, h)
    )
    monkeypatch.setattr(type(solver), "footprint", lambda *_: 10**8)
    monkeypatch.setattr(devices, "free_memory", lambda device: 8e8)
    with counting.as_on_a_device():
        assert_same(solver(**doubled(batch)), expected)
    assert sizes == [4, 4, 1]


@pytest.mark.slow
def test_the_check_passes_a_sound_device_and_fails_a_faulty_one(cli, monkeypatch):
    monkeypatch.setattr("unfold.cli.check.agreement", partial(agreement, names=["rocs"]))
    assert cli("check", "--device", "cpu").count("ok") == 2
    calls, correlate = [], SparseProblem.correlate
    monkeypatch.setattr(unfold.ROCS, "to", lambda solver, device: calls.append(device) or solver)
    monkeypatch.setattr(
        SparseProblem, "correlate", lambda *a: correlate(*a).roll(len(calls) % 2, 1)
    )
    with pytest.raises(SystemExit, match="1"):
        cli("check", "--device", "cpu")
    assert "MPS" in cli.error("check", "--device", "mps")


def test_the_check_replays_a_graph_on_new_data(cli, monkeypatch):
    def stale(call, device):
        result = call()
        return lambda: result

    def refusing(call, device):
        raise RuntimeError("not permitted")

    monkeypatch.setattr("unfold.cli.check.agreement", partial(agreement, names=["cfn-ao"]))
    monkeypatch.setitem(PROBLEMS, "cfn-ao", (*PROBLEMS["cfn-ao"][:2], 8))
    monkeypatch.setitem(RECORDERS, "cpu", lambda call, device: call)
    assert cli("check", "--device", "cpu").count("| ok") == 5  # Three rows, and two graphs.
    monkeypatch.setitem(RECORDERS, "cpu", refusing)
    assert "no: not permitted" in cli("check", "--device", "cpu")
    monkeypatch.setitem(RECORDERS, "cpu", stale)
    with pytest.raises(SystemExit, match="1"):
        cli("check", "--device", "cpu")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every
@both
def test_cuda_agrees_with_the_cpu(name, kind):
    solver, batch = prepare(name, kind, **{} if name == "rocs" else {"refine": True})
    expected = solver(**doubled(batch))
    assert_same(map_tensors(torch.Tensor.cpu, solver.cuda()(**doubled(batch))), expected, 1e-2)
