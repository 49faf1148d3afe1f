"""The parameters of the likelihood of directions, and how the field depends on them.

In units of the noise, snapshot q has the field

```text
u = diag(1 + errors) A(sines, bends) (factor w + means) + diffuse · R v + offsets - gain · threshold
```

with standard Gaussian ``w`` and ``v`` of its own. ``factor`` thus gives the sources' powers and
correlations. ``means`` and ``offsets`` exist only for records that have a constant part, ``bends``
for sources that are near, and ``diffuse`` for noise from all sides, whose modes are ``R``. Where
only the field matters, ``v`` counts as the end of ``w``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.numerics.tracing import table
from unfold.physics.arrays import Array, phasor
from unfold.refine.directions import diffuse


class Parameters(NamedTuple):
    """Those from ``factor`` to ``offsets`` are complex, and so are the sines of a plane."""

    sines: Tensor  # (B, K)
    factor: Tensor  # (B, K, K)
    means: Tensor  # (B, K)
    errors: Tensor  # (B, M): the relative error of each sensor's gain
    offsets: Tensor  # (B, M)
    gain: Tensor  # (B,)
    bends: Tensor | None = None  # (B, K): see `response`
    diffuse: Tensor | None = None  # (B,)

    @property
    def powers(self) -> Tensor:
        """``(B, K)``: each source's mean power."""
        return 2 * self.factor.abs().square().sum(2) + self.means.abs().square()

    def padded(self, count: int) -> "Parameters":
        """With silent sources added, up to ``count``, and with plane wavefronts."""
        more = count - self.sines.shape[1]
        sines, means = (pad(each, (0, more)) for each in (self.sines, self.means))
        factor = pad(self.factor, (0, more, 0, more))
        return self._replace(sines=sines, means=means, factor=factor, bends=None)

    def waveforms(self, w: Tensor) -> Tensor:
        """``(B, Q, K)`` for real pairs ``w`` ``(B, Q, 2K)``, in their precision."""
        kind, own = w.dtype.to_complex(), joined(w[..., : 2 * self.sines.shape[1]])
        return torch.baddbmm(self.means[:, None].to(kind), own, self.factor.mT.to(kind))


def response(array: Array, sines: Tensor, bends: Tensor | None) -> Tensor:
    """``(B, M, K)``, with phases from the array's middle.

    A near source's wavefront is curved. ``bends`` ``(B, K)`` is by how many radians it lags as far
    from its axis as the outermost sensor is from the middle.
    """
    plane = array.response(sines, centred=True)
    return plane if bends is None else plane * phasor(bends[:, None] * bending(array, sines))


def bending(array: Array, sines: Tensor) -> Tensor:
    """``(B, M, K)``: the phase for a bend of one. On a line its shape is the same at any angle."""
    places = array.wavenumbers(sines, centred=True)[:, None]
    along = (places.conj() * sines[:, None]).real * (array.dimensions - 1)
    across = (places.abs().square() - along.square()) / places.abs().max().square()
    return across.mean(1, keepdim=True) - across


