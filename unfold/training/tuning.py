"""The hand-tuned rival: a network's form and depth, with one well-chosen value per constant."""

import math
import statistics
from collections.abc import Sequence

import torch
from tqdm import tqdm

from unfold.evaluation.models import without_random_weights
from unfold.evaluation.scores import overall
from unfold.evaluation.trials import AnySolver, Metrics, batches, evaluate
from unfold.scenes.base import TRAINING, Batch
from unfold.training.data import SceneData
from unfold.training.module import Loss, mean_loss

Values = dict[str, float]
# In the seeds of the search's problems, where training has the number of a process.
STREAM = 10**6


def tune(
    networks: Sequence[AnySolver],
    data: SceneData,
    loss: Loss,
    metrics: Metrics,
    steps: int,
    rounds: int,
    problems: int,
) -> AnySolver:
    """Search the training scenes for the best single values.

    The search starts from the best typical or last values of ``networks``, follows the loss's
    gradient for ``steps`` batches, and then for ``rounds`` rounds tries each constant higher and
    lower on the reported errors of ``problems`` problems: see :func:`overall`. Weights stay at
    their starting values, and there are no random ones.
    """
    network = without_random_weights(networks[0])
    size = len(next(iter(data.validation[0].inputs.values())))
    learned = network.schedule.learned()
    free = [name for name, kind in network.schedule.sharing.items() if kind != "frozen"]
    learn = {name: "shared" if name in free else "frozen" for name in learned}
    fixed = list(batches(data.scene, problems, size, (TRAINING, data.seed, STREAM)))

    def built(values: Values) -> AnySolver:
        return network.rebuilt(**learned | values | {"learn": learn})

    tried: dict[tuple[float, ...], float] = {}

    def error(values: Values) -> float:
        if (key := tuple(round(math.log(values[name]), 9) for name in free)) not in tried:
            score = overall(evaluate(built(values), fixed, metrics, timing=False))
            tried[key] = math.inf if math.isnan(score) else score
        return tried[key]

    starts = [
        {name: statistics.geometric_mean(each.schedule.stored()[name]) for name in free}
        for each in networks
    ]
    starts.append({name: networks[-1].schedule.stored()[name][-1] for name in free})
    best = min(starts, key=error)
    stream = [data.training_batch(STREAM + 1, 0, index) for index in range(steps)]
    best = min([best, _descend(built(best), stream, loss, free)], key=error)
    lowest = error(best)
    trials = [(0.7 / 2**number, name) for number in range(rounds) for name in free]
    for stride, name in tqdm(trials, desc="tuning", disable=None):
        constant = network.constants[name]
        for direction in (stride, -stride):
            before = lowest
            for _ in range(4):
                raw = constant.unconstrain(torch.tensor(best[name], dtype=torch.float64))
                moved = best | {name: constant.constrain(raw + direction).item()}
                if (score := error(moved)) >= lowest:
                    break
                best, lowest = moved, score
            if lowest < before:
                break
    return built(best).eval()


def _descend(solver: AnySolver, stream: Sequence[Batch], loss: Loss, free: list[str]) -> Values:
    constants = list(solver.train().schedule.raw.values())
    if constants and stream:
        optimizer = torch.optim.Adam(constants, 0.1, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(stream))
        for batch in tqdm(stream, desc="tuning", disable=None):
            optimizer.zero_grad()
            if (value := mean_loss(solver, loss, batch.to(solver.device))).requires_grad:
                value.backward()
            if torch.nn.utils.clip_grad_norm_(constants, 1.0).isfinite():
                optimizer.step()
                schedule.step()
    return {name: solver.schedule.learned()[name][0] for name in free}
