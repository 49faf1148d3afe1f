"""What every direction finder on a grid has: an array, a field of view and a result."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.core import checks
from unfold.core.batching import gather_rows
from unfold.core.loop import State
from unfold.core.solver import Output, Solver
from unfold.errors import InputError
from unfold.numerics import peaks
from unfold.physics import field_of_view
from unfold.physics.arrays import Array
from unfold.physics.grid import Grid
from unfold.physics.quantizers import quantize
from unfold.refine.directions.problem import ArrayProblem, array_problem, evenly_spread

HIGHEST_FALSE_ALARM = 0.2
# In snapshots.
ENOUGH_TO_START = 2048


class DirectionFinder(Solver[ArrayProblem, State, Output]):
    """A solver that looks for sources on a grid of directions.

    Args:
        array: A line (:class:`ULA`, :class:`LinearArray`) or a plane (:class:`UCA`,
            :class:`PlanarArray`).
        grid_step: The grid's step in degrees. For a line it is 0.1 by default, or less for narrow
            beams. On a plane it is measured at the zenith, and follows the beamwidth.
        sector: The first and last angle to look at. Azimuths run counter-clockwise, and may
            pass 180°, as in ``(150, -150)``.
        elevation: On a plane, the elevation of all sources, if it is known.
    """

    def __init__(
        self,
        array: Array,
        grid_step: float | None = None,
        sector: tuple[float, float] | None = None,
        elevation: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.array = field_of_view.check_array(array)
        self.grid_step = field_of_view.check_step(array, grid_step)
        self.sector = field_of_view.check_sector(array, sector)
        self.elevation = field_of_view.check_elevation(array, elevation)

    @property
    def grid(self) -> Tensor:
        """The angles of ``spectrum`` in degrees: ``(S,)``, or ``(S, 2)`` with the elevations."""
        return self.directions.angles(self.anchor).clone()

    @property
    def directions(self) -> Grid:
        """The grid, with its steering vectors."""
        return field_of_view.grid_for(self.array, self.grid_step, self.sector, self.elevation)

    def of_samples(self, samples: Any) -> Output:
        """The result for unquantised ``samples``, such as a channel that was filtered out of bits.

        The iteration runs on their signs. The refinement fits the samples themselves.
        """
        samples = checks.samples(samples, self.device)
        problem, shape = array_problem(self.array, quantize(samples), None, self.device)
        problem.samples = samples.reshape(problem.y.shape) * ~problem.stuck[..., None]
        return self.solve(problem, shape, False)

    def attempt(self, problem: ArrayProblem, size: int, history: bool) -> Output:
        """Before a refinement, which reads all of a long record, a part of it gives the start."""
        total = problem.y.shape[2]
        if not self.refine or history or total <= ENOUGH_TO_START:
            return super().attempt(problem, size, history)
        chosen = evenly_spread(ENOUGH_TO_START, total, problem.y)
        part = ArrayProblem(problem.y[..., chosen], problem.threshold[..., chosen])
        result: Any = super().attempt(part, size, history)
        # A row's norm grows with the root of the number of snapshots.
        return replace(result, spectrum=result.spectrum * (total / ENOUGH_TO_START) ** 0.5)

    def listing(
        self, sines: Tensor, valid: Tensor, slots: int, covariance: Tensor | None = None
    ) -> tuple[dict[str, Any], Tensor]:
        """The fields of a result that list the sources at ``sines`` ``(B, K)``, in ``slots``.

        With the ``covariance`` ``(B, K, D, D)`` of each sine, they include the error bars. It also
        gives the order ``(B, at most slots)`` in which they are listed.
        """
        grid = self.directions
        order = peaks.ascending_order(grid.coordinates(sines)["angles"], valid)[:, :slots]
        sines, valid = sines.gather(1, order), valid.gather(1, order)
        fields = grid.coordinates(sines) | grid.aliases(sines.detach())
        if covariance is not None:
            fields |= grid.error_bars(sines, gather_rows(covariance, order))
        listed = {name: in_slots(value, valid, slots) for name, value in fields.items()}
        return listed | {"count": valid.sum(1)}, order


def check_false_alarm(rate: float) -> float:
    """A chance per problem, small enough for the bar's formula to hold."""
    if checks.positive("false_alarm", rate) > HIGHEST_FALSE_ALARM:
        raise InputError(
            f"false_alarm is the chance of a false source in a frame, at most "
            f"{HIGHEST_FALSE_ALARM}; got {rate}"
        )
    return float(rate)


def in_slots(values: Tensor, valid: Tensor, slots: int) -> Tensor:
    """``(B, K, ...)`` as ``(B, slots, ...)``, with NaN wherever there is no source."""
    values = peaks.padded(values, valid.view(*valid.shape, *[1] * (values.ndim - 2)))
    spare = values.new_full((len(values), slots - values.shape[1], *values.shape[2:]), torch.nan)
    return torch.cat([values, spare], 1)
