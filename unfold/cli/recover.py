"""``unfold recover``."""

from argparse import Namespace
from functools import partial

import numpy as np

from unfold.cli import output
from unfold.cli.reading import Source, unclear
from unfold.errors import InputError
from unfold.io import capture
from unfold.io.results import Report


def run(options: Namespace) -> None:
    """Recover the sparse vector of every frame."""
    output.check_destinations(options)
    source = Source(options, iq=False, roles=("a", (options.matrix or "").lower()))
    name = options.matrix or next(
        (n for n in ("matrix", "A") if capture.find(source.contents, n)), None
    )
    if name is None:
        raise InputError("the file has no variable matrix or A; name one, or a file, with --matrix")
    matrix = source.lookup(name).whole()
    if matrix.ndim != 2:
        raise InputError(f"the matrix must be measurements by unknowns, got shape {matrix.shape}")
    source.arrange(("measurements",), partial(_axes, matrix.shape))
    if source.y.shape[0] != len(matrix):
        raise InputError(
            f"there are {source.y.shape[0]} signs, and the matrix has {len(matrix)} rows"
        )
    if (sparsity := source.setting("sparsity")) is None:
        raise InputError("give the number of non-zeros with --sparsity")
    whole = isinstance(sparsity, float) and sparsity.is_integer()
    solver = output.solver_for(
        options, "ROCS", "rocs", sparsity=int(sparsity) if whole else sparsity
    )
    kept, report, several = source.kept("measurements"), Report(), len(source.frames) > 1
    matrix = matrix[kept]
    for chunk in source.chunks("measurements", kept):
        for number, record in enumerate(output.per_frame(solver(chunk.y, matrix)), chunk.first):
            x, flips = record.pop("x"), np.zeros(source.y.shape[0], bool)
            flips[kept] = record.pop("flips")
            if not report.records:
                first = x
            support = np.flatnonzero(x)
            record |= {"support": support, "values": x[support], "flip_count": flips.sum()}
            report.records.append(record if several else record | {"x": x, "flips": flips})
            rows = [{"index": k, "value": x[k], "flipped_signs": flips.sum()} for k in support]
            report.rows += output.numbered(rows, number, several)
    output.finish(options, report, lambda pictures: pictures.sparse(first))


def _axes(matrix: tuple[int, ...], shape: tuple[int, ...], conventional: bool) -> list[str]:
    """The measurements run along the axis that is as long as the matrix."""
    if sum(length > 1 for length in shape) <= 1:
        return ["measurements"] * len(shape)
    if len(shape) == 2 and shape[1] == matrix[0] and (conventional or shape[0] != shape[1]):
        return ["frames", "measurements"]
    if len(shape) == 2 and shape[0] == matrix[0] != shape[1]:
        return ["measurements", "frames"]
    raise unclear(shape, "frames,measurements", "measurements,frames")
