"""Range-Doppler dictionaries ``B = Φ ⊗ S`` as operators. ``B`` itself is never formed.

Data are ``(..., chirps, samples)``. Images here are ``(..., Doppler, range)`` in FFT order;
results centre the Doppler axis. A bin is one cell of the plain FFT, whatever the oversampling.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.core import checks
from unfold.errors import InputError
from unfold.numerics import circulant
from unfold.numerics.tracing import table
from unfold.physics.arrays import phasor

LIGHT_SPEED = 299_792_458.0
ROLL_OFF = 0.25
PULSE_HALF_WIDTH = 5


class Radar:
    """What both waveforms share: a Doppler shift is a tone over the chirps.

    Attributes:
        samples: N1, per chirp or code period.
        chirps: N2, the number of chirps or code periods.
        oversample: Grid points per bin in range and in Doppler.
    """

    samples: int
    chirps: int
    oversample: Any

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The image's size: Doppler points, range points."""
        return self.chirps * self.oversample[1], self.samples * self.oversample[0]

    @property
    def metres_per_bin(self) -> float | None:
        """The range of one bin, if the physical parameters are known."""
        raise NotImplementedError

    @property
    def speed_per_bin(self) -> float | None:
        """The metres per second of one Doppler bin, if the physical parameters are known."""
        raise NotImplementedError

    @property
    def range_resolution(self) -> int:
        """How many range bins one resolution cell spans."""
        return 1

    @property
    def range_phase_slope(self) -> float:
        """The phase in the middle of a chirp, in half turns per range bin."""
        return 0.0

    def middle_phase(self, range_bins: Tensor | float, doppler_bins: Tensor | float) -> Any:
        """How far a target's phase turns from the start of a frame to its middle."""
        return math.pi * (
            self.range_phase_slope * range_bins + (1 - 1 / self.chirps) * doppler_bins
        )

    def range_bins(self) -> np.ndarray:
        """The range axis of a result's image."""
        return np.arange(self.grid_shape[1]) / self.oversample[0]

    def doppler_bins(self) -> np.ndarray:
        """The centred Doppler axis of a result's image."""
        points = self.grid_shape[0]
        return (np.arange(points) - points // 2) / self.oversample[1]

    def range_response(self, bins: Tensor) -> Tensor:
        """``(..., samples)``: one chirp's echo from any range, on or off the grid."""
        raise NotImplementedError

    def doppler_response(self, bins: Tensor) -> Tensor:
        """``(..., chirps)``: the phase of each chirp."""
        return tone(bins, self.chirps)

    def echo(self, range_bins: Tensor, doppler_bins: Tensor, amplitudes: Tensor) -> Tensor:
        """``(..., chirps, samples)``: the sum of the targets ``(..., K)``."""
        slow = amplitudes[..., None] * self.doppler_response(doppler_bins)
        return slow.mT @ self.range_response(range_bins)

    def range_atoms(self, like: Tensor) -> Tensor:
        """``S``, as ``(samples, range points)``."""
        return table(_range_atoms, self, like=like)

    def atom_energies(self, like: Tensor) -> Tensor | float:
        """``‖b_k‖²``, which broadcasts against an image."""
        return float(self.samples * self.chirps)

    def synthesise(self, image: Tensor) -> Tensor:
        """``B image``."""
        fast = self.from_range(image)
        if self.chirps == 1:
            return fast
        return torch.fft.ifft(fast, dim=-2, norm="forward")[..., : self.chirps, :]

    def analyse(self, data: Tensor) -> Tensor:
        """``Bᴴ data``."""
        if self.chirps > 1:
            data = torch.fft.fft(data, self.grid_shape[0], dim=-2)
        return self.to_range(data)

    def from_range(self, image: Tensor) -> Tensor:
        """``S image``, along the last axis."""
        raise NotImplementedError

    def to_range(self, data: Tensor) -> Tensor:
        """``Sᴴ data``, along the last axis."""
        raise NotImplementedError

    def overlaps(self, cells: Tensor, like: Tensor) -> Tensor:
        """``(B, J, J)``: ``BᴴB`` at ``cells`` ``(B, J)`` of the flattened image."""
        (height, width), phases = self.grid_shape, self.oversample[0]
        rows, columns = cells // width, cells % width
        fast, slow = (
            table(build, self, like=like) for build in (_range_overlaps, _doppler_overlaps)
        )
        # Moving two atoms by whole bins leaves their overlap as it is.
        phase = (columns % phases)[:, None]
        across = fast[phase, (columns[..., None] - columns[:, None] + phase) % width]
        return across * slow[(rows[..., None] - rows[:, None]) % height]

    def _settle(self, *physical: str) -> None:
        """Check the shared arguments, and store ``oversample`` as a pair."""
        pair = self.oversample if isinstance(self.oversample, Sequence) else [self.oversample] * 2
        if len(pair) != 2:
            raise InputError(f"oversample must be a number or (range, Doppler), got {pair!r}")
        fast, slow = (checks.count("oversample", factor) for factor in pair)
        object.__setattr__(self, "oversample", (fast, slow if self.chirps > 1 else 1))
        for name in physical:
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))


