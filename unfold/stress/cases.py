"""A kind of problem, and what happens in one trial of it."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from unfold.stress.runner import reply


class Job(NamedTuple):
    """A command with its file's arrays and its flags, or ``load`` with a model's arguments."""

    command: str
    arrays: dict[str, np.ndarray]
    settings: Any


class Reply(NamedTuple):
    """The ``fields`` of an answer and the ``rows`` of its table, or else why there is none."""

    seconds: float  # of CPU time
    fields: Any = None
    rows: Sequence[dict[str, Any]] = ()
    failure: str = ""
    crashed: bool = False


class Promise(NamedTuple):
    """A stated rate or interval, and how it fared in one trial."""

    name: str
    rate: float  # how often it may fail: 0.05 for a 95 % interval
    failed: Sequence[bool]  # one for each time that it was put to the test


@dataclass(frozen=True)
class Trial:
    """How one answer compares with the truth.

    Attributes:
        error: In a unit of the command's choice. Infinite if there was no answer.
        textbook: The textbook method's on the same data, if that was run.
        wrong: The answer would mislead a user who took it as it stands.
        flagged: It came with a flag, or was refused.
        finite: No number that makes up the answer is NaN or infinite.
        promises: What the answer or the manual states.
        parts_unflagged: Of an answer in many parts, the share that are wrong and have no flag.
    """

    error: float
    textbook: float = math.nan
    wrong: bool = False
    flagged: bool = False
    finite: bool = True
    promises: Sequence[Promise] = ()
    parts_unflagged: float | None = None

    @property
    def unflagged(self) -> float:
        """How much of the answer is wrong without a flag, from 0 to 1."""
        whole = float(self.wrong and not self.flagged)
        return whole if self.parts_unflagged is None else self.parts_unflagged


class Problem(NamedTuple):
    """One draw: what to ask, how to judge a reply, and the error of the textbook method."""

    job: Job
    judge: Callable[[Reply], Trial]
    textbook: Callable[[], float] = lambda: math.nan

    def trial(self, reply: Reply) -> Trial:
        """Every problem here has an answer, so a refusal is honest but counts as a loss."""
        if reply.failure:
            return Trial(error=math.inf, flagged=True, finite=not reply.crashed)
        return self.judge(reply)


@dataclass(frozen=True)
class Case:
    """A kind of problem.

    Attributes:
        name: What is unusual about it. It also seeds the trials.
        draw: Makes a problem from a generator.
        negligible: A difference from the textbook's error that is too small to matter.
        quick: Whether the tests run a few trials too.
        limit: Why the default is known to fail here. The manual has to say so as well.
        refine: False leaves the refinement out, on the same problems.
    """

    name: str
    draw: Callable[[np.random.Generator], Problem]
    negligible: float = 0.0
    quick: bool = False
    limit: str = ""
    refine: bool = True

    @property
    def title(self) -> str:
        """The name of its row."""
        return self.name if self.refine else f"{self.name}, unrefined"

    def problems(self, numbers: range, seed: int) -> Iterator[Problem]:
        """These problems of the seed. Other cases do not change them."""
        for number in numbers:
            problem = self.draw(
                np.random.default_rng([seed, zlib.crc32(self.name.encode()), number])
            )
            if not self.refine:
                flags = [*problem.job.settings, "--no-refine"]
                problem = problem._replace(job=problem.job._replace(settings=flags))
            yield problem

    def run(self, trials: int, seed: int = 0) -> list[Trial]:
        """The first ``trials`` of this seed in this process, each beside the textbook method."""
        return [
            replace(problem.trial(Reply(**reply(*problem.job))), textbook=problem.textbook())
            for problem in self.problems(range(trials), seed)
        ]
