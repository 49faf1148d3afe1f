"""The flags of the commands that take a user's file."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from unfold import __version__
from unfold.errors import InputError

BOARDS = ("xwr12xx", "xwr14xx", "xwr16xx", "xwr18xx", "xwr22xx", "xwr68xx", "unknown")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False)
        # argparse would take a list such as -32,32 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _typed(convert: Callable[[str], Any], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}") from None

    return parse


def _at_least(kind: type, least: float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if not least <= (value := kind(text)) < math.inf:
            raise ValueError
        return value

    return convert


def _list(convert: Callable[[str], Any]) -> Callable[[str], tuple[Any, ...]]:
    return lambda text: tuple(convert(part.strip()) for part in text.split(","))


_count = _typed(_at_least(int, 1), "a whole number from 1")
_index = _typed(_at_least(int, 0), "a whole number from 0")
_positive = _typed(_at_least(float, 1e-300), "a number above zero")
_number = _typed(_at_least(float, -1e300), "a number")
_counts = _typed(_list(_at_least(int, 1)), "whole numbers from 1, separated by commas")
_indices = _typed(_list(_at_least(int, 0)), "whole numbers from 0, separated by commas")
_numbers = _typed(_list(_at_least(float, -1e300)), "numbers separated by commas")
_roles = _typed(lambda text: dict(_list(lambda pair: pair.split("="))(text)), "ROLE=COLUMN,...")


def _positions(text: str) -> Any:
    """Numbers, pairs of numbers, or else the name of a variable or a file."""
    try:
        rows = [[float(number) for number in item.split(":")] for item in text.split(",")]
    except ValueError:
        return text
    return tuple(row[0] if len(row) == 1 else tuple(row) for row in rows)


def _direction(text: str) -> Any:
    angles = _numbers(text)
    return angles[0] if len(angles) == 1 else angles


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    top = _Parser(
        prog="unfold", description="Solvers for radars and arrays that measure very little."
    )
    top.add_argument("--version", action="version", version=f"unfold {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    _doa(command("doa", "directions of arrival from one-bit or magnitude snapshots"))
    _recover(command("recover", "a sparse vector from the signs of its measurements"))
    _image(command("image", "a range-Doppler image and its targets from one-bit frames"))
    _locate(command("locate", "positions from ranges with outliers"))
    _calibrate(command("calibrate", "an array's gains and offsets from its own one-bit frames"))
    _simulate(command("simulate", "write an example file for one of the commands above"))
    add = command("check", "run every solver on a device and on the CPU, and compare").add_argument
    add("--device", default="cuda", help="default: cuda")
    command("train", "train an unfolded solver (Hydra overrides)")
    command("compare", "compare solvers on held-out problems (Hydra overrides)")
    command("benchmark", "time the solvers beside their peers (Hydra overrides)")
    return top


def _common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    add = parser.add_argument_group("solver").add_argument
    add("--mode", choices=("unfolded", "classical"), default="unfolded", help="default: unfolded")
    add(
        "--model", metavar="NAME|FILE", help="a shipped or trained model, in place of the usual one"
    )
    add("--device", default="cpu", help="such as cuda; default: cpu")
    add("--no-refine", dest="refine", action="store_false", help="skip the likelihood refinement")
    add = parser.add_argument_group("output").add_argument
    add("--json", dest="as_json", action="store_true", help="print the fields, not the table")
    add("--output", type=Path, metavar="FILE", help="save as .json, .csv, .npz or .mat")
    add("--plot", type=Path, metavar="FILE", help="draw the first frame, as .png, .pdf or .svg")
    parser.add_argument("--encoding", help="of a table that is not UTF-8 or UTF-16")


def _capture(parser: argparse.ArgumentParser, layout: str, dither: str | None) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--variable", metavar="NAME", help="the measurements; I,Q for separate parts")
    add("--axes", type=_list(str.lower), help=f"a name for each axis, from: frames, {layout}, iq")
    add("--frame", type=_index, metavar="N", help="only this frame, counted from 0")
    add("--drop", type=_indices, default=(), metavar="N,...", help="channels to leave out, from 0")
    add(
        "--packed",
        type=_counts,
        metavar="SHAPE",
        help="the file is bare bits, in frames of this shape",
    )
    add("--bit-order", choices=("big", "little"), default="big", help="of --packed; default: big")
    add("--skip-bad", action="store_true", help="leave out frames or snapshots that hold NaN")
    add("--unsigned", choices=("wrap", "offset", "keep"), help="how to read unsigned words")
    add(
        "--quantize",
        action="store_true",
        help="pass full-precision data through a one-bit converter",
    )
    if dither is None:
        return
    add("--dither", choices=("auto", "zero", "gaussian", "uniform", "levels"),
        help=f"that converter's threshold; default: {dither}")  # fmt: skip
    add("--seed", type=_index, default=0, help="of that threshold; default: 0")
    add("--threshold", metavar="NAME|FILE|NUMBER", help="what the signs were taken against")
    add("--interleaved", action="store_true", help="I and Q alternate along the last axis")
    add("--conjugate", action="store_true", help="for rigs with the opposite phase convention")
    parser.add_argument("more", nargs="*", type=Path, metavar="FILE", help="one for each channel")
    add("--raw", metavar="TYPE", help="the file is bare samples: cf32, ci16, ci8, cu8, ri16, ...")
    add("--channels", type=_count, help="that alternate in a --raw file")
    add(
        "--board", type=str.lower, choices=BOARDS, help="the TI board; default: the .cfg's platform"
    )
    add("--cfg", metavar="FILE", help="the TI .cfg of a DCA1000 .bin")
    add("--iq-order", choices=("iq", "qi"), help="of a DCA1000 .bin; default: as its .cfg says")
    add("--chirps", type=_count, help="per frame, of a DCA1000 .bin or a SigMF recording")


def _array(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    _capture(parser, "sensors, snapshots", "gaussian")
    add = parser.add_argument_group("array").add_argument
    add("--sensors", type=_count, help="their number, which tells the axes apart")
    add("--spacing", type=_positive, help="in wavelengths; default: 0.5, or 0.25 with --dual")
    add("--positions", type=_positions, metavar="P,...|NAME|FILE",
        help="along a line; or X:Y,... on a plane; or a variable or table of them")  # fmt: skip
    add("--circle", type=_numbers, metavar="RADIUS[,AZIMUTH]",
        help="evenly on a circle, counter-clockwise from that azimuth; default: 0")  # fmt: skip
    add("--position-unit", choices=("wavelengths", "m", "cm", "mm", "in"),
        help="of --spacing, --positions and --circle; default: wavelengths")  # fmt: skip
    add("--carrier", type=_positive, metavar="HZ", help="the tuned frequency; default: the file's")
    add("--wave-speed", type=_positive, metavar="M/S", help="343 for sound; default: light's")
    add("--band", type=_numbers, metavar="CENTRE,WIDTH",
        help="keep one channel, in Hz from the tuned frequency")  # fmt: skip
    add("--sample-rate", type=_positive, metavar="HZ", help="for --band; default: the file's")
    add("--snapshots", type=_count, help="cut a long recording into frames of this many")
    return add


def _doa(parser: argparse.ArgumentParser) -> None:
    _common(parser)
    add = _array(parser)
    add("--dual", type=_counts, metavar="N,M", help="sensors on each line, for magnitudes")
    add("--tilt", type=_number, help="degrees between the two lines")
    add("--sources", type=_count, help="their number, if known: use ROCSDoA in place of RoS")
    add("--sector", type=_numbers, metavar="LOW,HIGH", help="the angles to look between")
    add("--elevation", type=_number, help="of all sources above a plane, if known")
    add("--false-alarm", type=_positive, metavar="CHANCE",
        help="of a false source in a frame; default: 0.005")  # fmt: skip
    add("--calibration", type=Path, metavar="FILE", help="from unfold calibrate")
    add("--gain-tolerance", type=_positive, metavar="RMS",
        help="the gains' relative error, where the data cannot show it; default: 0.1")  # fmt: skip


def _calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--output", type=Path, metavar="FILE", help="save the calibration as .json")
    add(
        "--reference",
        type=_direction,
        metavar="ANGLE[,ELEVATION]",
        help="of a source in the first frame",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the gains, as .png, .pdf or .svg")
    add("--json", dest="as_json", action="store_true", help="print the fields, not the table")
    add("--device", default="cpu", help="such as cuda; default: cpu")
    add("--encoding", help="of a table that is not UTF-8 or UTF-16")
    _array(parser)


def _recover(parser: argparse.ArgumentParser) -> None:
    _common(parser)
    _capture(parser, "measurements", None)
    parser.add_argument("--matrix", metavar="NAME|FILE", help="default: the variable matrix or A")
    parser.add_argument("--sparsity", type=_count, help="the number of non-zeros")


def _image(parser: argparse.ArgumentParser) -> None:
    _common(parser)
    _capture(parser, "chirps, channels, samples", "auto")
    add = parser.add_argument_group("image").add_argument
    add("--variant", choices=("spice", "likes", "slim", "iaa", "slim-fast"),
        help="default: slim, or slim-fast for a large frame")  # fmt: skip
    add("--oversample", type=_counts, metavar="R[,D]", help="grid points per bin; default: 4")
    add("--targets", type=_count, default=32, help="the most to list; default: 32")
    add("--channel", type=_index, help="use one antenna; without it, all give each target an angle")
    add = parser.add_argument_group("radar").add_argument
    add("--samples", type=_count, help="per chirp, to cut a SigMF recording")
    add("--code", metavar="NAME|FILE|mseq", help="the ±1 chips of a PMCW radar")
    add("--slope", type=_number, help="of the chirp, in Hz/s")
    add("--sample-rate", type=_positive, help="in Hz; for PMCW, the chip rate")
    add("--carrier", type=_positive, help="in Hz")
    add("--chirp-time", type=_positive, help="seconds from one chirp of a transmitter to its next")
    add("--spacing", type=_positive, help="of the antennas, in wavelengths; default: 0.5")
    add("--positions", type=_numbers, metavar="P,...", help="of the antennas, in wavelengths")
    add("--calibration", type=Path, metavar="FILE", help="from unfold calibrate")
    add("--transmitters", type=_count, help="that take turns, whose motion phase is removed")


def _locate(parser: argparse.ArgumentParser) -> None:
    _common(parser)
    add = parser.add_argument
    add("more", nargs="*", type=Path, metavar="FILE", help="more tables of the same log")
    add("--height", type=_number, help="the target's z, if known")
    add("--range-unit", choices=("m", "km", "cm", "mm", "ft", "in"), help="default: the header's")
    add(
        "--missing", type=_numbers, default=(), metavar="CODE,...", help="values that mean no range"
    )
    add("--minus-baseline", action="store_true", help="bistatic ranges lack the direct path")
    add(
        "--min-anchors", type=_count, default=1, help="leave out fixes with fewer distinct stations"
    )
    add = parser.add_argument_group("tables").add_argument
    add("--columns", type=_roles, default={}, metavar="ROLE=COLUMN,...",
        help="by name or by number from 1, such as time=1,range=5,x=6,y=7,z=8")  # fmt: skip
    add("--window", type=_positive, metavar="SECONDS", help="group by time, not by the fix column")
    add("--time-unit", choices=("s", "ms", "us", "ns", "days"), help="default: as the times show")
    add("--anchors", type=Path, metavar="FILE", help="a table of anchor id, x, y and z")
    add("--tag", help="only this tag")
    add("--tags", type=_count, help="their number, in a table with a column per anchor and tag")
    add("--tag-order", choices=("fastest", "slowest"), default="fastest",
        help="how the tags vary along those columns; default: fastest")  # fmt: skip


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "kind", choices=("doa", "circle", "stream", "magnitudes", "recover", "image", "locate")
    )
    parser.add_argument("file", type=Path, metavar="FILE", help=".npz or .mat, with the truth")
    parser.add_argument("--frames", type=_count, help="this many, along a first axis")
    parser.add_argument("--snr", type=_number, help="in dB, for all but recover and locate")
    parser.add_argument("--seed", type=_index, default=0, help="default: 0")
    parser.add_argument(
        "--force", action="store_true", help="replace a file that this command did not write"
    )
