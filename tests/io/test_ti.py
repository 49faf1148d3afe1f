"""DCA1000 captures of two targets, built here from the chirp's own equation."""

from pathlib import Path

import numpy as np
import pytest

# Metres, metres a second, degrees and amplitude.
TARGETS = [(1.5, 0.0, 20.0, 300), (3.0, 1.0, -35.0, 200)]
COMMON, SIXTEEN = {1: (0, 0), 2: (1, 0.5), 4: (2, 0)}, {1: (0, 0), 2: (2, 0)}
LIGHT = 299_792_458


def write(
    masks=(1, 4),
    rx=15,
    platform="xWR18xx",
    slope=70,
    real=False,
    bpm=False,
    up=0.0,
    frames=1,
    more="",
):
    places, lanes = SIXTEEN if platform == "xWR16xx" else COMMON, platform == "xWR14xx"
    receivers = np.flatnonzero([rx >> bit & 1 for bit in range(4)])
    loop, turn, antenna, sample = np.ix_(range(16), range(len(masks)), receivers, range(32))
    frequency = 79e9 + slope * 1e12 * (7e-6 + sample / 2e6)
    signal = 0
    for metres, speed, angle, amplitude in TARGETS:
        delay = 2 * (metres / 2 + speed * (loop * len(masks) + turn) * 1e-4) / LIGHT
        sine = np.sin(np.radians(angle))
        each = {mask: np.exp(2j * np.pi * (x * sine + z * up)) for mask, (x, z) in places.items()}
        sent = np.array([each[1] + each[4], each[1] - each[4]] if bpm else [each[m] for m in masks])
        signal = signal + amplitude * sent[turn] * np.exp(
            2j * np.pi * (frequency * delay + antenna * sine / 2)
        )
    signal = signal + 40 * np.random.default_rng(0).standard_normal((frames, *signal.shape, 2)) @ [
        1,
        1j,
    ]
    signal = signal.swapaxes(-1, -2).reshape(-1, 4) if lanes else signal.reshape(-1, 2)
    (signal.real if real else np.hstack([signal.real, signal.imag])).round().astype("<i2").tofile(
        "a.bin"
    )
    chirps = "".join(f"chirpCfg {n} {n} 0 0 0 0 0 {mask}\n" for n, mask in enumerate(masks))
    Path("a.cfg").write_text(
        f"% Platform:{platform}\n" * bool(platform)
        + f"channelCfg {rx} 7 0\nadcCfg 2 {1 - real}\n"
        + f"adcbufCfg {'' if lanes else -1} {int(real)} 0 {1 - lanes} 1\n"
        + f"profileCfg 0 79 50 7 50 0 0 {slope} 1 32 2000 0 0 30\n{chirps}"
        + f"frameCfg 0 {len(masks) - 1} 16 0 100 1 0\n{more}"
        + "bpmCfg -1 1 0 1\n" * bpm
    )


def found(cli, *flags):
    targets = cli.json(
        "image", "a.bin", "--quantize", "--oversample", 2, "--variant", "slim-fast", *flags
    )["targets"]
    return sorted(targets, key=lambda target: target["range_m"])


LAYOUTS = {
    "reversed": {"masks": (4, 1)},
    "raised, under a high target": {"masks": (1, 2, 4), "up": 0.4},
    "repeated": {"masks": (1, 4, 1)},
    "phase-coded": {"masks": (5, 5), "bpm": True},
    "a gap in the receivers": {"masks": (1,), "rx": 11},
    "two transmitters": {"masks": (1, 2), "platform": "xWR16xx"},
    "four lanes": {"platform": "xWR14xx"},
    "real": {"real": True},
    "real on four lanes": {"real": True, "platform": "xWR14xx"},
    "falling chirp": {"slope": -70},
    "an unused profile": {"more": "profileCfg 1 77 9 7 90 0 0 20 1 128 5000 0 0 30\n"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(cli, layout):
    write(**LAYOUTS[layout])
    for target, (metres, speed, angle, _) in zip(found(cli), TARGETS, strict=True):
        assert target["range_m"] == pytest.approx(metres / 2, abs=0.02)
        assert target["speed_m_s"] == pytest.approx(speed, abs=0.06)
        assert target["angle_deg"] == pytest.approx(angle, abs=1)


def test_the_wavelength_is_that_of_the_middle_sample(cli):
    write()
    mover = found(cli)[1]
    wavelength = LIGHT / (79e9 + 70e12 * (7e-6 + 15.5 / 2e6))
    assert mover["speed_m_s"] == pytest.approx(mover["doppler_bin"] * wavelength / (2 * 16 * 2e-4))


@pytest.mark.parametrize("platform", ["", "xWR68xx_AOP"])
def test_an_unknown_layout_gives_no_angles_and_names_the_flag(cli, platform):
    write(masks=(1, 2, 4), platform=platform)
    assert "angle_deg" not in found(cli)[0]
    assert "--board" in cli.notes
    assert "--board" in cli.error("doa", "a.bin", "--quantize")
    assert found(cli, "--board", "xWR18xx")[0]["angle_deg"] == pytest.approx(20, abs=1)


def test_a_mover_is_one_source(cli):
    write(masks=(1, 4, 2))
    assert cli.json("doa", "a.bin", "--quantize")["angles"] == pytest.approx([-35, 20], abs=1)


def test_cut_files_and_lost_packets_cost_only_their_frames(cli):
    write(masks=(1,), frames=4)
    content = bytearray(Path("a.bin").read_bytes()[:-700])
    content[9000:10456] = bytes(1456)
    Path("a.bin").write_bytes(content)
    assert cli.json("doa", "a.bin", "--quantize")["frame"] == [0, 2]
    assert "within frame 3" in cli.notes
    assert "lost packets: frame 1" in cli.notes


def test_packet_headers_are_not_taken_for_a_cut(cli):
    write()
    content = Path("a.bin").read_bytes()
    packets = (
        (n + 1).to_bytes(4, "little")
        + (1456 * n).to_bytes(6, "little")
        + content[1456 * n :][:1456]
        for n in range(12)
    )
    Path("a.bin").write_bytes(b"".join(packets))
    assert "packet headers" in cli.error("image", "a.bin", "--quantize")


def test_a_stream_with_more_than_samples_is_refused(cli):
    write()
    cfg = next(Path().glob("*.cfg"))
    cfg.write_text(cfg.read_text() + "\nlvdsStreamCfg -1 0 4 0\n")
    assert "lvdsStreamCfg" in cli.error("image", "a.bin", "--quantize")
