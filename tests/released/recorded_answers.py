"""What release 6f3f318's models and defaults gave. To record, run this file with it on the path."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import recorded_commands as commands
import recorded_models
import torch

import unfold
from unfold import scenes
from unfold.evaluation.image_metrics import image_metrics
from unfold.evaluation.metrics import doa_metrics, position_metrics, sparse_metrics

RELEASE = "6f3f318"
FILE = Path(__file__).resolve().parent / RELEASE / "answers.npz"
# How many problems pin an answer, and how many show how right it is.
PINNED, JUDGED = 2, 48
# The most numbers that are kept of one field.
KEPT = 100

WEIGHTED = ("spice", "likes", "slim", "iaa", "slim-fast")
REFINED = ("ros", "rocs", "rocs-doa", "slim", "slim-fast", "toybar", "cfn-ao", "cfn-ao-indoor")
OTHERS = ("spice", "likes", "iaa", "ros-search")
PAPERS = [f"{name}-paper" for name in ("ros", "rocs", "rocs-doa", "slim", "toybar", "cfn-ao")]
MODELS = [name + twin for name in (*REFINED, *OTHERS, *PAPERS) for twin in ("", "-tuned")]


class Signs(scenes.Scene):
    """``SparseScene`` draws its matrix with torch, whose last bit depends on the CPU."""

    def draw(self, size, rng):
        matrix, x = rng.standard_normal((150, 60)), rng.standard_normal((size, 60))
        x = rng.permuted(x * (np.arange(60) < 3), axis=1)
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        y = np.sign(x @ matrix.T) * np.where(rng.random((size, 150)) < 0.1, -1, 1)
        y, matrix, x = map(torch.from_numpy, (y, matrix, x))
        return scenes.Batch({"y": y, "matrix": matrix}, {"x": x}, {"sparsity": 3})


SCENE_OF = recorded_models.SCENE_OF | {"rocs": Signs()}


@dataclass
class Case:
    """A way to get answers. ``solve`` takes a batch, a model's name or None, and the options."""

    model: str
    scene: scenes.Scene
    solve: Callable
    options: dict = field(default_factory=dict)

    def answer(self, model=None):
        """Each field of the result on a few problems."""
        # Rounding decides when conjugate gradients stop. The cases of `image` pin their default.
        is_iterative = self.solve is loaded and self.model.startswith(WEIGHTED)
        exactly = {"tolerance": 1e-11} if is_iterative and "fast" not in self.model else {}
        fields = vars(self._solved(PINNED, 0, model, **exactly)[0])
        return thinned({name: v.numpy() for name, v in fields.items() if torch.is_tensor(v)})

    def errors(self, model=None):
        """The distance from the truth on each of many problems, with every miss charged for."""
        result, batch = self._solved(JUDGED, 1, model)
        if "position" in batch.truth:
            scores = position_metrics(result, batch, capped=True)
        elif "radar" in batch.setup:
            is_refined = result.range_std is not None
            scores = image_metrics(
                result if is_refined else replace(result, range_bins=None), batch
            )
        else:
            scores = (sparse_metrics if "x" in batch.truth else doa_metrics)(result, batch)
        return next(iter(scores.values())).values.double().numpy()

    def _solved(self, problems, seed, model, **options):
        batch = self.scene.sample(problems, seed)
        if self.solve is loaded:
            model = model or self.model
        return self.solve(batch, model, **self.options, **options), batch


