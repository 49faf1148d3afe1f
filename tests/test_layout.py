"""The package keeps the order that CONTRIBUTING.md gives."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYOUT = (ROOT / "CONTRIBUTING.md").read_text("utf-8").split("## Layout")[1].split("\n#")[0]
ORDER = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", LAYOUT, re.MULTILINE)))


def imported(package):
    """Each module of the library that the package imports, with a file that does."""
    found = {}
    for path in (ROOT / "unfold" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                found |= {f"{node.module}.{alias.name}": path.name for alias in node.names}
            elif isinstance(node, ast.Import):
                found |= {alias.name: path.name for alias in node.names}
    return {name: path for name, path in found.items() if name.startswith("unfold.")}


def test_the_map_lists_every_package():
    assert sorted(ORDER) == sorted(path.parent.name for path in ROOT.glob("unfold/*/__init__.py"))


@pytest.mark.parametrize("package", ORDER)
def test_imports_point_upwards(package):
    below = ORDER[ORDER.index(package) + 1 :]
    assert {n: path for n, path in imported(package).items() if n.split(".")[1] in below} == {}


def test_a_fit_knows_no_solver():
    framework = ("unfold.core.solver", "unfold.core.constants", "unfold.core.forms")
    assert [name for name in imported("refine") if name.startswith(framework)] == []
