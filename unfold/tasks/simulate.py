"""Example captures, with their truth."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfold import scenes
from unfold.core import checks
from unfold.declarations import takes
from unfold.errors import InputError
from unfold.files import check_destination
from unfold.io import opening, range_captures
from unfold.io.capture import Capture
from unfold.io.results import VERSION, save_arrays
from unfold.io.variables import Contents, Variable
from unfold.numerics import devices
from unfold.options import LogOptions, SimulateOptions
from unfold.physics.arrays import HOST
from unfold.scenes.streams import StreamScene
from unfold.tasks.reading import described

SCENES: dict[str, Any] = {
    "doa": scenes.OneBitScene(angles=(40.2, -30.5, 5.1), magnitudes=(1, 1.4, 1.8), coherent=1),
    "circle": scenes.PlanarScene(angles=(-150, 40), elevations=(25, 50), snr=10),
    "stream": StreamScene(angles=(-40, 25), centres=(-0.1, 0.2)),
    "magnitudes": scenes.MagnitudeScene(angles=(-30, -10, 50)),
    "recover": scenes.SparseScene(shared_matrix=True),
    "image": scenes.RadarScene(samples=64, chirps=32, oversample=4, targets=4, snr=15),
    "locate": scenes.BistaticScene(noise="exponential", sigma=1000),
}
RADAR = {"slope": 30e12, "sample_rate": 5e6, "carrier": 77e9, "chirp_time": 60e-6}
SHARED = ("matrix", "transmitters", "receivers")
STREAM_RATE = 1e6
LABELS = (
    "angles",
    "elevations",
    "magnitudes",
    "x",
    "position",
    "range_bins",
    "doppler_bins",
    "amplitudes",
)


@takes(SimulateOptions)
def simulate(kind: str, options: SimulateOptions) -> Capture:
    """An example capture. It also holds the truth, as in ``capture.stored("angles")``.

    Args:
        kind: ``doa``, ``recover``, ``image`` or ``locate``. Also for :func:`doa` are ``circle``,
            ``stream`` and ``magnitudes``.
    """
    scene = SCENES[checks.choice("kind", kind, list(SCENES))]
    for name in sorted(options.given() & {"snr", "bits"}):
        if not hasattr(scene, name):
            raise InputError(f"`{name}=` does not apply to {kind}")
        scene = replace(scene, **{name: getattr(options, name)})
    batch = scene.sample(1, options.seed)
    if options.frames is not None:
        own = (batch.inputs | batch.truth).items()
        each = sum(value.nbytes for name, value in own if name not in SHARED)
        # Drawing takes several copies, in double precision.
        most = int(devices.free_memory(HOST) / 4 // each)
        if options.frames > most:
            raise InputError(
                f"{options.frames:,} frames would take {options.frames * each / 2**30:.3g} GiB; "
                f"ask for at most `frames={most}`"
            )
        batch = scene.sample(options.frames, options.seed)
    arrays = _arrays(kind, batch, batched=options.frames is not None)
    if options.file is not None:
        _write(arrays | {"format_version": VERSION}, options.file, options.force)
    contents = Contents({name: Variable.of(np.asarray(value)) for name, value in arrays.items()})
    if kind == "locate":
        return range_captures.from_contents(contents, LogOptions())
    return described(opening.capture_of(contents))


def _write(arrays: dict[str, Any], file: str | Path, force: bool) -> None:
    """Save the arrays with a checksum, by which a later call knows the file for an example."""
    path, checksum = check_destination(file, (".npz", ".mat"), ()), _checksum(arrays)
    if not force and path.is_file() and path.stat().st_size and not _is_example(path, checksum):
        raise InputError(
            f"{path} exists, and is not an unchanged example; choose another name, or replace it "
            "with `force=True`"
        )
    save_arrays(arrays | {"checksum": checksum}, path)


def _is_example(path: Path, checksum: int) -> bool:
    """Whether the file matches its checksum, or without one, as from earlier releases, ours."""
    try:
        stored = _stored(path)
        own = int(stored.pop("checksum", np.array(checksum)).item())
        return bool(stored) and _checksum(stored) == own
    except Exception:  # The libraries raise a dozen kinds for a file that is not theirs.
        return False


def _stored(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a file that unfold wrote. Any other may be huge, and gives none."""
    if path.suffix.lower() == ".npz":
        with np.load(path) as file:
            return dict(file) if "format_version" in file else {}
    names = [name for name, *_ in scipy.io.whosmat(path)]
    file = scipy.io.loadmat(path) if "format_version" in names else {}
    return {name: file[name] for name in names if name in file}


def _checksum(arrays: Mapping[str, Any]) -> int:
    """Of the names and values alone, since .mat changes the shapes."""
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(name.encode() + np.asarray(arrays[name]).tobytes(), checksum)
    return checksum


def _arrays(kind: str, batch: Any, batched: bool) -> dict[str, Any]:
    """The inputs, the rig and the truth of a batch."""
    labels = {name: value for name, value in batch.truth.items() if name in LABELS}
    arrays: dict[str, Any] = {
        name: value.numpy() if batched or name in SHARED else value[0].numpy()
        for name, value in (batch.inputs | labels).items()
    }
    if (edges := arrays.pop("edges", None)) is not None:
        arrays["bits"] = edges.shape[-1].bit_length()
        if not batched:  # Otherwise each frame has a step of its own, which a task estimates.
            arrays["edges"] = edges.reshape(-1, edges.shape[-1])[0]
    match kind, batch.setup.get("array"):
        case "stream", _:
            arrays["sample_rate"] = STREAM_RATE
        case "doa" | "circle", array:
            arrays["positions"] = np.array(array.positions)
        case "magnitudes", array:
            arrays["dual"] = np.array([array.first, array.second, array.tilt, array.spacing])
        case "recover", _:
            arrays["sparsity"] = batch.setup["sparsity"]
        case "image", _:
            arrays |= RADAR
    return arrays
