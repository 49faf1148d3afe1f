"""A calibrated array as a small, versioned JSON file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.files import atomic
from unfold.io import text
from unfold.io.formats import reading
from unfold.physics.arrays import Array, LinearArray
from unfold.physics.planes import PlanarArray

# Version 1 held only lines.
FORMAT, VERSION = "unfold-calibration", 2


def save_calibration(array: Array, path: str | Path, reference: Any = None) -> None:
    """Write positions, gains and offsets. ``reference`` is the angle that fixed the ramp."""
    with atomic(path, "calibration") as temporary:
        temporary.write_text(as_json(array, reference))


def as_json(array: Array, reference: Any) -> str:
    """The text of a calibration's file."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "positions": array.positions,
        "reference": np.asarray(reference).tolist(),
    }
    for name in ("gains", "offsets"):
        values = getattr(array, name)
        document[name] = values and {
            "real": np.real(values).tolist(),
            "imag": np.imag(values).tolist(),
        }
    return json.dumps(document, indent=1) + "\n"


def load_calibration(path: str | Path) -> Array:
    """The array that :func:`save_calibration` or ``unfold calibrate`` wrote."""
    return read(Path(path))[0]


def read(path: Path) -> tuple[Array, Any]:
    """The array, and its reference angle."""
    with reading(path):
        document = json.loads(text.decode(path, None))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(f"{path} is not a calibration; write one with `unfold.calibrate`")
        if document["version"] > VERSION:
            raise InputError(
                f"{path} has format version {document['version']}, and this release reads up to "
                f"{VERSION}; upgrade unfold-radar"
            )
        gains, offsets = (
            part and np.array([part["real"], part["imag"]], float).T @ [1, 1j]
            for part in (document["gains"], document["offsets"])
        )
        kind = PlanarArray if np.ndim(document["positions"]) == 2 else LinearArray
        return kind(document["positions"], gains, offsets), document["reference"]
