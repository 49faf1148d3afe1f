"""A quick slice of ``make stress``, and that its verdicts see what they should."""

import math
import shutil

import numpy as np
import pytest

from unfold import stress
from unfold.stress import __main__ as program
from unfold.stress import packages, regressions
from unfold.stress.cases import Case, Job, Problem, Promise, Reply, Trial
from unfold.stress.verdicts import faults

QUICK = {
    f"{command}: {case.name}": case
    for command in stress.COMMANDS
    for case in stress.cases_of(command)
    if case.quick
}


@pytest.mark.parametrize("name", QUICK)
def test_the_default_holds_its_own(name):
    assert faults(QUICK[name], QUICK[name].run(3)) == []


def interval(failures):
    return Trial(1, 1, promises=[Promise("misses", 0.05, [n < failures for n in range(100)])])


@pytest.mark.parametrize(
    ("trials", "expected"),
    [
        ([Trial(1.4, 1), Trial(0.05, 0), Trial(9, 9, wrong=True, flagged=True), interval(9)], []),
        ([Trial(1.6, 1)], ["worse than the textbook"]),
        ([Trial(9, 1)] * 9 + [Trial(1, 1)] * 11, ["worse than the textbook"]),
        ([Trial(math.nan, 1, finite=False)], ["worse than the textbook", "1 not finite"]),
        ([Trial(1, 1, wrong=True)], ["1 wrong without a flag"]),
        ([interval(15)], ["too many misses"]),
    ],
)
def test_verdicts(trials, expected):
    assert faults(Case("", None, negligible=0.1), trials) == expected


def test_only_an_unknown_fault_fails_the_run(monkeypatch, capsys):
    def refusing(rng):
        return Problem(Job("image", {}, []), None, lambda: 0.0)

    cases = [Case("new", refusing, 0.1), Case("old", refusing, 0.1, limit="too hard")]
    monkeypatch.setattr(program, "cases_of", lambda command: cases)
    assert program.main(["image", "--case", "old"]) == 0
    assert "known: too hard" in capsys.readouterr().out
    assert program.main(["image"]) == 1


def package(error=1.0, wrong=0.0, seconds=1.0, refused=0.0):
    """Answers with a noisy error. ``wrong`` and ``refused`` are shares of the problems."""

    def reply(job):
        draw = job.arrays["draw"]
        if draw < refused:
            return Reply(seconds, failure="no")
        return Reply(seconds, {"error": error * (1 + draw), "wrong": draw < wrong})

    return reply


@pytest.mark.parametrize(
    ("then", "now", "worse", "trials"),
    [
        (package(), package(error=1.2, seconds=1.9), "", 6),
        (package(error=9, wrong=1, seconds=9), package(), "", 6),
        (package(refused=1), package(error=99), "", 6),
        (package(), package(error=1.3), "error", 24),
        (package(), package(wrong=0.6), "unflagged", 24),
        (package(), package(seconds=3), "seconds", 6),
        (package(), package(refused=0.7), "error", 24),
    ],
)
def test_what_counts_as_worse_than_a_release(then, now, worse, trials):
    def draw(rng):
        return Problem(Job("", {"draw": rng.random()}, []), lambda reply: Trial(**reply.fields))

    row = regressions.row(Case("", draw), then, now, 6, 0)
    assert (row["worse"], row["trials"]) == (worse, trials)


def test_an_answer_is_the_same_up_to_rounding_and_new_fields():
    then = {"angles": [1.0, None], "status": "ok", "x": np.array([1, np.nan])}
    assert regressions.is_same(then, then | {"angles": [1.00001, None], "new": 1})
    for change in (
        {"angles": [1.01, None]},
        {"angles": [1.0]},
        {"status": "no"},
        {"x": np.ones(2)},
    ):
        assert not regressions.is_same(then, then | change)


@pytest.mark.slow
def test_a_release_with_a_better_model_is_noticed_and_cached(tmp_path, monkeypatch, capsys):
    """The release is this tree, with the general network under the name of the paper's."""
    for part in packages.PARTS:
        shutil.copytree(packages.ROOT / part, tmp_path / part)
    pinned = tmp_path / "checkpoints/6f3f318"
    shutil.copy(pinned / "cfn-ao-indoor.json", tmp_path / "checkpoints/cfn-ao-paper.json")
    words = ["--against", tmp_path, "--cache", tmp_path / "cache", "--trials", 2]
    words = [*map(str, words), "--model", "cfn-ao-paper", "--case", "walls"]
    assert program.main(words) == 1
    printed = capsys.readouterr().out
    assert f"clearly worse than at {tmp_path}: 1" in printed
    monkeypatch.setattr(packages.Package, "_ask", None)
    assert program.main(words) == 1
    assert capsys.readouterr().out == printed


def test_an_unknown_commit_is_refused(capsys):
    with pytest.raises(SystemExit):
        program.main(["recover", "--against", "no-such-commit"])
    assert "neither a commit" in capsys.readouterr().err
