"""Error against trained depth, which shows where learning pays."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from unfold.core import checks
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.evaluation.compare import Comparison, Sweep, compare
from unfold.evaluation.trials import AnySolver, Metrics
from unfold.models.depth import resampled
from unfold.scenes.base import Scene
from unfold.training import resuming
from unfold.training.caller import Caller
from unfold.training.run import train


def train_depths(
    network: AnySolver,
    scene: Scene,
    *,
    depths: Sequence[int],
    metrics: Metrics,
    output: str | Path,
    caller: Caller | None = None,
    **options: Any,
) -> Comparison:
    """Search and train at each depth, and compare the results on problems that none has seen.

    A network that is cut short is no rival for one that was trained at that depth.

    Args:
        network, scene, metrics, caller, **options: As for :func:`unfold.train`. The comparison
            has as many problems as the validation.
        depths: The numbers of layers.
        output: Gets a run ``depth-N`` for each, and the comparison in ``depths``. Runs that it
            already holds are carried on.
    """
    checks.instance("network", network, Solver, "an unfold.Solver")
    if options.get("seeds", 1) != 1:
        raise InputError("depths trains one seed at each depth; leave out seeds")
    if not isinstance(depths, Sequence) or not depths:
        raise InputError(f"depths is a list of numbers of layers, such as [2, 4, 8]; got {depths}")
    points = {}
    for depth in sorted({checks.count("depths", depth) for depth in depths}):
        folder, own = Path(output) / f"depth-{depth}", caller and caller.at_depth(depth)
        last = folder / "last.json"
        if own and last.exists():
            resuming.check_unchanged(resuming.resumable(last), own.provenance(folder))
        run = train(
            resampled(network, depth),
            scene,
            metrics=metrics,
            output=folder,
            resume=last if last.exists() else None,
            caller=own,
            **options,
        )
        models = {"classical": run.classical, "tuned": run.tuned, "unfolded": run.model}
        points[depth] = {"models": {name: m for name, m in models.items() if m is not None}}
    return compare(
        next(iter(points.values()))["models"],
        scene,
        metrics=metrics,
        trials=options.get("validation", 128),
        batch_size=options.get("validation_batch", 16),
        seed=options.get("seed", 0),
        sweep=Sweep("layers", points, log=True),
        output=Path(output) / "depths",
    )
