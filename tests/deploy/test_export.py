"""Exported files, run without the package on inputs that they have not seen."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from problems import CASES, prepare
from torch import nn

import unfold
from unfold.benchmark import counting

OTHERS = ["ros-paper", "ros-search", "rocs-paper", "rocs-doa-paper", "slim-paper", "toybar-paper"]
QUICK = ("rocs", "slim-fast")
slow = pytest.mark.slow


def real(value):
    return (torch.view_as_real(value) if value.is_complex() else value).detach().numpy()


def run(path, inputs):
    inputs = {name: real(value) for name, value in inputs.items()}
    if path.suffix == ".pt2":
        return torch.export.load(path).module()(**{n: torch.tensor(v) for n, v in inputs.items()})
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    return dict(
        zip([o.name for o in session.get_outputs()], session.run(None, inputs), strict=True)
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *(pytest.param(n, ".onnx", marks=() if n in QUICK else slow) for n in [*CASES, *OTHERS]),
        pytest.param("slim-fast", ".pt2", marks=slow),
    ],
)
def test_a_shipped_network_exports(name, suffix, tmp_path):
    scene = CASES[name.removesuffix("-paper").removesuffix("-search")][0]
    example, other = scene.sample(1, 0), scene.sample(1, 1).inputs
    solver = unfold.load(name).adapted(example.setup).cut(1)
    path = unfold.export(solver, example.inputs, tmp_path / f"a{suffix}").path
    expected, outputs = solver(**other), run(path, other)
    if name.startswith("toybar"):  # Its start takes singular vectors by iteration, as on a GPU.
        np.testing.assert_allclose(outputs["angles"], real(expected.angles), atol=0.1)
        with counting.as_on_a_device():
            expected = solver(**other)
    for field, found in outputs.items():
        wanted = real(getattr(expected, field)).astype(float)
        size = np.abs(np.nan_to_num(wanted, posinf=0)).max(initial=0)
        np.testing.assert_allclose(found, wanted, atol=3e-3 * size, err_msg=field)


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        found = self.function(x)
        return {f"out{n}": each for n, each in enumerate(found if type(found) is list else [found])}


def in_place(x):
    y = x.clone()
    y[1:, ::2] *= 2
    y[0] = x[2]
    return y


def layers():
    torch.manual_seed(0)
    convolutional = nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.GELU(), nn.MaxPool2d(2)
    dense = nn.Flatten(), nn.Linear(8, 5), nn.LayerNorm(5), nn.Softplus(), nn.Softmax(-1)
    return nn.Sequential(nn.Flatten(0), nn.Unflatten(0, (1, 1, 4, 4)), *convolutional, *dense)


SWAP = torch.eye(4).flip(0)
REAL = {
    "layers": layers(),
    "in place": in_place,
    "tails": lambda x: [(2 * x + 3).erfc().log(), torch.special.log_ndtr(9 * x)],
    "small": lambda x: [(1e-8 * x).log1p() * 1e8, (1e-8 * x).expm1() * 1e8, x.abs().lgamma()],
    "order": lambda x: [*x.sort(0, True), *x.min(1), torch.searchsorted(x[0].sort().values, x)],
    "indices": lambda x: [x[:, x.argmax(0) - 4], x[x.argmin(0), x.argmax(1)], x.roll(1, 0)],
    "whole numbers": lambda x: [(5 * x).long() // 2, (5 * x).long() % 3, (x > 0).any(0), x.var(1)],
    "one row": lambda x: [nn.functional.linear(x[0], SWAP, x[1]), x[0] @ x],
    "one number": lambda x: x[0].argmax(),
    "zero pivots": lambda x: [(SWAP * x).inverse(), torch.linalg.solve(x + 3 * SWAP, x[0])],
}
COMPLEX = {
    "arithmetic": lambda z: [(1j - z) * z.conj() / (z + 3), z.exp() ** 3, z.angle(), z.sgn()],
    "moving": lambda z: [z.scatter(1, z.real.argmax(1, True), z.flip(0)), in_place(z)],
    "one complex row": lambda z: z[0] @ z,
    "matrices": lambda z: [z.inverse(), torch.linalg.cholesky(z @ z.mH + torch.eye(4))],
    "transforms": lambda z: [
        torch.fft.fft2(z, (5, 8), norm="ortho"),
        torch.fft.irfft2(z, (4, 7)),
        torch.fft.irfft(z, dim=0),
        torch.fft.rfft(z.imag),
    ],
}


@pytest.mark.parametrize("name", [*REAL, *COMPLEX])
def test_a_users_own_module(name, tmp_path):
    dtype, generator = torch.cfloat if name in COMPLEX else torch.float, torch.Generator()
    example, other = torch.randn(2, 4, 4, dtype=dtype, generator=generator.manual_seed(0))
    module = Own((REAL | COMPLEX)[name]).eval()
    path = unfold.export(module, {"x": example}, tmp_path / "a.onnx").path
    found = run(path, {"x": other})
    for field, wanted in module(other).items():
        wanted = real(wanted.resolve_conj()).astype(float)
        np.testing.assert_allclose(found[field], wanted, 1e-4, 1e-4, err_msg=field)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: torch.linalg.eigvalsh(x.real), "no ONNX form of _linalg_eigh"),
        (lambda x: x.tanh(), "no rule for a complex tanh"),
        (lambda x: x if x.real.sum() > 0 else -x, "cannot export"),
    ],
)
def test_what_cannot_be_exported_leaves_no_file(function, expected, tmp_path):
    with pytest.raises(unfold.InputError, match=expected):
        unfold.export(Own(function), {"x": torch.eye(3) + 0j}, tmp_path / "a.onnx")
    assert not list(tmp_path.iterdir())


def test_an_output_needs_a_name_of_its_own(tmp_path):
    module = Own(None)
    module.forward = lambda x: {"x": 2 * x}
    with pytest.raises(unfold.InputError, match="both an input and an output"):
        unfold.export(module, {"x": torch.ones(3)}, tmp_path / "a.onnx")


def test_a_file_that_differs_gives_a_warning(tmp_path):
    calls = iter(range(100))
    with pytest.warns(UserWarning, match="differs from the network in out0"):
        unfold.export(Own(lambda x: x + next(calls)), {"x": torch.ones(3)}, tmp_path / "a.onnx")


def test_only_a_network_without_refinement_exports(tmp_path):
    network, batch = prepare("rocs")
    for solver, inputs, expected in [
        (unfold.ROCS(3), batch.inputs, "unroll"),
        (unfold.load("rocs", refine=True), batch.inputs, "refine=False"),
        (network, {"signs": batch.inputs["y"]}, "do not suit ROCS"),
        (network, batch.inputs | {"y": 2 * batch.inputs["y"]}, "only signs"),
    ]:
        with pytest.raises(unfold.InputError, match=expected):
            unfold.export(solver, inputs, tmp_path / "a.onnx")


def test_the_command_takes_its_shapes_from_a_capture(cli):
    np.save("a.npy", np.random.default_rng(0).normal(size=(16, 8)).view(complex))
    unfold.save(unfold.ROCSDoA(unfold.ULA(8), 1).unroll(1), "model.json")
    flags = "--like", "a.npy", "--output", "a.onnx", "--axes", "snapshots,sensors"
    assert "--quantize" in cli.error("export", "model.json", *flags)
    assert "(4, 16, 2)" in cli("export", "model.json", *flags, "--quantize")
    assert Path("a.onnx").exists()


@slow
def test_a_program_loads_without_the_package(tmp_path):
    solver, batch = prepare("rocs", size=1)
    unfold.export(solver.cut(1), batch.inputs, tmp_path / "a.pt2")
    code = "import sys, torch; sys.modules['unfold'] = None; torch.export.load('a.pt2').module()"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
