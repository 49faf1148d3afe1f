"""Raw captures of TI radars, as the DCA1000 card saves them."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io import ti_config
from unfold.io.variables import Contents, Variable
from unfold.options import FileOptions

# The card writes zeros for a lost packet. No converter gives this many in a row.
LOST_WORDS = 64
# A packet has this many bytes after a header of one of these sizes, which starts with its number.
PAYLOAD, HEADERS = 1456, (10, 14)


def read(path: Path, options: FileOptions) -> Contents:
    """16-bit samples without packet headers, as ``(frames, chirps, channels, samples)``."""
    chirps, iq_order = options.chirps, options.iq_order
    profile = ti_config.read(Path(options.cfg) if options.cfg else _beside(path), options.board)
    turns, receivers = len(profile.masks), len(profile.receivers)
    parts = 1 if profile.real else 2
    stored = (
        chirps or profile.loops,
        turns,
        4 if profile.four_lanes else receivers,
        profile.samples,
    )
    words, notes = _whole_frames(path, stored, parts, chirps is not None)
    q_first = iq_order == "qi" if iq_order else profile.q_first

    def rows(start: int, stop: int) -> np.ndarray:
        values = words[start:stop].astype(np.float32)
        if parts == 2:  # Each lane has a word of one part, and then a word of the other.
            values = values.reshape(-1, 2, 4 if profile.four_lanes else 2)
            first, second = values[:, 0], values[:, 1]
            values = second + 1j * first if q_first else first + 1j * second
        if profile.four_lanes:
            values = values.reshape(-1, *stored[:2], stored[3], 4).swapaxes(3, 4)
            live = np.flatnonzero(values.any((0, 1, 2, 4)))
            values = values[:, :, :, live if len(live) == receivers else range(receivers)]
        return values

    def lost(frame: int) -> int:
        edges = np.flatnonzero(np.diff(words[frame] == 0, prepend=False, append=False))
        runs = edges[1::2] - edges[::2]
        return 2 * int(runs[runs >= LOST_WORDS].sum())

    positions = profile.positions()
    if profile.board == "xwr68xx" or (positions and not profile.board and turns > 1):
        notes.append("taking the antennas as on TI's BOOST and ISK boards; `board=` says otherwise")
    delays = [turn / turns for turn in range(turns) for _ in range(receivers)]
    coded = profile.coded and [range(t * receivers, (t + 1) * receivers) for t in profile.coded]
    header = replace(profile.chirp, layout=positions or [], delays=delays, coded=coded)
    shape = (len(words), stored[0], turns * receivers, stored[3])
    samples = Variable.by_rows(shape, parts == 2, rows, ("frames", "chirps", "channels", "samples"))
    return Contents({"samples": samples}, header, notes, lost)


def _whole_frames(
    path: Path, shape: tuple[int, ...], parts: int, stated: bool
) -> tuple[np.ndarray, list[str]]:
    """``(frames, words)``, and a note if a frame is left over."""
    size, loop = path.stat().st_size, 2 * parts * math.prod(shape[1:])
    frames, spare = divmod(size, shape[0] * loop)
    with path.open("rb") as file:
        head = file.read(PAYLOAD + 2 * max(HEADERS))
    first, *second = (head[at : at + 4] for at in (0, *(PAYLOAD + size for size in HEADERS)))
    if first == (1).to_bytes(4, "little") and (2).to_bytes(4, "little") in second:
        raise InputError(f"{path} still has its packet headers; reorder it with TI's tool first")
    if frames == 0 or (spare and stated and size % loop == 0):
        raise InputError(
            f"{path} holds {size / loop:g} chirps per transmitter; a frame has {shape[0]}. "
            + ("Give the true number with `chirps=`" if size % loop == 0 else "It is cut short")
        )
    words = np.memmap(path, "<i2", "r", shape=(frames, shape[0] * loop // 2))
    cut = f"{path} ends within frame {frames}, which is left out; if it was not cut, check its .cfg"
    return words, [cut] if spare else []


def _beside(path: Path) -> Path:
    named, found = path.with_suffix(".cfg"), sorted(path.parent.glob("*.cfg"))
    if named.is_file() or len(found) == 1:
        return named if named.is_file() else found[0]
    raise InputError(
        f"{path} has no header. Name its radar's .cfg with `cfg=`, or give `raw=` for I/Q samples "
        "or `packed=` for bare bits"
    )
