"""A user's own captures as a scene, to fine-tune and validate on."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold.core import checks
from unfold.errors import InputError
from unfold.io import axes, geometry, range_captures
from unfold.io.bits import as_signs
from unfold.io.capture import Capture
from unfold.io.description import Description, whole_number
from unfold.io.fixes import Fix, stacked
from unfold.io.formats import open_file
from unfold.io.frames import Framed
from unfold.io.opening import capture_of
from unfold.options import (
    ImageOptions,
    LogOptions,
)
from unfold.physics.arrays import DualULA
from unfold.scenes.base import TRAINING, Batch, Scene, Seed
from unfold.scenes.holding_out import hold_out
from unfold.solvers.cfn_ao.solver import CFNAO

# The axes that one capture has of each variable.
INPUTS = {"y": 2, "threshold": 2, "matrix": 2, "ranges": 2, "transmitters": 2, "receivers": 2}
INPUTS |= {"height": 0}
LABELS = {"angles": 1, "magnitudes": 1, "x": 1, "position": 1, "noise_std": 0}
LABELS |= {"range_bins": 1, "doppler_bins": 1, "amplitudes": 1}
NEEDED = {"angles": ["y"], "x": ["y", "matrix"], "position": ["ranges", "transmitters"]}
NEEDED |= {"range_bins": ["y", "doppler_bins", "amplitudes"]}
# A log does not give its noise. The loss takes it as this share of the median range.
RELATIVE_NOISE = 0.02
# What a scene states beside its file.
NOTHING = Description()


class LabelledCaptures(Scene):
    """Captures along the first axis of the arrays in one .npz or .mat file.

    Args:
        path: Holds a solver's inputs and any labels under their usual names; see docs/training.md.
        held_out: The share at the end of the file that training never draws.
        setup: The ``array`` or ``radar``, where the usual one for this shape is wrong.
    """

    def __init__(
        self, path: str, held_out: float = 0.2, setup: dict[str, Any] | None = None
    ) -> None:
        if Path(path).suffix.lower() not in (".npz", ".mat"):
            raise InputError(f"`path=` must be a .npz or .mat file of named arrays; got {path}")
        contents, setup = open_file(path), dict(setup or {})
        arrays = {name: variable.whole() for name, variable in contents.variables.items()}
        if "anchors" in arrays:
            arrays.setdefault("transmitters", arrays["anchors"])
        label = next((name for name in NEEDED if name in arrays), None)
        self.labelled, label = label is not None, label or _kind(arrays, setup)
        needed = set(NEEDED[label]) - (set() if self.labelled else LABELS.keys())
        if not needed <= arrays.keys():
            wanted = "; or ".join(", ".join([*inputs, name]) for name, inputs in NEEDED.items())
            raise InputError(f"{path} needs {wanted}. It has {contents.listing()}")
        self.size = len(arrays[label if self.labelled else NEEDED[label][0]])
        self.split = self.size - round(self.size * checks.positive("held_out", held_out))
        if (self.labelled and arrays[label].ndim != 2) or not 0 < self.split < self.size:
            raise InputError(
                f"{label} in {path} needs a row for each capture, and enough to hold out some"
            )
        dimensions = INPUTS | LABELS
        if label == "position":
            dimensions["ranges"] = 2 if "receivers" in arrays else 1
        elif label == "x":
            dimensions["y"] = 1
            setup = _sparsity(capture_of(contents), arrays) | setup
        else:
            capture = capture_of(contents, [Path(path)])
            read = _snapshots if label == "angles" else _chirps
            inputs, usual = read(capture, setup)
            arrays, setup = arrays | inputs, usual | setup
        if "y" in arrays and (signs := as_signs(arrays["y"])) is not None:
            arrays["y"] = signs
        if "noise_std" in arrays:
            arrays["noise_std"] = np.resize(arrays["noise_std"], self.size)
        tensors = {n: checks.as_tensor(n, arrays[n]) for n in dimensions if n in arrays}
        self.each = {name for name, value in tensors.items() if value.ndim > dimensions[name]}
        for name in self.each | {NEEDED[label][0]}:
            if name not in self.each or len(tensors[name]) != self.size:
                raise InputError(
                    f"{name} in {path} must have its {self.size} captures on the first axis"
                )
        self.tensors, self.setup = tensors, setup

    def sample(self, size: int, seed: Seed = 0) -> Batch:
        """Training draws at random from its share; other batches go through the rest in order."""
        stream, *_, position = np.broadcast_to(seed, 2) if np.ndim(seed) == 0 else np.array(seed)
        if stream == TRAINING:
            return super().sample(size, seed)
        return self.part(position * size, size, seed)

    def part(self, first: int, size: int, seed: Seed) -> Batch:
        """Held-out captures in order; from the training share if ``seed`` is a training one."""
        if np.ndim(seed) and np.array(seed)[0] == TRAINING:
            return super().sample(size, seed)
        rows = self.split + (first + np.arange(size)) % (self.size - self.split)
        return self._batch(rows, np.random.default_rng(first))

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Captures from the training share."""
        return self._batch(rng.integers(self.split, size=size), rng)

    def _batch(self, rows: np.ndarray, rng: np.random.Generator) -> Batch:
        index = torch.from_numpy(rows)
        values = {n: v[index] if n in self.each else v for n, v in self.tensors.items()}
        inputs = {name: value for name, value in values.items() if name in INPUTS}
        batch = Batch(inputs, {n: v for n, v in values.items() if n in LABELS}, self.setup)
        return batch if self.labelled else hold_out(batch, rng)


