"""A TI mmWave .cfg: the chirps of a frame, and where the board puts their antennas."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from unfold.errors import InputError
from unfold.io import text
from unfold.io.description import Description

# Each transmitter's place by its mask, in wavelengths along the receivers' line and above it.
THREE = {1: (0.0, 0.0), 2: (1.0, 0.5), 4: (2.0, 0.0)}
BOARDS = {"xwr16xx": {1: (0.0, 0.0), 2: (2.0, 0.0)}}
BOARDS |= dict.fromkeys(("xwr12xx", "xwr14xx", "xwr18xx", "xwr22xx", "xwr68xx"), THREE)
FOUR_LANES = ("xwr12xx", "xwr14xx", "xwr22xx")


class Commands:
    """The lines of a .cfg, by command in lower case."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path} does not exist")
        self.path, content = path, text.decode(path, None, lenient=True)
        platform = re.search(r"platform\s*:\s*(\S+)", content, re.IGNORECASE)
        self.platform = platform and platform[1].lower()
        self.lines: dict[str, list[list[str]]] = {}
        for line in content.splitlines():
            if words := line.partition("%")[0].split():
                self.lines.setdefault(words[0].lower(), []).append(words[1:])

    def all(self, command: str, count: int) -> list[list[float]]:
        """The numbers of each different line of a command, which needs at least ``count``."""
        try:
            found = {tuple(map(float, words)) for words in self.lines.get(command.lower(), [])}
        except ValueError:
            found = {()}
        if any(len(line) < count or not all(map(math.isfinite, line)) for line in found):
            raise InputError(f"{self.path} needs at least {count} numbers on each {command} line")
        return [list(line) for line in sorted(found)]

    def one(self, command: str, count: int) -> list[float]:
        """The numbers of a command that must have one meaning."""
        found = self.all(command, count)
        if len({tuple(line[:count]) for line in found}) != 1:
            raise InputError(f"{self.path} needs one {command} line with at least {count} numbers")
        return found[0]


@dataclass
class Profile:
    """What a .cfg says about its capture.

    Attributes:
        masks: The transmitters of each chirp of a loop, after any decoding.
        coded: Which two chirps of a loop are the sum and the difference of two transmitters.
        receivers: Their numbers, from 0.
        chirp: The radar's physical parameters.
    """

    loops: int
    samples: int
    masks: list[int]
    coded: tuple[int, int] | None
    receivers: list[int]
    board: str | None
    real: bool
    q_first: bool
    four_lanes: bool
    chirp: Description

    def positions(self) -> list[float] | None:
        """Each channel's place on the line, or NaN if it is above it. None if unknown."""
        places = BOARDS.get(self.board or "")
        # Without a board's name, only what the common ones share can be assumed.
        usual = self.board is None and ({*self.masks} <= {1, 4} or len({*self.masks}) == 1)
        if places is None and not usual:
            return None
        if len({*self.masks}) == 1:
            return [receiver / 2 for _ in self.masks for receiver in self.receivers]
        spots = [(places or THREE).get(mask, (math.nan, math.nan)) for mask in self.masks]
        if not (heights := [up for _, up in spots if not math.isnan(up)]):
            return None
        line = max(sorted(heights), key=heights.count)
        return [x + r / 2 if up == line else math.nan for x, up in spots for r in self.receivers]