def thinned(fields):
    """Of a large field, some evenly spaced entries and the sum of all their sizes."""
    found = {}
    for name, values in fields.items():
        found[name] = np.ravel(values)[:: 1 + np.size(values) // KEPT]
        if np.size(values) >= KEPT:
            found[f"{name} summed"] = np.nansum(np.abs(values)).reshape(1)
    return found


def loaded(batch, model, **options):
    """A model as ``unfold.load`` gives it, in double precision."""
    setup = dict(batch.setup)
    if not model.startswith("rocs-doa"):
        setup.pop("sources", None)
    wide = {k: v.to(torch.promote_types(v.dtype, torch.float64)) for k, v in batch.inputs.items()}
    return unfold.load(model, **setup, **options)(**wide)


def doa(batch, model, **options):
    options |= {"axes": "frames,sensors,snapshots", "threshold": batch.inputs.get("threshold")}
    return unfold.doa(batch.inputs["y"], array=batch.setup["array"], model=model, **options).result


def recover(batch, model, **options):
    return unfold.recover(*batch.inputs.values(), **batch.setup, model=model, **options).result


def image(batch, model, **options):
    options |= {"axes": "frames,chirps,samples", "threshold": batch.inputs["threshold"]}
    return unfold.image(batch.inputs["y"], **batch.setup, model=model, **options).result


def locate(batch, model, **options):
    ranges, *stations = (value.double() for value in batch.inputs.values())
    names = ["anchors"] if len(stations) == 1 else ["transmitters", "receivers"]
    options |= dict(zip(names, stations, strict=True))
    return unfold.locate(ranges, model=model, **options).result


def scene_of(model):
    return SCENE_OF[model.removesuffix("-tuned").removesuffix("-paper").removesuffix("-search")]


CIRCLE = scenes.PlanarScene(angles=(-150, 40), elevations=(25, 50), snapshots=32, snr=10)
COMMANDS = {
    "doa": Case("ros", SCENE_OF["ros"], doa),
    "doa on a circle": Case("ros", CIRCLE, doa),
    "doa of two sources": Case("rocs-doa", SCENE_OF["rocs-doa"], doa, {"sources": 2}),
    "doa of magnitudes": Case("toybar", SCENE_OF["toybar"], doa),
    "recover": Case("rocs", SCENE_OF["rocs"], recover),
    "image": Case("slim", SCENE_OF["likes"], image),
    "locate": Case("cfn-ao-indoor", SCENE_OF["cfn-ao-indoor"], locate),
    "locate, bistatic": Case("cfn-ao", SCENE_OF["cfn-ao"], locate),
}
CASES = {
    **{f"load {name}": Case(name, scene_of(name), loaded) for name in MODELS},
    **{f"load {n}, refined": Case(n, scene_of(n), loaded, {"refine": True}) for n in REFINED},
    **{f"{name}, refined": case for name, case in COMMANDS.items()},
    **{
        name: Case(case.model, case.scene, case.solve, case.options | {"refine": False})
        for name, case in COMMANDS.items()
    },
}
# The command lines of `recorded_commands`, each with the model that it ran.
LINES = {
    "doa bits.npz --frame 0": "ros",
    "doa analog.npy --quantize --snapshots 32 --seed 3 --spacing 1": "ros",
    "doa analog.npy --quantize --sources 2 --sector -60,60": "rocs-doa",
    "doa rig.npz --frame 1 --calibration rig.json": "ros",
    "recover signs.npz --drop 5": "rocs",
    "image cube.npy --quantize --axes channels,chirps,samples --targets 3": "slim",
    "locate log.csv": "cfn-ao-indoor",
    commands.CALIBRATE: None,
}


def printed(line):
    """Each field that a command prints with ``--json``, with nested ones under their path."""
    found = {}

    def gather(value, path):
        if isinstance(value, dict):
            for key, item in value.items():
                gather(item, f"{path} {key}".strip())
        elif isinstance(value, list):
            for item in value:
                gather(item, path)
        else:
            found.setdefault(path, []).append(np.nan if value is None else value)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands.write_inputs()
        shutil.copy(commands.FOLDER / "rig.json", folder)
        gather(json.loads(commands.printed(f"{line} --json")), "")
    return thinned(found)


if __name__ == "__main__":
    answers = {name: case.answer() for name, case in CASES.items()}
    answers |= {line: printed(line) for line in LINES}
    record = {f"{name}/{f}": v for name, fields in answers.items() for f, v in fields.items()}
    record |= {f"errors/{name}": case.errors() for name, case in CASES.items()}
    np.savez_compressed(FILE, **record)