def tone(bins: Tensor, length: int) -> Tensor:
    """``(..., length)``: complex tones of ``bins`` cycles per record."""
    steps = torch.arange(length, dtype=bins.dtype, device=bins.device)
    return phasor(bins[..., None] * steps * (2 * math.pi / length))


def _range_atoms(radar: Radar) -> np.ndarray:
    if isinstance(radar, PMCW):
        return radar.coded(radar.range_bins()).T.astype(complex)
    return np.exp(
        2j * np.pi * np.outer(np.arange(radar.samples), radar.range_bins()) / radar.samples
    )


def _range_overlaps(radar: Radar) -> np.ndarray:
    """``(points per bin, range points)``: each atom of the first bin against all."""
    if isinstance(radar, PMCW):
        spectra = np.fft.fft(first_chip(radar))
        lags = np.fft.ifft(spectra[:, None] * spectra.conj())
        return lags.swapaxes(1, 2).reshape(len(spectra), -1)
    first = radar.range_bins()[: radar.oversample[0]]
    tones = np.exp(2j * np.pi * np.outer(first, np.arange(radar.samples)) / radar.samples)
    return np.fft.fft(tones, radar.grid_shape[1])


def _doppler_overlaps(radar: Radar) -> np.ndarray:
    return np.fft.fft(np.ones(radar.chirps), radar.grid_shape[0])


def first_chip(radar: Any) -> np.ndarray:
    """``(points per bin, samples)``: the atoms whose cyclic shifts are all the others."""
    return radar.coded(radar.range_bins()[: radar.oversample[0]])


def _energies(radar: "PMCW") -> np.ndarray:
    return np.tile(radar.chirps * (first_chip(radar) ** 2).sum(1), radar.samples)


def _speed_per_bin(carrier: float | None, interval: float | None, chirps: int) -> float | None:
    return LIGHT_SPEED / (2 * carrier * interval * chirps) if carrier and interval else None


@dataclass(frozen=True)
class LFMCW(Radar):
    """A chirp radar after dechirping: each target is a two-dimensional tone, as in (1).

    Args:
        samples: Complex samples per chirp.
        chirps: Chirps per frame; 1 gives a range profile.
        oversample: Grid points per bin: one number, or ``(range, Doppler)``.
        slope, sample_rate: In Hz/s and Hz. They give ranges in metres.
        carrier, chirp_time: In Hz, and seconds from one chirp to the next. They give speeds.
    """

    samples: int
    chirps: int = 1
    oversample: int | tuple[int, int] = 4
    _: KW_ONLY
    slope: float | None = None
    sample_rate: float | None = None
    carrier: float | None = None
    chirp_time: float | None = None

    def __post_init__(self) -> None:
        checks.count("samples", self.samples, 2)
        checks.count("chirps", self.chirps)
        self._settle("slope", "sample_rate", "carrier", "chirp_time")

    @property
    def metres_per_bin(self) -> float | None:
        """From (2), without its small Doppler term."""
        if not (self.slope and self.sample_rate):
            return None
        return LIGHT_SPEED * self.sample_rate / (2 * self.slope * self.samples)

    @property
    def speed_per_bin(self) -> float | None:
        """From (2)."""
        return _speed_per_bin(self.carrier, self.chirp_time, self.chirps)

    @property
    def range_phase_slope(self) -> float:
        """A tone has gone through half its cycles by the middle."""
        return 1 - 1 / self.samples

    def range_response(self, bins: Tensor) -> Tensor:
        """A tone."""
        return tone(bins, self.samples)

    def from_range(self, image: Tensor) -> Tensor:
        """An inverse FFT."""
        return torch.fft.ifft(image, norm="forward")[..., : self.samples]

    def to_range(self, data: Tensor) -> Tensor:
        """A padded FFT."""
        return torch.fft.fft(data, self.grid_shape[1])


