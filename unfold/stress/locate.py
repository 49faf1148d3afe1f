"""``locate`` beside SciPy's least squares. A trial is a log, and its error the median in metres."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares

from unfold.baselines import LpLocalisation
from unfold.refine.positions.ellipse import in_ellipse
from unfold.scenes.ranges import BistaticScene
from unfold.stress.cases import Case, Job, Problem, Promise, Reply, Trial

# A fix misleads if it is this share of the room's diagonal off, and far outside its own ellipse:
# outside one this many times as wide. A log misleads if this share of its fixes do, marked as ok.
FAR, WIDER, MANY = 0.25, 2, 0.1
# Beside a release, a fix is wrong if it is off by this many times the noise, whatever its ellipse.
OFF = 10


@dataclass(frozen=True)
class Log:
    """One-way ranges from a target that moves about a room, to anchors along its walls.

    Attributes:
        anchors, fixes: How many.
        room: Its sides. With three, the height is found too.
        noise: The standard deviation of each range.
        bias: That of an error which all ranges to one anchor in one fix share.
        offset: A length that is added to every range.
        clock: The standard deviation of a length that is added to all ranges of a fix.
        repeats: The ranges to each anchor in a fix.
        blocked, excess: The chance that a path is blocked, and its mean extra length.
        short: The chance that a range is a random share of its path.
        lost: The chance that a range is missing.
        reach: The target lies within this many times the room.
        unit: Ranges are written in this many metres, and read as metres.
        origin: A number that is added to every coordinate, as on a map.
        unrelated: The ranges are random, and say nothing of the target.
        long: How many ranges of each fix are 2 to 10 m too long.
        throughout: They are those of the same anchors in every fix.
        scattered: The anchors stand anywhere in the room, and not along its walls.
    """

    anchors: int = 5
    fixes: int = 40
    room: Sequence[float] = (12, 9)
    noise: float = 0.1
    bias: float = 0.0
    offset: float = 0.0
    repeats: int = 1
    blocked: float = 0.0
    excess: float = 4.0
    short: float = 0.0
    lost: float = 0.0
    reach: float = 0.9
    unit: float = 1.0
    origin: float = 0.0
    unrelated: bool = False
    long: int = 0
    throughout: bool = False
    scattered: bool = False
    clock: float = 0.0

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ranges, the anchor of each, and the true positions."""
        half = np.array(self.room) / 2
        turns = 2 * np.pi * (np.arange(self.anchors) + rng.uniform(0, 0.6, self.anchors))
        outward = np.stack([np.cos(turns / self.anchors), np.sin(turns / self.anchors)], 1)
        heights = (-1.0) ** np.arange(self.anchors)[:, None]
        anchors = (
            half * np.c_[outward / abs(outward).max(1, keepdims=True), heights][:, : len(half)]
        )
        if self.scattered:
            anchors = half * rng.uniform(-1, 1, anchors.shape)
        truth = half * self.reach * rng.uniform(-1, 1, (self.fixes, len(half)))
        paths = np.linalg.norm(truth[:, None] - anchors, axis=2)
        if self.unrelated:
            paths = rng.uniform(0, np.linalg.norm(self.room), paths.shape)
        paths += rng.normal(self.offset, self.bias, paths.shape)
        paths += (rng.random(paths.shape) < self.blocked) * rng.exponential(
            self.excess, paths.shape
        )
        if self.long:
            order = rng.random((1 if self.throughout else self.fixes, self.anchors)).argsort(1)
            paths += (order < self.long) * rng.uniform(2, 10, paths.shape)
        if self.clock:
            paths += rng.normal(0, self.clock, (self.fixes, 1))
        ranges = np.tile(paths, self.repeats)
        ranges += rng.normal(0, self.noise, ranges.shape)
        ranges *= np.where(rng.random(ranges.shape) < self.short, rng.random(ranges.shape), 1)
        ranges[rng.random(ranges.shape) < self.lost] = np.nan
        anchors = np.tile(anchors, (self.repeats, 1))
        return ranges / self.unit, anchors + self.origin, truth + self.origin

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        ranges, anchors, truth = self.draw(rng)

        def textbook() -> float:
            solved = np.isfinite(ranges).sum(1) > len(self.room)
            plain = [_least_squares(each, anchors) for each in ranges[solved]] - truth[solved]
            return 0.0 if self.is_hopeless else float(np.median(np.linalg.norm(plain, axis=1)))

        job = Job("locate", {"ranges": ranges, "anchors": anchors}, [])
        return Problem(job, partial(self.judge, truth), textbook)

    @property
    def is_hopeless(self) -> bool:
        """Whether no position is right, so that all that counts is that none is called so."""
        return self.unrelated or self.unit != 1 or self.clock > 0

    def judge(self, truth: np.ndarray, reply: Reply) -> Trial:
        """Compare a log's positions with the ``truth``."""

        def field(name: str, default: Any, *shape: int) -> np.ndarray:
            """One for each fix. A missing field has the ``default``, and a null is NaN."""
            values = np.array(reply.fields.get(name, default), type(default))
            return (
                values.reshape(-1, *shape)
                if name in reply.fields
                else np.full((len(truth), *shape), default)
            )

        axes, status = truth.shape[1], field("status", "ok")
        misses, is_ok = torch.from_numpy(field("position", np.nan, axes) - truth), status == "ok"
        covariance = torch.from_numpy(field("covariance", np.nan, axes, axes))
        solved = ~(field("too_few", False) | field("collinear", False))
        errors = misses.norm(dim=1).numpy()
        is_far = errors > FAR * self.reach * float(np.linalg.norm(self.room))
        misleads = is_ok & is_far & ~in_ellipse(misses / WIDER, covariance).numpy()
        held = in_ellipse(misses, covariance).numpy()[is_ok]
        is_off = self.is_hopeless | (errors > OFF * np.hypot(self.noise, self.bias))
        is_clean = not (self.blocked or self.long or self.short or self.is_hopeless)
        false_alarms = (status == "fits no position").tolist() if is_clean else []
        return Trial(
            error=float(is_ok.mean() if self.is_hopeless else np.median(errors[solved])),
            wrong=self.is_hopeless or bool(misleads.mean() > MANY),
            flagged=bool(is_ok.mean() < MANY),
            finite=bool(np.isfinite(errors[solved]).all()),
            promises=[
                Promise("truths outside the ellipse", 0.05, (~held).tolist()),
                Promise("good fixes said to fit nothing", 0.01, false_alarms),
            ],
            parts_unflagged=float((is_ok & is_off).mean()),
        )


