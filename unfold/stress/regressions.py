"""One case with a release and with the working tree, and where the latter is clearly worse."""

from collections.abc import Callable, Iterable, Iterator
from textwrap import shorten
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import wilcoxon

from unfold.stress.cases import Case, Job, Problem, Reply, Trial

Package = Callable[[Job], Reply]
# A measure looks worse if its mean is over this many times the release's, and higher by this much.
# CPU time itself varies with what else the machine does.
MEASURES = {"error": (1.25, 0.0), "unflagged": (1.25, 0.02), "seconds": (2.0, 0.1)}
# A case that looks worse gets this many times the trials, and must then be beyond this chance.
MORE, CHANCE = 4, 0.01
# Stands in for the error of no answer.
WORST = 1e9
# As a share of a field's largest value: a smaller change is put down to rounding.
ROUNDING = 1e-4


class Outcome(NamedTuple):
    """What one package made of one problem."""

    reply: Reply
    trial: Trial

    def measure(self, name: str) -> float:
        """One of ``MEASURES``."""
        value = self.reply.seconds if name == "seconds" else getattr(self.trial, name)
        return float(np.nan_to_num(value, nan=WORST, posinf=WORST))


Pair = tuple[Outcome, Outcome]  # the release's, and the working tree's


def row(case: Case, then: Package, now: Package, trials: int, seed: int) -> dict[str, Any]:
    """The case's line of the report: the means, and in ``worse`` what has clearly risen."""
    pairs = _solved(case.problems(range(trials), seed), then, now)
    if _looks_worse(pairs, "error") or _looks_worse(pairs, "unflagged"):
        pairs += _solved(case.problems(range(trials, MORE * trials), seed), then, now)
    suspected = [name for name in MEASURES if _looks_worse(pairs, name)]
    worse = [name for name in suspected if _is_beyond_chance(pairs, name)]
    if sum(ours.trial.finite - theirs.trial.finite for theirs, ours in pairs) < 0:
        worse.append("not finite")
    failures = [shorten(ours.reply.failure, 60) for _, ours in pairs if ours.reply.failure]
    return {
        "case": case.title,
        "trials": len(pairs),
        **{
            name: " → ".join(_mean(side, name) for side in zip(*pairs, strict=True))
            for name in MEASURES
        },
        "changed": sum(
            not is_same(theirs.reply.fields, ours.reply.fields) for theirs, ours in pairs
        ),
        "worse": ", ".join(worse),
        "remark": "; ".join(
            [f"{name} may be chance" for name in suspected if name not in worse] + failures[:1]
        ),
    }


def is_same(then: Any, now: Any) -> bool:
    """Whether ``now`` holds all of ``then``, up to rounding. Fields may be added."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(
            k in now and is_same(v, now[k]) for k, v in then.items()
        )
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(is_same, then, now))
    if then is None or now is None or isinstance(then, str) or np.shape(then) != np.shape(now):
        return bool(np.array_equal(then, now))
    then, now = np.multiply(then, 1.0), np.multiply(now, 1.0)
    largest = np.abs(np.nan_to_num(then, posinf=0, neginf=0)).max(initial=ROUNDING)
    return np.allclose(now, then, rtol=0, atol=ROUNDING * largest, equal_nan=True)


def _solved(problems: Iterable[Problem], *packages: Package) -> list[Pair]:
    def outcomes(problem: Problem) -> Iterator[Outcome]:
        for package in packages:
            reply = package(problem.job)
            yield Outcome(reply, problem.trial(reply))

    return [(theirs, ours) for theirs, ours in map(outcomes, problems)]


def _values(pairs: list[Pair], name: str) -> np.ndarray:
    """``(2, trials)``. Where the release has no answer, nothing can be worse."""
    answered = [pair for pair in pairs if not pair[0].reply.failure]
    return np.reshape([[outcome.measure(name) for outcome in pair] for pair in answered], (-1, 2)).T


def _looks_worse(pairs: list[Pair], name: str) -> bool:
    (then, now), (factor, margin) = _values(pairs, name), MEASURES[name]
    return bool(len(then) and now.mean() > max(factor * then.mean(), then.mean() + margin))


def _is_beyond_chance(pairs: list[Pair], name: str) -> bool:
    """Wilcoxon's test of the paired differences. A single answer that is now missing is enough."""
    then, now = _values(pairs, name)
    rises = now - then
    if name == "seconds":
        # Time varies too little between problems to be worth more trials.
        return bool(np.quantile(rises, 0.25) > 0)
    return bool(
        rises.max() > WORST / 2 or wilcoxon(rises[rises != 0], alternative="greater")[1] < CHANCE
    )


def _mean(outcomes: Iterable[Outcome], name: str) -> str:
    values = [outcome.measure(name) for outcome in outcomes if not outcome.reply.failure]
    return f"{np.mean(values):.3g}" if values else "none"