class RangeLog(LabelledCaptures):
    """The tables that :func:`unfold.locate` reads, with or without truth, to learn a site from.

    Args:
        path: One table, or a list of them.
        held_out: The share at the end of the log that training never draws.
        height, min_anchors: As in that function.
        **layout: Its other keywords, such as ``columns``, ``anchors`` and ``window``.
    """

    def __init__(
        self,
        path: str | Sequence[str],
        held_out: float = 0.2,
        height: float | None = None,
        min_anchors: int = 1,
        **layout: Any,
    ) -> None:
        paths = [Path(each) for each in np.atleast_1d(path)]
        capture = range_captures.from_tables(paths, LogOptions(**layout))
        self._paths = [path.absolute() for path in capture.paths]
        for message in capture.notes:
            warnings.warn(message, stacklevel=2)
        every = capture.fixes or []
        found = [fix for fix in every if fix.stations >= min_anchors]
        self.labelled = any(f.truth is not None and np.isfinite(f.truth).all() for f in found)
        found = [f for f in found if not self.labelled or np.isfinite(np.array(f.truth)).all()]
        self.size = len(found)
        self.split = self.size - round(self.size * checks.positive("held_out", held_out))
        if not 0 < self.split < self.size:
            raise InputError(f"{paths[0]} has {self.size} fixes, too few to hold out some")
        arrays = stacked(found)
        coordinates = arrays["transmitters"].shape[2]
        if height is not None:
            arrays["height"] = np.full(self.size, float(height))
            if capture.origin:
                arrays["height"] = capture.origin.up(self._rough_places(found, arrays), height)
        if self.labelled:
            truth = np.array([fix.truth for fix in found])
            arrays["position"] = (
                truth[:, :coordinates] if height is None else np.c_[truth[:, :2], arrays["height"]]
            )
            if arrays["position"].shape[1] != coordinates:
                raise InputError("the stations have a z and the truth has none; give `height=`")
            arrays["noise_std"] = np.full(
                self.size, RELATIVE_NOISE * np.nanmedian(arrays["ranges"])
            )
        self.tensors = {name: torch.from_numpy(values) for name, values in arrays.items()}
        groups = [group for fix in every for group in (fix.transmitters, fix.receivers)]
        stations = np.vstack([group for group in groups if group is not None])
        self.each, self.setup = set(arrays), {"anchors": np.unique(stations, axis=0).tolist()}

    def files_read(self) -> list[Path]:
        """The tables, and any list of anchors."""
        return self._paths

    def _rough_places(self, found: Sequence[Fix], arrays: dict[str, np.ndarray]) -> np.ndarray:
        """Where each target is, well enough to tell how far the Earth has curved away there."""
        if self.labelled:
            return np.array([fix.truth for fix in found])
        return CFNAO()(**arrays).position.nan_to_num().numpy()

    def calibrate(self, solver: CFNAO) -> None:
        """Fit the solver's site to the training share, if it has a site and the log a truth."""
        if self.labelled and solver.site is not None:
            names = self.tensors.keys() & {"position", "ranges", "transmitters", "receivers"}
            solver.fit_site(**{name: self.tensors[name][: self.split] for name in names})


def _kind(arrays: dict[str, np.ndarray], setup: dict[str, Any]) -> str:
    """The label that captures without one would have."""
    if "ranges" in arrays or "matrix" in arrays:
        return "position" if "ranges" in arrays else "x"
    return "range_bins" if "radar" in setup or "slope" in arrays else "angles"


def _sparsity(capture: Capture, arrays: dict[str, np.ndarray]) -> dict[str, int]:
    if "x" in arrays:
        return {"sparsity": int(np.count_nonzero(arrays["x"], axis=1).max())}
    sparsity = whole_number("sparsity", capture.description.sparsity)
    return {"sparsity": sparsity} if sparsity else {}


def _snapshots(capture: Capture, setup: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """An array's inputs, and the setup that the file implies."""
    frames = axes.snapshot_frames(capture, NOTHING, warnings.warn)
    sensors, usual = frames.y.shape[0], dict[str, Any]()
    is_one_bit = frames.y.variable.is_complex
    if is_one_bit and capture.contents.find("angles"):
        usual["sources"] = capture.stored("angles").shape[1]
    if "array" not in setup and is_one_bit:
        usual["array"], _ = geometry.linear_array(
            capture, NOTHING, sensors, range(sensors), warnings.warn
        )
    elif "array" not in setup:
        half = (sensors + 1) // 2
        usual["array"] = geometry.dual_array(capture, NOTHING) or DualULA(half, half)
    return _inputs(frames), usual


def _chirps(capture: Capture, setup: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A radar's inputs, and the setup that the file implies."""
    frames = axes.chirp_frames(capture, NOTHING, warnings.warn)
    channels, chirps, samples = frames.y.shape
    if channels > 1:
        raise InputError(f"y must be captures by chirps by samples, got shape {capture.shape}")
    inputs = {name: values[..., 0, :, :] for name, values in _inputs(frames).items()}
    if "radar" in setup:
        return inputs, {}
    return inputs, {
        "radar": geometry.radar(capture, ImageOptions(), chirps, samples, warnings.warn)
    }


def _inputs(frames: Framed) -> dict[str, np.ndarray]:
    """``y`` and any ``threshold``, without a first axis where one frame serves all."""
    inputs = {}
    for name, part in frames._asdict().items():
        if part is not None:
            values = part.read(0, part.count)
            inputs[name] = values if part.count > 1 else values[0]
    return inputs
