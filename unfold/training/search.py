"""A global search for a network's constants, by CMA-ES.

The iterations make hard choices that pass little gradient, so gradients alone leave them in poor
minima. The search needs none, and lowers the reported error itself. It moves the parameters of the
schedule, which are the constants' logarithms (of their odds, if they are bounded). A straight line
through those is a geometric ramp.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from cmaes import CMA
from tqdm import tqdm

from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation.scores import Scores
from unfold.evaluation.trials import AnySolver, Metrics, batches, evaluate
from unfold.models.depth import stretched
from unfold.scenes.base import TRAINING, Batch
from unfold.training.data import SceneData

# In the seeds of the search's problems, where training has the number of a process.
STREAM = 10**6
# By default there is one generation for so many steps of training, and it draws so many batches.
STEPS_PER_GENERATION, BATCHES = 10, 3
# Fewer generations than this only add noise.
FEWEST_GENERATIONS = 4
# The first spread of the candidates, in e-folds.
RAMP_SPREAD, FINE_SPREAD = 0.6, 0.25
# A later round with more unknowns than this could not settle, and is left to the gradients.
UNKNOWNS_PER_GENERATION = 2
# A faint pull towards the start keeps a constant without effect from wandering.
PULL = 1e-3

Moves = Mapping[str, np.ndarray]
"""For parameters by name, the directions ``(count, *shape)`` in which a search may move them."""


@dataclass(frozen=True)
class Budget:
    """How long the search runs.

    Attributes:
        steps: The generations over ramps. Each later round has half as many.
        rounds: The rounds over knots. The first has five for each constant, the next nine, ...
            One more round follows them, over how the adaptive constants respond.
        problems: How many fresh problems each generation is scored on.
        cautious: Score ratios of errors in place of their logarithms. A rare failure then costs
            more than many small gains are worth.
    """

    steps: int
    rounds: int
    problems: int
    cautious: bool = False

    @classmethod
    def following(cls, steps: int, batch_size: int, given: Mapping[str, Any]) -> "Budget":
        """For a training of so many ``steps``, but with whatever the user has ``given``."""
        checks.instance("tuning", given, Mapping, "a dictionary, such as {'steps': 40}")
        generations, given = steps // STEPS_PER_GENERATION, dict(given)
        cautious = given.pop("cautious", False)
        checks.instance("tuning.cautious", cautious, bool, "True or False")
        usual = {
            "steps": generations if generations >= FEWEST_GENERATIONS else 0,
            "rounds": 1,
            "problems": BATCHES * batch_size,
        }
        if unknown := given.keys() - usual.keys():
            raise InputError(f"tuning has {', '.join(usual)} and cautious; not {min(unknown)}")
        chosen = {
            key: checks.count(f"tuning.{key}", value, least=int(key == "problems"))
            for key, value in given.items()
            if value is not None
        }
        return cls(**usual | chosen, cautious=cautious)


@dataclass
class Search:
    """The searches of one run.

    Attributes:
        history: Each finished generation's costs. The rest follows from the seed, so a search that
            is given these reaches the same point without solving anything.
        save: Called after each new generation.
    """

    data: SceneData
    metrics: Metrics
    budget: Budget
    history: list[list[float]]
    save: Callable[[], None] = lambda: None
    _generation: int = 0

    def ramps(self, starts: Sequence[AnySolver]) -> AnySolver:
        """The best first and last value of every constant, from the best of ``starts``."""
        start = self.best([_straightened(each) for each in starts])
        moves = _knots(start, 2)
        return self.best([start, self._evolved(start, moves, RAMP_SPREAD, self.budget.steps)])

    def beyond_ramps(self, network: AnySolver) -> list[AnySolver]:
        """``network`` with its ramps bent at more and more knots, and then with them adapting."""
        found, generations = [network], self.budget.steps // 2
        rounds = [_knots(network, 2 ** (number + 2) + 1) for number in range(self.budget.rounds)]
        if rounds:
            rounds.append(_responses(network))
        for moves in rounds:
            if sum(map(len, moves.values())) <= UNKNOWNS_PER_GENERATION * generations:
                found.append(self._evolved(found[-1], moves, FINE_SPREAD, generations))
        return found[1:]

    def best(self, models: Sequence[AnySolver]) -> AnySolver:
        """By the search's own measure, on the validation problems."""
        return models[self.lowest([self.validated(m) for m in models]) if len(models) > 1 else 0]

    def validated(self, model: AnySolver) -> list[Scores]:
        """The scores of each batch of validation problems."""
        return self._scores(model, self.data.validation)

    def lowest(self, candidates: Sequence[list[Scores]]) -> int:
        """Which candidate's scores are the best by the search's own measure."""
        return int(np.argmin(self._costs(candidates)))

    def _evolved(self, start: AnySolver, moves: Moves, spread: float, steps: int) -> AnySolver:
        """``start`` after the best mixture of ``moves`` that ``steps`` generations find."""
        model, counts = copy.deepcopy(start), [len(each) for each in moves.values()]
        if not moves or not steps:
            return model

        def moved(point: np.ndarray) -> AnySolver:
            for name, amounts in zip(moves, np.split(point, np.cumsum(counts)), strict=False):
                origin = start.get_parameter(name).detach()
                change = origin.new_tensor(np.tensordot(amounts, moves[name], 1))
                model.get_parameter(name).data = origin + change
            return model

        seed = np.random.SeedSequence([self.data.seed, self._generation]).generate_state(1)[0]
        # The strategy needs two dimensions. A spare one moves nothing.
        strategy = CMA(np.zeros(max(sum(counts), 2)), spread, seed=int(seed))
        means = []
        for _ in tqdm(range(steps), f"searching {sum(counts)} values", disable=None, leave=False):
            points = [strategy.ask() for _ in range(strategy.population_size)]
            if self._generation == len(self.history):
                problems = self._problems()
                costs = self._costs([self._scores(moved(point), problems) for point in points])
                self.history.append((costs + PULL * np.square(points).mean(1)).tolist())
                self.save()
            strategy.tell(list(zip(points, self.history[self._generation], strict=True)))
            means.append(strategy.mean.copy())
            self._generation += 1
        # Each generation saw few problems, so the last means jitter about the best point.
        return moved(np.mean(means[len(means) * 3 // 4 :], 0))

    def _problems(self) -> list[Batch]:
        data, seed = self.data, (TRAINING, self.data.seed, STREAM, self._generation)
        drawn = batches(data.scene, self.budget.problems, data.batch_size, seed)
        return [data.cast(batch) for batch in drawn]

    def _scores(self, model: AnySolver, problems: Sequence[Batch]) -> list[Scores]:
        """Batch by batch, so that an easy scene of a mixture weighs as much as a hard one."""
        try:
            return [evaluate(model, [batch], self.metrics, timing=False) for batch in problems]
        except torch.linalg.LinAlgError:  # Constants this wild are simply the worst.
            return []

    def _costs(self, candidates: Sequence[list[Scores]]) -> np.ndarray:
        errors = [[error for each in own for error in _errors(each)] for own in candidates]
        return _costs(errors, self.budget.cautious)


def _knots(network: AnySolver, count: int) -> Moves:
    """For each trained constant, a rise of one at each of ``count`` evenly spaced layers."""
    return {
        f"schedule.raw.{name}": np.array(
            [stretched(knot, len(raw)) for knot in np.eye(min(count, len(raw)))]
        )
        for name, raw in network.schedule.raw.items()
        if raw.requires_grad
    }


def _responses(network: AnySolver) -> Moves:
    """For each adaptive constant and each statistic, weights that make the one follow the other."""
    last = "schedule.network.2.weight"
    if not network.schedule.adaptive or not network.get_parameter(last).requires_grad:
        return {}
    # The hidden units are nearly linear in their inputs, the last of which is the depth.
    hidden = network.get_parameter("schedule.network.0.weight").detach().cpu().double().numpy()
    readers, constants = np.linalg.pinv(hidden)[:-1], np.eye(len(network.schedule.adaptive))
    moves = [np.outer(constant, reader) for constant in constants for reader in readers]
    return {last: np.array(moves)}


def _straightened(network: AnySolver) -> AnySolver:
    """A copy whose constants lie on the nearest ramps."""
    model = copy.deepcopy(network).requires_grad_()
    for raw in model.schedule.raw.values():
        if len(raw) > 2:
            layers = np.arange(len(raw))
            line = np.polyfit(layers, raw.detach().cpu().double().numpy(), 1)
            raw.data = raw.new_tensor(np.polyval(line, layers))
    return model


def _errors(scores: Scores) -> list[float]:
    """The headline and the scores marked ``tuned_on``. Decibels become amplitudes."""
    first, *others = scores.values()
    chosen = [first, *(score for score in others if score.tuned_on)]
    return [10 ** (s.value() / 20) if s.summary == "db" else s.value() for s in chosen]


def _costs(errors: Sequence[Sequence[float]], cautious: bool) -> np.ndarray:
    """For each candidate, the mean logarithm of its errors: halving any is worth the same.

    The arsinh is that logarithm, but also takes a user's error that is zero or negative. If
    ``cautious``, each error counts in proportion to the candidates' median instead.
    """
    width = max(map(len, errors))
    table = np.array([row or [math.nan] * width for row in errors])
    costs = np.zeros(len(table))
    for column in table.T:
        if (finite := np.isfinite(column)).any():
            unit = np.median(abs(column[finite])) / 10 or abs(column[finite]).max() or 1.0
            values = column / (10 * unit) if cautious else np.arcsinh(column / unit)
            costs += np.where(finite, values, values[finite].max() + 1) / width
    return costs
