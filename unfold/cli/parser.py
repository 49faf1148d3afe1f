"""The flags of the commands that take a user's file. They come from :mod:`unfold.options`."""

import argparse
import re
from dataclasses import Field
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from unfold import __version__, options
from unfold.cli.messages import as_flags
from unfold.declarations import Kind, Options, choices, meaning
from unfold.errors import InputError

ANSWERING = {
    "doa": "directions of arrival from one-bit or magnitude snapshots",
    "recover": "a sparse vector from the signs of its measurements",
    "image": "a range-Doppler image and its targets from one-bit frames",
    "locate": "positions from ranges with outliers",
    "calibrate": "an array's gains and offsets from its one-bit frames",
}
EXAMPLES = ("doa", "circle", "stream", "magnitudes", "recover", "image", "locate")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)
        # argparse would take a list such as -32,32 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    top = _Parser(
        prog="unfold", description="Solvers for radars and arrays that measure very little."
    )
    top.add_argument("--version", action="version", version=f"unfold {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    for name, summary in ANSWERING.items():
        _answering(command(name, summary), name, options.OF_TASK[name])
    simulate = command("simulate", "write an example file for one of the commands above")
    simulate.add_argument("kind", choices=EXAMPLES)
    simulate.add_argument("file", type=Path, metavar="FILE", help=".npz or .mat, with the truth")
    _add_flags(simulate, options.SimulateOptions)
    export = command("export", "write a network as a file that runs without unfold")
    export.add_argument("model", metavar="MODEL", help="A shipped name or a saved model.")
    needed = partial(export.add_argument, type=Path, required=True)
    needed("--like", metavar="CAPTURE", help="Its frames fix the shapes.")
    needed("--output", metavar="FILE", help=".onnx or .pt2")
    export.epilog = "Further flags describe the capture, as for the command that solves it."
    add = command("check", "run every solver on a device and on the CPU, and compare").add_argument
    add("--device", default="cuda", help="default: cuda")
    command("train", "train an unfolded solver (Hydra overrides)")
    command("compare", "compare solvers on held-out problems (Hydra overrides)")
    command("benchmark", "time the solvers beside their peers (Hydra overrides)")
    return top


def parsed(words: list[str]) -> dict[str, Any]:
    """The command and its flags. Those of an export's capture depend on the model, and are left."""
    if words[:1] != ["export"]:
        return vars(parser().parse_args(words))
    known, others = parser().parse_known_args(words)
    return vars(known) | {"others": others}


def capture_flags(task: str | None, words: list[str]) -> dict[str, Any]:
    """The keywords that these flags give a ``task``, or without one give :func:`unfold.read`."""
    own = _Parser(prog=f"unfold {task or 'export'}")
    _add_flags(own, options.OF_TASK[task] if task else options.FileOptions)
    return vars(own.parse_args(words))


def _answering(parser: argparse.ArgumentParser, name: str, keywords: type[Options]) -> None:
    """The files, the function's keywords, and what to do with its answer."""
    stream = None if name == "calibrate" else "Or - for standard input."
    parser.add_argument("file", type=Path, metavar="FILE", help=stream)
    if name != "recover":
        more = "More tables of the same log." if name == "locate" else "One for each channel."
        parser.add_argument("more", nargs="*", type=Path, metavar="FILE", help=more)
    _add_flags(parser, keywords)
    formats = ".json" if name == "calibrate" else ".json, .csv, .npz or .mat"
    add = parser.add_argument_group("output").add_argument
    add("--json", dest="as_json", action="store_true", help="Print the fields, not the table.")
    add("--output", type=Path, metavar="FILE", help=f"Save the answer as {formats}.")
    add("--plot", type=Path, metavar="FILE", help="Draw it, as .png, .pdf or .svg.")


def _add_flags(parser: argparse.ArgumentParser, keywords: type[Options]) -> None:
    groups: dict[str, Any] = {}
    for title, declarations in keywords.groups():
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        for declared in declarations:
            if declared.metadata["kind"] is not None:
                _add_flag(groups[title], declared)


def _add_flag(group: Any, declared: Field[Any]) -> None:
    flag, words = declared.name.replace("_", "-"), as_flags(meaning(declared))
    add = partial(group.add_argument, dest=declared.name, default=declared.default)
    if declared.type is not bool:
        convert = partial(_converted, declared.metadata["kind"])
        allowed, shown = choices(declared) or None, declared.metadata["shown"]
        add(f"--{flag}", type=convert, choices=allowed, metavar=shown, help=words)
    elif declared.default:
        add(f"--no-{flag}", action="store_false", help=f"Do not {words[0].lower()}{words[1:]}")
    else:
        add(f"--{flag}", action="store_true", help=words)


def _converted(kind: Kind, text: str) -> Any:
    try:
        return kind.check(kind.parse(text)) if kind.check else kind.parse(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected {kind.expected}, got {text!r}") from None