@dataclass(frozen=True)
class Layout:
    """Where each parameter of ``count`` sources lies in a real vector ``(B, P)``."""

    array: Array
    count: int
    constant: bool  # whether there are means and offsets
    near: bool = False  # whether there are bends
    diffuse: bool = False

    @cached_property
    def modes(self) -> int:
        """How many the diffuse noise has."""
        return diffuse.modes(self.array).shape[1] if self.diffuse else 0

    @cached_property
    def slices(self) -> dict[str, slice]:
        """By the names of :class:`Parameters`."""
        count, sensors = self.count, self.array.sensors
        sizes = {
            "sines": self.array.dimensions * count,
            "factor": 2 * count**2,
            "means": 2 * count if self.constant else 0,
            "errors": 2 * sensors if count else 0,
            "offsets": 2 * sensors if self.constant else 0,
            "bends": count if self.near else 0,
            "diffuse": int(self.diffuse),
            "gain": 1,
        }
        places, at = {}, 0
        for name, size in sizes.items():
            places[name], at = slice(at, at + size), at + size
        return places

    @cached_property
    def own(self) -> slice:
        """The parameters that each belong to one sensor. All others are *shared*."""
        return slice(self.slices["errors"].start, self.slices["offsets"].stop)

    @cached_property
    def complex_sizes(self) -> dict[str, int]:
        """How many complex numbers the vector holds of each kind that it has."""
        places = list(self.slices.items())[1:-3]
        return {name: (at.stop - at.start) // 2 for name, at in places if at.stop > at.start}

    def packed(self, values: Parameters) -> Tensor:
        """``(B, P)``."""
        numbers = (torch.view_as_real(getattr(values, name)) for name in self.complex_sizes)
        parts = (
            self.array.parts(values.sines),
            *numbers,
            values.bends,
            values.diffuse,
            values.gain,
        )
        columns = [part[..., None].flatten(1) for part in parts if part is not None]
        return torch.cat(columns, 1)

    def unpacked(self, vector: Tensor) -> Parameters:
        """The inverse of :meth:`packed`. What the vector lacks is zero."""
        size, count, sensors = len(vector), self.count, self.array.sensors
        numbers = joined(vector[:, self.slices["sines"].stop : self.slices["bends"].start])
        pieces = (
            numbers.split_with_sizes(list(self.complex_sizes.values()), 1)
            if self.complex_sizes
            else ()
        )
        found = dict(zip(self.complex_sizes, pieces, strict=True))

        def of(name: str, *shape: int) -> Tensor:
            return (
                found[name].view(size, *shape) if name in found else numbers.new_zeros(size, *shape)
            )

        return Parameters(
            self.sines(vector),
            of("factor", count, count),
            of("means", count),
            of("errors", sensors),
            of("offsets", sensors),
            vector[:, -1],
            vector[:, self.slices["bends"]] if self.near else None,
            vector[:, -2] if self.diffuse else None,
        )

    def sines(self, vector: Tensor) -> Tensor:
        """``(B, K)``: only those of :meth:`unpacked`."""
        parts = vector[:, self.slices["sines"]]
        return self.array.joined(parts.view(len(parts), self.count, self.array.dimensions))


class Field:
    """How the field depends on the waveforms, and on the parameters near ``values``."""

    def __init__(self, layout: Layout, values: Parameters) -> None:
        self.layout, self.values = layout, values
        self.ideal = response(layout.array, values.sines, values.bends)  # (B, M, K)
        self.steering = torch.addcmul(self.ideal, values.errors[..., None], self.ideal)

    @cached_property
    def mixing(self) -> Tensor:
        """``W`` ``(B, 2M, 2K)`` of :mod:`propagation`, where K includes the diffuse modes."""
        columns = self.steering @ self.values.factor
        if self.values.diffuse is not None:
            columns = torch.cat([columns, self.values.diffuse[:, None, None] * self.modes], 2)
        return realified(columns)

    @cached_property
    def modes(self) -> Tensor:
        """``R`` ``(B, M, modes)``."""
        modes = table(diffuse.modes, self.layout.array, like=self.values.gain)
        return modes.expand(len(self.ideal), -1, -1)

    @cached_property
    def sources(self) -> Tensor:
        """``(B, K, K + modes + 1)``: the matrix that takes ``[w; 1]`` to the waveforms."""
        factor = pad(self.values.factor, (0, self.layout.modes))
        return torch.cat([factor, self.values.means[..., None]], 2)

    def centre(self, threshold: Tensor) -> Tensor:
        """The centre ``(B, Q, 2M)`` of :mod:`propagation`, in the precision of ``threshold``."""
        values = self.values
        centre = threshold * -values.gain.to(threshold.dtype).view(-1, 1, 1)
        if self.layout.constant:
            constant = values.means[:, None] @ self.steering.mT + values.offsets[:, None]
            centre += paired(constant).to(threshold.dtype)
        return centre

    @cached_property
    def derivatives(self) -> tuple[Tensor, Tensor]:
        """``columns`` ``(B, P - 1, M)`` and ``rows`` ``(B, P - 1, K + 1)``, for all but the gain.

        A parameter changes the field by its column, times the product of its row with ``[w; 1]``.
        The diffuse noise has one such pair for each mode, which :meth:`tied` adds up.
        """
        layout, sources, steering = self.layout, self.sources, self.steering.mT
        sensors, units = (
            table(np.eye, length, like=sources).expand(len(sources), -1, -1)
            for length in (layout.array.sensors, sources.shape[2])
        )
        turning = steering[:, :, None] * layout.array.phase_slopes(self.values.gain).T
        kinds = [turning.flatten(1, 2), steering, sensors]
        if layout.near:
            kinds.append(steering * bending(layout.array, self.values.sines).mT)
        if layout.diffuse:
            kinds.append(self.modes.mT)
        columns = torch.cat(kinds, 1)
        rows = torch.cat([sources, units, self.ideal @ sources], 1)
        column, row, quarter_turns = table(_choices, layout, like=sources)
        turned = table(np.array, (1, 1j), like=sources)[quarter_turns, None]
        return columns.index_select(1, column) * turned, rows.index_select(1, row)

    @cached_property
    def changes(self) -> Tensor:
        """``(B, shared, 2M, 2K + 2)``: the products of those columns and rows, for real pairs.

        A sensor's own parameters are left to :attr:`own_changes`, since there may be thousands.
        """
        own = self.layout.own
        columns, rows = (
            torch.cat([each[:, : own.start], each[:, own.stop :]], 1) for each in self.derivatives
        )
        return realified(self.tied(columns[..., None] * rows[:, :, None], 1))

    @cached_property
    def own_changes(self) -> Tensor:
        """``(B, own, 2, 2K + 2)``: the same for the errors and offsets, each on its one sensor."""
        columns, rows = (each[:, self.layout.own] for each in self.derivatives)
        return realified((columns.sum(2, keepdim=True) * rows)[:, :, None])

    def of_owners(self, values: Tensor, axis: int) -> Tensor:
        """With the sensors' ``axis``, of length 2M, turned into two axes: ``(own, 2)``."""
        sensors = table(owners, self.layout, like=values)
        return values.unflatten(axis, (-1, 2)).index_select(axis, sensors)

    def placed(self, shared: Tensor, own: Tensor, axis: int) -> Tensor:
        """The terms of both kinds of parameter, in the order of the vector."""
        head, tail = shared.tensor_split([self.layout.own.start], axis)
        return torch.cat([head, own, tail], axis)

    def along_changes(self, entries: Tensor) -> Tensor:
        """``(B, N, P - 1)``: the inner products of ``(B, N, 2M, 2K + 2)`` with all the changes."""
        own = (self.of_owners(entries, 2) * self.own_changes[:, None]).sum((3, 4))
        return self.placed(entries.flatten(2).bmm(self.changes.flatten(2).mT), own, 2)

    def tied(self, terms: Tensor, axis: int) -> Tensor:
        """One term for each parameter, from one for each of the :attr:`derivatives`."""
        if not (modes := self.layout.modes):
            return terms
        own, of_modes = terms.split([terms.shape[axis] - modes, modes], axis)
        return torch.cat([own, of_modes.sum(axis, keepdim=True)], axis)


def owners(layout: Layout) -> np.ndarray:
    """The sensor of each of the layout's own parameters."""
    return np.arange(layout.own.stop - layout.own.start) // 2 % layout.array.sensors


def _choices(layout: Layout) -> np.ndarray:
    """``(3, P - 1)``: each parameter's column and row, and whether the column is times j.

    The columns are the steering vectors times their phases' slopes, the steering vectors, one for
    each sensor alone, and any for bends and modes. The rows give the sources' waveforms, each entry
    of ``[w; 1]`` alone, and what each sensor receives.
    """
    count, dimensions = layout.count, layout.array.dimensions
    sources, sensors = range(count), range(layout.array.sensors)
    steering, alone = count * dimensions, count * (dimensions + 1)
    entries, one, received = count, 2 * count + layout.modes, 2 * count + layout.modes + 1
    pairs = {
        "factor": [(steering + k, entries + j) for k in sources for j in sources],
        "means": [(steering + k, one) for k in sources],
        "errors": [(alone + m, received + m) for m in sensors],
        "offsets": [(alone + m, one) for m in sensors],
    }
    choices = [(k, k // dimensions, 1) for k in range(count * dimensions)]
    for name in layout.complex_sizes:
        choices += [(*pair, imaginary) for pair in pairs[name] for imaginary in (0, 1)]
    bent = alone + layout.array.sensors
    modes = bent + count * layout.near
    choices += [(bent + k, k, 1) for k in sources if layout.near]
    choices += [(modes + r, entries + count + r, 0) for r in range(layout.modes)]
    return np.array(choices, np.int64).reshape(-1, 3).T


def paired(values: Tensor) -> Tensor:
    """Complex ``(..., N)`` as real pairs ``(..., 2N)``."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def joined(pairs: Tensor) -> Tensor:
    """The inverse of :func:`paired`."""
    return torch.complex(pairs[..., 0::2], pairs[..., 1::2])


def realified(matrix: Tensor) -> Tensor:
    """The ``(..., 2M, 2K)`` matrix that does to real pairs what ``matrix`` ``(..., M, K)`` does."""
    conjugate = matrix.conj_physical()
    return paired(torch.stack([conjugate, 1j * conjugate], -2)).flatten(-3, -2)


def complexified(matrix: Tensor) -> Tensor:
    """The adjoint of :func:`realified`. For the real ``E[a bᵀ]`` it gives ``E[a bᴴ]``."""
    rows = joined(matrix).conj()
    return rows[..., 0::2, :].add(rows[..., 1::2, :], alpha=1j)