def read(path: Path, board: str | None) -> Profile:
    """Read a .cfg. ``board`` takes the place of its platform line."""
    commands = Commands(path)

    def refuse(what: str) -> InputError:
        return InputError(f"{path} describes {what}, which is not read here; convert it to .npy")

    if any(line[0] != 1 for line in commands.all("dfeDataOutputMode", 1)):
        raise refuse("subframes or a continuous wave")
    first, last, loops = map(int, commands.one("frameCfg", 3)[:3])
    receivers, transmitters = (int(mask) for mask in [*commands.one("channelCfg", 1), 0][:2])
    if not (0 <= first <= last < 512 and loops > 0 and 0 < receivers < 16):
        raise InputError(f"{path} describes an empty frame; check frameCfg and channelCfg")
    chirps = _chirps(commands, range(first, last + 1), transmitters)
    profiles = [
        p
        for p in commands.all("profileCfg", 11)
        if not commands.all("chirpCfg", 8) or p[0] == chirps[0][0]
    ]
    if len({tuple(profile[:11]) for profile in profiles}) != 1:
        raise InputError(f"{path} needs one profileCfg line for the chirps of its frame")
    if len({chirp[:-1] for chirp in chirps}) > 1 or any(chirps[0][1:-1]):
        raise refuse("chirps that differ within a frame")
    _, start, idle, delay, ramp, _, _, slope, _, samples, rate = profiles[0][:11]
    if min(samples, rate, ramp, start) <= 0 or slope == 0:
        raise InputError(f"{path}: profileCfg needs a frequency, ramp, slope, samples and rate")

    buffer = commands.one("adcbufCfg", 4)
    real, swapped, by_receiver = buffer[-4:-1]  # Before SDK 2 there is no subframe in front.
    bits, kind = [*commands.one("adcCfg", 1), 1][:2]
    board = board or (
        commands.platform and re.sub(r"^[ai]wr(\d\d)\d\d$", r"xwr\1xx", commands.platform)
    )
    four_lanes = board in FOUR_LANES or (board is None and len(buffer) == 4 and not by_receiver)
    if bits != 2:
        raise refuse("samples of under 16 bits")
    for _, has_header, data_format, *has_user_data in commands.all("lvdsStreamCfg", 3):
        # Formats above 1 put each chirp's parameters and quality among its samples.
        if has_header or data_format > 1 or any(has_user_data):
            raise refuse("an lvdsStreamCfg with LVDS headers, or with more than the ADC's samples")
    if not four_lanes and (not by_receiver or samples % 2):
        raise refuse("two lanes with interleaved receivers or an odd number of samples")
    masks, coded = [int(chirp[-1]) for chirp in chirps], None
    for _, _, plus, minus, *_ in (line for line in commands.all("bpmCfg", 4) if line[1]):
        coded = int(plus) - first, int(minus) - first
        if not all(0 <= at < len(masks) and masks[at].bit_count() == 2 for at in coded):
            raise refuse("a bpmCfg whose chirps do not have two transmitters")
        both = masks[coded[0]]
        lowest = both & -both  # Its lowest set bit, which is the first transmitter.
        masks[coded[0]], masks[coded[1]] = lowest, both - lowest
    chirp = Description(
        slope=slope * 1e12,
        sample_rate=rate * 1e3,
        # A target's phase follows the frequency in the middle of the samples.
        carrier=start * 1e9 + slope * 1e6 * (delay + 1e3 * (samples - 1) / (2 * rate)),
        chirp_time=(idle + ramp) * 1e-6 * len(masks),
    )
    enabled = [number for number in range(4) if receivers >> number & 1]
    is_real = bool(real) or kind == 0
    return Profile(
        loops=loops,
        samples=int(samples),
        masks=masks,
        coded=coded,
        receivers=enabled,
        board=board,
        real=is_real,
        q_first=bool(swapped),
        four_lanes=four_lanes,
        chirp=chirp,
    )


def _chirps(commands: Commands, numbers: range, enabled: int) -> list[tuple[float, ...]]:
    """For each chirp of a loop: its profile, four departures from it, and its transmitters."""
    lines = commands.all("chirpCfg", 8)
    if not lines:
        masks = [1 << bit for bit in range(3) if enabled >> bit & 1]
        if len(masks) == len(numbers):
            return [(0, 0, 0, 0, 0, mask) for mask in masks]
        if len(numbers) == 1:
            return [(0, 0, 0, 0, 0, 0)]
    found = [{tuple(line[2:8]) for line in lines if line[0] <= n <= line[1]} for n in numbers]
    if any(len(each) != 1 for each in found):
        raise InputError(f"{commands.path} needs one chirpCfg line for each chirp of frameCfg")
    return [each.pop() for each in found]