@dataclass(frozen=True)
class PMCW(Radar):
    """A phase-coded radar sampled once per chip, with raised-cosine pulses, as in (8) and (16).

    Args:
        code: One period of ±1 chips, such as ``m_sequence(31)``. For several samples a chip,
            repeat each chip and give the sample rate as ``chip_rate``.
        periods: Code periods per frame.
        oversample: Grid points per bin: one number, or ``(range, Doppler)``.
        chip_rate: In Hz. It gives ranges in metres.
        carrier: In Hz. With ``chip_rate`` it gives speeds.
    """

    code: Any
    periods: int = 1
    oversample: int | tuple[int, int] = 4
    _: KW_ONLY
    chip_rate: float | None = None
    carrier: float | None = None

    def __post_init__(self) -> None:
        chips = checks.real("code", self.code)
        if chips.ndim != 1 or len(chips) < 2 or not (chips.abs() == 1).all():
            raise InputError("code must be a list of at least two chips, each +1 or -1")
        object.__setattr__(self, "code", tuple(chips.int().tolist()))
        object.__setattr__(self, "samples", len(chips))
        object.__setattr__(self, "chirps", checks.count("periods", self.periods))
        self._settle("chip_rate", "carrier")

    @property
    def metres_per_bin(self) -> float | None:
        """One chip, there and back."""
        return LIGHT_SPEED / (2 * self.chip_rate) if self.chip_rate else None

    @property
    def speed_per_bin(self) -> float | None:
        """From the length of a period."""
        interval = self.samples / self.chip_rate if self.chip_rate else None
        return _speed_per_bin(self.carrier, interval, self.chirps)

    @property
    def range_resolution(self) -> int:
        """The samples in a chip, for a code that repeats each: its mean run is two chips long."""
        return _samples_per_chip(self.code)

    def range_response(self, bins: Tensor) -> Tensor:
        """The code, delayed by ``bins`` chips."""
        values = torch.from_numpy(self.coded(bins.detach().cpu().double().numpy()))
        return values.to(bins.device, bins.dtype.to_complex())

    def atom_energies(self, like: Tensor) -> Tensor:
        """Delays between two chips lose a little energy."""
        return table(_energies, self, like=like)

    def from_range(self, image: Tensor) -> Tensor:
        """A cyclic convolution with the code."""
        return circulant.combine(first_chip, self, image)

    def to_range(self, data: Tensor) -> Tensor:
        """A cyclic correlation with the code."""
        return circulant.correlate(first_chip, self, data)

    def coded(self, delays: np.ndarray) -> np.ndarray:
        """(8): ``(..., samples)``, the pulse-shaped code at each of ``delays``."""
        code, whole = np.array(self.code), np.floor(delays[..., None])
        chips = np.arange(self.samples) - whole.astype(int)
        total = np.zeros(chips.shape)
        for tap in range(-PULSE_HALF_WIDTH, PULSE_HALF_WIDTH):
            pulse = _raised_cosine(tap + delays[..., None] - whole)
            total += code[(chips + tap) % self.samples] * pulse
        return total


@lru_cache(maxsize=64)
def _samples_per_chip(code: tuple[int, ...]) -> int:
    changes = int(np.count_nonzero(code != np.roll(code, 1)))
    return max(1, round(len(code) / max(2 * changes, 4)))


def _raised_cosine(time: np.ndarray) -> np.ndarray:
    """Written with sincs, which leaves no 0/0 where the usual form has one."""
    shaped = ROLL_OFF * time
    return np.sinc(time) * (np.sinc(shaped + 0.5) + np.sinc(shaped - 0.5)) * np.pi / 4


def m_sequence(length: int) -> tuple[int, ...]:
    """A maximum-length sequence of ±1 chips. ``length`` is one less than a power of two."""
    from scipy.signal import max_len_seq  # It takes most of a second to import.

    bits = (checks.count("length", length, 3) + 1).bit_length() - 1
    if length != 2**bits - 1:
        raise InputError(f"an m-sequence has 2ⁿ - 1 chips, such as {2**bits - 1}; got {length}")
    return tuple(1 - 2 * int(bit) for bit in max_len_seq(bits)[0])
