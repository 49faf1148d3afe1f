"""One explanation of each record: a set of sources, fitted, with what the search needs to know."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.core.batching import in_order
from unfold.numerics.thresholds import power, ratio
from unfold.physics.grid import Grid
from unfold.refine.directions import doubts, evidence, noise, starts
from unfold.refine.directions.likelihood import Fit, Likelihood
from unfold.refine.directions.parameters import Layout
from unfold.refine.directions.starts import Bits, Start
from unfold.refine.groups import part

# Two sources share a beam if the squared correlation of their steering vectors exceeds this.
SHARED_BEAM = 0.1


@dataclass
class Explanation:
    """Sources fill the first of a fixed number of slots. Amplitudes are in units of the noise."""

    index: Tensor  # (B,): the place among the records
    sines: Tensor  # (B, slots), NaN in an empty slot
    covariance: Tensor  # (B, slots, D, D): of each sine
    magnitudes: Tensor  # (B, slots)
    signals: Tensor  # (B, slots, Q), with phases from position zero
    constant: Tensor  # (B, slots): the source is mostly a constant
    gain: Tensor  # (B,): of the threshold
    # Where a fit with one source fewer starts.
    parameters: Tensor  # (B, P): packed as for a source in every slot
    predicted: Tensor  # as in `Fit`
    uncertainty: Tensor
    # What the evidence is made of.
    log_likelihood: Tensor  # (B,)
    share: Tensor  # (B,): of the snapshots that are independent
    prior_cost: Tensor  # (B,)
    ceiling: Tensor  # (B,): the least evidence of any source that could be noise or distortion
    allowance: Tensor  # (B,): what a source needs beyond the bar
    cost: Tensor  # (B,): minus the log evidence, relative to the explanations before this one
    # What to try next.
    support: Tensor  # (B, slots): about the evidence for each source; zero if that is unclear
    weakest: Tensor  # (B,): a slot
    candidates: Tensor  # (B, slots): the sines of the most promising further sources
    promise: Tensor  # (B,): about the evidence for the first of those
    refused: Tensor  # (B,): that candidate has been tried
    # Doubts.
    mirrored: Tensor  # (B,): a weak source fits as well at its image about the strongest
    settled: Tensor  # (B,)
    model_error: Tensor  # (B,)
    offset: Tensor  # (B,): the RMS of the offsets, or zero
    moving: Tensor  # (B,)
    pulsed: Tensor  # (B,)
    correlated: Tensor  # (B,): there is no source, and yet the sensors correlate

    @property
    def count(self) -> Tensor:
        """``(B,)``."""
        return self.sines.isfinite().sum(1)


@dataclass(frozen=True)
class Records:
    """Records that are explained together.

    Attributes:
        grid: A coarse grid over the field of view.
        bits: The signs and their threshold.
        constant: Whether they have a constant part.
        tolerance: The RMS relative gain error to expect.
        likelihood: That of signs, or that of samples.
    """

    grid: Grid
    bits: Bits
    constant: bool
    tolerance: float
    likelihood: type[Likelihood]

    def explained(
        self, index: Tensor, sines: Tensor, larger: Explanation | None = None
    ) -> Explanation:
        """Fit the records at ``index``, from ``sines`` ``(B, slots)`` with NaN in any slot.

        The other parameters start from the signs, or from a ``larger`` explanation of them.
        """
        array, slots = self.grid.array, sines.shape[1]
        sines, counts, groups = filled_first(sines), sines.isfinite().sum(1), []
        for count in counts.unique().tolist():
            rows = (counts == count).nonzero()[:, 0]
            layout, bits = Layout(array, count, self.constant), part(self.bits, index[rows])
            model = self.likelihood(self.grid, layout, self.tolerance)
            if larger is None:
                start = model.start(bits, sines[rows, :count])
            else:
                values = Layout(array, slots, self.constant).unpacked(larger.parameters[rows])
                before = Start(values, larger.predicted[rows], larger.uncertainty[rows])
                start = starts.with_fewer(array, before, sines[rows, :count])
            fit, settled = model.maximised(bits, start)
            explanation = _review(model, fit, slots)
            groups.append((rows, replace(explanation, index=index[rows], settled=settled)))
        return in_order(groups)


def filled_first(sines: Tensor) -> Tensor:
    """``(B, slots)`` with the empty slots last."""
    return sines.gather(1, sines.isnan().int().argsort(dim=1, stable=True))


def _review(model: Likelihood, fit: Fit, slots: int) -> Explanation:
    grid, array, snapshots = model.grid, model.grid.array, model.snapshots(fit)
    values, waveforms = snapshots.field.values, snapshots.waveforms
    left, independent = evidence.Leftover.of(snapshots), fit.share * fit.y.shape[1]
    scan = evidence.scan(grid, left, values, independent, model.fault_costs(fit))
    peaks = grid.largest_peaks(scan.promise, min(slots, grid.size))

    level = 1 + evidence.array_snr(grid, values, left)
    colour = noise.colour(grid, scan.levels, scan.clear, grid.inside(values.sines), independent)
    distinct = doubts.distinct_snapshots(values, waveforms)
    own = torch.minimum(independent[:, None], distinct) * evidence.of_energy(level / colour)
    ceiling = torch.where((colour > 1) | distinct.isfinite(), own, torch.inf)
    error_variance = model.error_variance(fit).clamp_min(model.tolerance**2)
    support = torch.minimum(own, evidence.above_leak(grid, values, error_variance))
    # Those estimates grow with the SNR, but a sign can give no source more than one bit.
    signs = fit.share * fit.y.abs().sum((1, 2))
    support = ratio(support, (support.sum(1) / (math.log(2) * signs)).clamp_min(1)[:, None])

    def in_slots(values: Tensor, empty: float = 0.0) -> Tensor:
        spare = values.new_full((len(values), slots - values.shape[1], *values.shape[2:]), empty)
        return torch.cat([values, spare], 1)

    nothing = torch.zeros_like(fit.share, dtype=torch.bool)
    phases = array.middle_phase(values.sines).to(waveforms.dtype)
    return Explanation(
        index=torch.zeros_like(fit.share, dtype=torch.long),
        sines=in_slots(values.sines, torch.nan),
        covariance=in_slots(model.covariance(fit)),
        magnitudes=in_slots(values.powers.sqrt()),
        signals=in_slots(waveforms.mT * phases[..., None]),
        constant=in_slots(doubts.constant_sources(values)),
        gain=values.gain,
        parameters=replace(model.layout, count=slots).packed(values.padded(slots)),
        predicted=fit.predicted,
        uncertainty=fit.uncertainty,
        log_likelihood=fit.log_likelihood,
        share=fit.share,
        prior_cost=fit.prior_cost,
        ceiling=in_slots(ceiling, torch.inf).amin(1),
        allowance=model.allowance(fit),
        cost=torch.zeros_like(fit.share),
        support=in_slots(torch.where(_crowded(grid, values.sines), 0, support), torch.inf),
        weakest=in_slots(support, torch.inf).argmin(1),
        candidates=in_slots(grid.between_points(scan.promise, peaks), torch.nan),
        promise=scan.promise.amax(1),
        refused=nothing,
        mirrored=nothing,
        settled=nothing,
        model_error=model.size_of(fit, "errors"),
        offset=model.size_of(fit, "offsets"),
        moving=doubts.moving(array, snapshots, fit.share),
        pulsed=doubts.pulsed(values, waveforms),
        correlated=nothing if model.layout.count else doubts.correlated(left, independent),
    )


def _crowded(grid: Grid, sines: Tensor) -> Tensor:
    """``(B, K)``: the sources within a beam of another, which could move to stand in for them."""
    steering = grid.array.response(sines)
    overlaps = power(steering.mH @ steering) / grid.array.sensors**2
    return (overlaps > SHARED_BEAM).sum(2) > 1
