"""The manual's examples. ``python`` and ``sh`` blocks run in order; ``text`` blocks do not.

A ``text`` block straight after an example shows what that prints.
"""

import re
import runpy
import shlex
import sys
import textwrap
from pathlib import Path

import pytest
from helpers import ROOT

import unfold
from unfold.cli import main

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"(?:Save\s+this\s+as\s+`(\S+)`:\n\n)?^```(python|sh|yaml)\n(.*?)^```"
    r"(?:\n\n```text\n(.*?)^```)?",
    re.S | re.M,
)
# An example that shows a trained result runs here on a far smaller budget.
BUDGET = re.compile(r"(steps|trials)=\d{3}(?=\))")
NUMBER = re.compile(r"-?\d+\.?\d*")
GALLERY = runpy.run_path(str(ROOT / "docs/make_gallery.py"))
# Each takes about ten seconds or more, to calibrate, export, train or run a classical solver.
SLOW = {"guide.md", "deploy.md", "tutorial-weights.md", "learned_threshold", "unfolding", "paper"}


def case(value, name):
    return pytest.param(value, id=name, marks=[pytest.mark.slow] if name in SLOW else [])


@pytest.fixture(autouse=True)
def no_pixels_for_tensorboard(monkeypatch):
    """No example looks at them, and test_training.py draws each kind."""
    monkeypatch.setattr("unfold.evaluation.board.Board.figure", lambda *_: None)


@pytest.mark.parametrize(
    "page", [case(page, page.name) for page in PAGES if BLOCK.search(page.read_text("utf-8"))]
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "argv", ["unfold"])
    for name, language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
        elif language == "python":
            exec(compile(BUDGET.sub(r"\1=20", code) if shown else code, str(page), "exec"), {})
        elif language == "sh":
            for program, *words in map(shlex.split, code.splitlines()):
                assert program == "unfold"
                main(words)
        printed = capsys.readouterr()
        # Training differs too much between machines to compare.
        if shown and "train" not in code:
            check_shown(shown, printed.out + printed.err)


def check_shown(shown, printed):
    """Each line that is shown was printed, to about the last of four digits."""
    lines = [words_and_numbers(line) for line in printed.splitlines()]
    for line in shown.splitlines():
        words, numbers = words_and_numbers(line)
        assert (words, pytest.approx(numbers, rel=2e-3)) in lines, f"{line}\nis not in\n{printed}"


def words_and_numbers(line):
    return re.sub(r"[\s-]", "", NUMBER.sub("#", line)), list(map(float, NUMBER.findall(line)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "name", [case(path.stem, path.stem) for path in sorted((ROOT / "examples").glob("*.py"))]
)
def test_each_example_gives_its_page_of_the_gallery(name, tmp_path, monkeypatch):
    """If it does not, run `make gallery`. Training differs too much between machines to compare."""
    monkeypatch.setenv("STEPS", "2")
    now, then = (
        GALLERY["page"](name, tmp_path),
        (ROOT / f"docs/gallery/{name}.md").read_text("utf-8"),
    )
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert f"({name}.md)" in (ROOT / "docs/gallery/index.md").read_text("utf-8")
    (script, printed), (shown_script, shown) = (page.split("It prints:") for page in (now, then))
    assert script == shown_script
    if "unfold.train(" not in script:
        numbers, shown_numbers = (list(map(float, NUMBER.findall(t))) for t in (printed, shown))
        assert numbers == pytest.approx(shown_numbers, rel=0.1, abs=0.02)


def test_the_step_that_the_manual_quotes_is_the_solvers():
    quoted = re.search(r"```py\n(.*?)```", (ROOT / "docs/unfolding.md").read_text("utf-8"), re.S)[1]
    assert textwrap.indent(quoted, " " * 8) in (ROOT / "unfold/solvers/rocs/paper.py").read_text(
        "utf-8"
    )


def test_whatever_a_config_or_a_page_names_is_listed_as_public():
    files = [
        *(p for p in PAGES if p.name != "reference.md"),
        *(ROOT / "conf").rglob("*.yaml"),
        *(ROOT / "examples").glob("*.py"),
    ]
    names = {
        n for f in files for n in re.findall(r"(?<![\w/-])unfold\.([\w.]*\w)", f.read_text("utf-8"))
    }
    listed = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    assert [
        name for name in names | set(unfold.__all__) if not set(name.split(".")) <= listed
    ] == []
