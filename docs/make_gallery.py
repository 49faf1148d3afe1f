"""Run each script in ``examples``, and write its gallery page with its output and picture."""

import ast
import contextlib
import io
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent
EXAMPLES, GALLERY = DOCS.parent / "examples", DOCS / "gallery"
SECTIONS = {
    "Get an answer": ("directions", "circle", "channel", "image", "ranges", "calibration"),
    "Train a network": ("unfolding", "training", "own_solver", "learned_threshold", "paper"),
}


def parts(name: str) -> tuple[str, str, str]:
    """An example's title, the rest of its docstring, and its code."""
    source = (EXAMPLES / f"{name}.py").read_text("utf-8")
    module = ast.parse(source)
    title, _, about = (ast.get_docstring(module) or "").partition("\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :])
    return title.rstrip("."), about.strip(), code.strip()


def page(name: str, folder: Path) -> str:
    """Run an example in ``folder``, where it leaves its picture, and give its page."""
    printed = io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    title, about, code = parts(name)
    return (
        f"# {title}\n\n{about}\n\n![{title}]({name}.png)\n\n"
        f"This is `examples/{name}.py`:\n\n```py\n{code}\n```\n\n"
        f"It prints:\n\n```text\n{printed.getvalue().strip()}\n```\n"
    )


def index() -> str:
    """The page of small pictures."""
    lines = [
        "# Gallery",
        "",
        "Each page shows a script from `examples`, with what it printed and drew.",
    ]
    for section, names in SECTIONS.items():
        cells = [f"[![]({name}.png) {parts(name)[0]}]({name}.md)" for name in names]
        rows = [" | ".join(cells[first : first + 2]) for first in range(0, len(cells), 2)]
        lines += ["", f"## {section}", "", "| | |", "|---|---|", *(f"| {row} |" for row in rows)]
    return "\n".join(lines) + "\n"


def main(names: list[str]) -> None:
    """Write the pages of these examples, or of all."""
    GALLERY.mkdir(exist_ok=True)
    for name in names or [name for section in SECTIONS.values() for name in section]:
        with tempfile.TemporaryDirectory() as folder:
            (GALLERY / f"{name}.md").write_text(page(name, Path(folder)), "utf-8")
            shutil.copy(Path(folder) / f"{name}.png", GALLERY)
    (GALLERY / "index.md").write_text(index(), "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
