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
from unfold.refine.directions.parameters import Layout, Parameters
from unfold.refine.directions.starts import Bits, Start
from unfold.refine.groups import part

# Two sources share a beam if the squared correlation of their steering vectors exceeds this.
SHARED_BEAM = 0.1
# The difference in log evidence that decides between two explanations.
DECISIVE = 4
# In standard errors. A smaller gain would give the magnitudes a unit by chance.
GAIN_BY_CHANCE = 3.0


@dataclass
class Explanation:
    """Sources fill the first of a fixed number of slots. Amplitudes are in units of the noise."""

    index: Tensor  # (B,): the place among the records
    sines: Tensor  # (B, slots), NaN in an empty slot
    covariance: Tensor  # (B, slots, D, D): of each sine
    magnitudes: Tensor  # (B, slots)
    signals: Tensor  # (B, slots, Q), with phases from position zero
    constant: Tensor  # (B, slots): the source is mostly a constant
    bends: Tensor  # (B, slots): zero for a far source
    gain: Tensor  # (B,): of the threshold
    # Where a fit with one source fewer starts.
    parameters: Tensor  # (B, P): packed as for a far source in every slot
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
    split: Tensor  # (B,): several sources may be one
    merged: Tensor  # (B,): several were one, whose response is not the model's
    gain_shows: Tensor  # (B,): the signs follow the threshold by more than chance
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
        near: Whether their wavefronts may be curved.
        diffuse: Whether they have noise from all sides.
    """

    grid: Grid
    bits: Bits
    constant: bool
    tolerance: float
    likelihood: type[Likelihood]
    near: bool = False
    diffuse: bool = False

    def layout(self, count: int) -> Layout:
        """Of the parameters of ``count`` sources."""
        return Layout(self.grid.array, count, self.constant, self.near, self.diffuse)

    def values(self, explanation: Explanation) -> Parameters:
        """Its parameters, with a source in every slot."""
        layout = replace(self.layout(explanation.sines.shape[1]), near=False)
        values = layout.unpacked(explanation.parameters)
        return values._replace(bends=explanation.bends) if self.near else values

    def explained(
        self,
        index: Tensor,
        sines: Tensor,
        larger: Explanation | None = None,
        bends: Tensor | None = None,
    ) -> Explanation:
        """Fit the records at ``index``, from ``sines`` ``(B, slots)`` with NaN in any slot.

        The other parameters start from the signs, or from a ``larger`` explanation of them. Near
        sources need that, and start with its bends unless others are given.
        """
        array, slots = self.grid.array, sines.shape[1]
        counts, groups = sines.isfinite().sum(1), []
        if self.near and larger is not None:
            bends = larger.bends if bends is None else bends
            bends = filled_first(bends.masked_fill(sines.isnan(), torch.nan))
        sines = filled_first(sines)
        for count in counts.unique().tolist():
            rows = (counts == count).nonzero()[:, 0]
            layout, bits = self.layout(count), part(self.bits, index[rows])
            model = self.likelihood(self.grid, layout, self.tolerance)
            if larger is None:
                start = model.start(bits, sines[rows, :count])
            else:
                some = part(larger, rows)
                before = Start(self.values(some), some.predicted, some.uncertainty)
                own = None if bends is None else bends[rows, :count]
                start = starts.with_fewer(array, before, sines[rows, :count], own)
            fit, settled = model.maximised(bits, start)
            explanation = _review(model, fit, slots)
            groups.append((rows, replace(explanation, index=index[rows], settled=settled)))
        return in_order(groups)


def advantage(first: Explanation, second: Explanation) -> Tensor:
    """``(B,)``: how much more log evidence the ``first`` has, which is the richer one.

    Only what that leaves is surely noise, so it says how many snapshots count.
    """
    rise = first.share * (first.log_likelihood - second.log_likelihood)
    return rise - (first.prior_cost - second.prior_cost)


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
        bends=in_slots(0 * values.powers if values.bends is None else values.bends),
        gain=values.gain,
        parameters=replace(model.layout, count=slots, near=False).packed(values.padded(slots)),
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
        split=nothing,
        merged=nothing,
        gain_shows=values.gain.square() * fit.information[:, -1, -1] > GAIN_BY_CHANCE**2,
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