def bistatic(rng: np.random.Generator) -> Problem:
    """The radar of the CFN-AO paper, with one blocked station and targets anywhere."""
    scene = BistaticScene(target=None, noise="exponential", sigma=1000)
    batch = scene.draw(Log.fixes, rng).double()
    like = Log(room=(2 * scene.extent,) * 2, noise=scene.dense, blocked=1 / 16)

    def textbook() -> float:
        misses = LpLocalisation(p=2)(**batch.inputs).position - batch.truth["position"]
        return misses.norm(dim=1).median().item()

    job = Job("locate", {name: value.numpy() for name, value in batch.inputs.items()}, [])
    return Problem(job, partial(like.judge, batch.truth["position"].numpy()), textbook)


def _least_squares(ranges: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """From the solution of the squared ranges, which are linear in the position and its square."""
    heard, centre = np.isfinite(ranges), anchors.mean(0)
    ranges, anchors = ranges[heard], anchors[heard] - centre
    system = np.c_[-2 * anchors, np.ones(len(anchors))]
    start = np.linalg.lstsq(system, ranges**2 - (anchors**2).sum(1))[0][:-1]
    fit = least_squares(lambda z: np.linalg.norm(z - anchors, axis=1) - ranges, start, method="lm")
    return fit.x + centre


def _case(name: str, log: Log, quick: bool = False, limit: str = "") -> Case:
    return Case(name, log, negligible=0.01, quick=quick, limit=limit)


SMALL = (5, 6)
Hall = partial(Log, room=(20, 20), scattered=True)
CASES = [
    _case("clean ranges", Log()),
    _case("one fix", Log(fixes=1)),
    _case("small room, 3 anchors, loud noise", Log(3, room=SMALL, noise=0.8), quick=True),
    _case("small room, 4 anchors, loud noise", Log(4, room=SMALL, noise=0.8)),
    _case("small room, 12 anchors, loud noise", Log(12, room=SMALL, noise=0.8)),
    _case("small room, ranges 1 m short", Log(4, room=SMALL, noise=0.5, offset=-1)),
    _case(
        "small room, ranges 1 m long",
        Log(4, room=SMALL, noise=0.5, offset=1),
        limit="the ellipse takes each anchor's error as its own",
    ),
    _case("ten ranges to each anchor", Log(noise=0.02, bias=0.1, repeats=10)),
    _case("ten noisy ranges to each anchor", Log(noise=0.1, repeats=10)),
    _case("a third of the ranges lost", Log(6, lost=0.33)),
    _case("a few paths blocked", Log(6, blocked=0.08)),
    _case("a third of the paths blocked", Log(8, blocked=0.33)),
    _case("blocked paths, 3 anchors", Log(3, blocked=0.2)),
    _case("2 of 8 ranges too long", Hall(8, long=2)),
    _case("2 of 6 ranges too long", Hall(6, long=2)),
    _case("3 of 8 ranges too long", Hall(8, long=3)),
    _case("9 of 20 ranges too long", Hall(20, long=9)),
    _case("three anchors' ranges too long", Hall(8, long=3, throughout=True)),
    _case("three dimensions, 3 of 10 too long", Hall(10, room=(20, 20, 8), long=3)),
    _case("loud noise, 3 of 8 too long", Hall(8, noise=0.5, long=3)),
    Case("bistatic", bistatic, negligible=0.1),
    _case("ranges far too short", Log(6, short=0.08)),
    _case("far outside the anchors", Log(noise=0.03, reach=10)),
    _case("a corridor", Log(6, room=(60, 3))),
    _case("three dimensions", Log(8, room=(12, 9, 4))),
    _case("100 anchors", Log(100, noise=0.5)),
    _case("map coordinates", Log(origin=5e6)),
    _case("feet read as metres", Log(unit=0.3048)),
    _case("millimetres read as metres", Log(unit=0.001)),
    _case("an offset in each fix", Log(6, clock=2)),
    _case("a large offset in each fix, 4 anchors", Log(4, offset=300, clock=100)),
    _case("noise alone", Log(unrelated=True), limit="a short log can pass for loud noise"),
]
