"""Files without a header: TI DCA1000 captures and packed bits."""

import math
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io import text
from unfold.io.variables import Contents, Variable


def packed_bits(path: Path, shape: tuple[int, ...], bit_order: str, iq: bool) -> Contents:
    """Frames of ``shape`` samples, eight bits to a byte with no gaps; I before Q if ``iq``."""
    data = np.memmap(path, np.uint8, "r")
    size = math.prod(shape) * (1 + iq)
    frames, spare = divmod(8 * len(data), size)
    if frames == 0 or spare >= 8:
        raise InputError(
            f"{path} holds {8 * len(data)} bits, which is not a whole number of frames of {size} "
            "bits; check the shape given to --packed"
        )

    def rows(start: int, stop: int) -> np.ndarray:
        packed = data[start * size // 8 : -(-stop * size // 8)]
        bits = np.unpackbits(packed, bitorder="little" if bit_order == "little" else "big")
        bits = bits[start * size % 8 :][: (stop - start) * size].astype(np.float32)
        return bits[0::2] + 1j * bits[1::2] if iq else bits

    if frames == 1:
        return Contents({"y": Variable.of(rows(0, 1).reshape(shape))})
    return Contents({"y": Variable.by_rows((frames, *shape), iq, rows)})


def dca1000(path: Path, cfg: str | None, iq_order: str | None, chirps: int | None) -> Contents:
    """A two-lane capture of complex 16-bit samples, as ``(frames, chirps, antennas, samples)``.

    Args:
        path: The samples without packet headers: two of one part, then two of the other.
        cfg: The radar's .cfg; by default the one beside ``path``.
        iq_order: ``iq`` or ``qi``; by default what ``adcbufCfg`` says.
        chirps: Chirps per frame and transmitter; by default what ``frameCfg`` says.
    """
    profile = _Profile(Path(cfg) if cfg else _beside(path))
    _, start_ghz, idle, _, ramp, _, _, slope, _, samples, rate = profile.line("profileCfg", 11)
    first, last, loops = map(int, profile.line("frameCfg", 3))
    _, real, swapped, by_receiver = profile.line("adcbufCfg", 4)
    headers = "lvdsStreamCfg" in profile.lines and profile.line("lvdsStreamCfg", 2)[1]
    if real or profile.line("adcCfg", 1)[0] != 2 or not by_receiver or headers or samples % 2:
        raise InputError(
            f"{profile.path} describes a layout that is not read here. Expected an even number of "
            "complex 16-bit samples, one receiver after another, without LVDS headers"
        )
    transmitters, receivers = last - first + 1, int(profile.line("channelCfg", 1)[0]).bit_count()
    shape = (chirps or loops, transmitters * receivers, int(samples))
    if min(shape) < 1:
        raise InputError(f"{profile.path} describes an empty frame of shape {shape}")
    size, chirp_bytes = path.stat().st_size, 4 * shape[1] * shape[2]
    frames, spare = divmod(size, shape[0] * chirp_bytes)
    if spare:
        raise InputError(
            f"{path} holds {size / chirp_bytes:g} chirps per transmitter; a frame has {shape[0]}. "
            + (
                "Give the true number with --chirps"
                if size % chirp_bytes == 0
                else "The file is cut short, or still has its packet headers"
            )
        )
    words = np.memmap(path, "<i2", "r").reshape(frames, -1, 2, 2)
    q_first = iq_order == "qi" if iq_order else bool(swapped)

    def rows(start: int, stop: int) -> np.ndarray:
        parts = words[start:stop].astype(np.float32)
        return parts[:, :, int(q_first)] + 1j * parts[:, :, int(not q_first)]

    settings = {
        "slope": slope * 1e12,
        "sample_rate": rate * 1e3,
        "carrier": start_ghz * 1e9,
        "chirp_time": (idle + ramp) * 1e-6 * transmitters,
        "transmitters": transmitters,
    }
    axes = ("frames", "chirps", "channels", "samples")
    return Contents({"samples": Variable.by_rows((frames, *shape), True, rows, axes)}, settings)


def _beside(path: Path) -> Path:
    named, found = path.with_suffix(".cfg"), sorted(path.parent.glob("*.cfg"))
    if named.is_file() or len(found) == 1:
        return named if named.is_file() else found[0]
    raise InputError(
        f"{path} has no header. Name its radar's .cfg with --cfg, or give --packed for bare bits"
    )


class _Profile:
    """The commands of a TI mmWave .cfg."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path} does not exist")
        self.path = path
        self.lines: dict[str, list[list[str]]] = {}
        for line in text.decode(path, None, lenient=True).splitlines():
            if words := line.partition("%")[0].split():
                known = (n for n in _COMMANDS if n.lower() == words[0].lower())
                self.lines.setdefault(next(known, words[0]), []).append(words[1:])

    def line(self, command: str, count: int) -> list[float]:
        """The first ``count`` numbers of a command that must have one meaning."""
        found = {tuple(words[:count]) for words in self.lines.get(command, [])}
        try:
            (words,) = found
            numbers = [float(word) for word in words]
        except ValueError:
            numbers = []
        if len(numbers) < count:
            raise InputError(f"{self.path} needs one {command} line with at least {count} numbers")
        return numbers


_COMMANDS = ("profileCfg", "frameCfg", "adcbufCfg", "adcCfg", "channelCfg", "lvdsStreamCfg")
