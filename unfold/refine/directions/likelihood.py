"""The likelihood of one-bit snapshots for a given number of sources, and its maximum.

The waveforms are Gaussian and are integrated out, so the number of parameters does not grow with
the record. The sensors' gain errors and offsets have Gaussian priors. The cost is minus the log
evidence, which is what :mod:`refinement` compares between numbers of sources.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from unfold.core.batching import tensors
from unfold.numerics import devices
from unfold.numerics.thresholds import ratio
from unfold.numerics.tracing import table
from unfold.physics.grid import Grid
from unfold.refine.directions import levels, model_error, noise, propagation, starts
from unfold.refine.directions.information import (
    Snapshots,
    at_true_scale,
    gradient,
    information,
    scatter,
    with_floor,
)
from unfold.refine.directions.parameters import Field, Layout, joined
from unfold.refine.directions.problem import evenly_spread
from unfold.refine.directions.propagation import Mixing, Posterior
from unfold.refine.directions.starts import Bits, Start
from unfold.refine.gauss_newton import Dense, Model, Step, minimise

# The first steps only serve to find how much the data can tell.
FIRST_STEPS, MOST_STEPS = 4, 60
# In nats. A standard error is worth half of one.
FIRST_TOLERANCE, TOLERANCE = 1.0, 0.05
# In nats per snapshot, the scale of `Likelihood.allowance`. A step has to gain this share of that.
INEXACT, WORTHWHILE = 2e-4, 0.025
# Beyond this many snapshots the share grows, up to this factor. The directions of such a record
# settle in one step, and further ones mostly follow the likelihood's own error.
VERY_LONG, HASTIEST = 8192, 8
# The information is summed over at most this many snapshots, evenly spread, and then scaled up.
MOST_SNAPSHOTS = 128
# With this many snapshots for each parameter it is measured instead, on up to this many, or on the
# part that a long record starts from.
ENOUGH_PER_PARAMETER, MOST_SCATTERED = 4, 1024
# A record of more snapshots than this is first fitted on this many times fewer, or on 128.
LONG, THINNING = 768, 16
# A CPU takes a record in pieces of this many signs, which is twice as quick as taking it whole.
IN_CACHE = 2**18
# The prior variance of amplitudes, in units of the noise. It keeps a perfect fit finite.
LOUDEST = 2e3
# In radians: the prior RMS of a bend. A wavefront that is bent so far spreads over a dozen beams.
SHARPEST_BEND = 10.0
# In nats: what a fit has to gain for each e-fold by which it raises the SNR.
RESTRAINT = 0.3
# A step leaves the signal and the noise at least this part of their shares of the power.
LEAST_LEFT = 0.2
# A curvature that holds a parameter where it is.
HOLD = 1e12
FAULTS = ("errors", "offsets")


@dataclass
class Fit(Posterior, Bits):
    """Problems that all have K sources, with what the data say at the present parameters."""

    vector: Tensor  # (B, P): the parameters
    log_likelihood: Tensor  # (B,)
    gradient: Tensor  # (B, P): of the log likelihood
    information: Tensor  # (B, P, P): as if all snapshots were independent
    share: Tensor  # (B,): of the snapshots that are independent, which weighs the likelihood
    known: Tensor  # (B, P): the diagonal of the weighted information
    prior_cost: Tensor  # (B,)
    prior_precision: Tensor  # (B, P)


@dataclass(frozen=True)
class Likelihood(Model[Fit]):
    """The fit of ``layout.count`` sources, with gain errors of about ``tolerance``."""

    grid: Grid
    layout: Layout
    tolerance: float

    def maximised(self, bits: Bits, start: Start) -> tuple[Fit, Tensor]:
        """The best fit near ``start``, and ``(B,)`` whether it settled."""
        if bits.y.shape[1] > LONG:
            rough = self.first(bits, self._from_a_part(bits, start))
        else:
            first = self.first(bits, start)
            rough = minimise(self, first, FIRST_TOLERANCE, FIRST_STEPS, frugal=True)[0]
        weighed = self.weighed(rough)
        fit, settled = minimise(self, weighed, self._least_gain, MOST_STEPS, frugal=True)
        return (fit if fit is weighed else self.weighed(fit)), settled

    def allowance(self, fit: Fit) -> Tensor:
        """``(B,)``: more evidence than the likelihood's own error can give to a further source.

        Expectation propagation is exact for weak sources. Beside strong ones it misjudges other
        beams' powers by a percent or more, which some ten thousand snapshots would show. The
        formula is an envelope of the rises seen on ideal arrays, for SNRs up to 25 dB.
        """
        values = self.layout.unpacked(fit.vector)
        diffuse = 0 if values.diffuse is None else values.diffuse.square()
        snr = values.powers.sum(1) / (2 + 2 * values.gain.square() + 2 * diffuse)
        return INEXACT * fit.share * fit.y.shape[1] * snr**3 / (1 + snr) ** 2.5

    def _least_gain(self, fit: Fit) -> Tensor:
        total = fit.y.shape[1]
        share = WORTHWHILE * min(max(total / VERY_LONG, 1), HASTIEST)
        return TOLERANCE * propagation.slack(total) + share * self.allowance(fit)

    def _from_a_part(self, bits: Bits, start: Start) -> Start:
        """The fit of every few snapshots, which leaves a long record only its last steps."""
        chosen = evenly_spread(
            max(bits.y.shape[1] // THINNING, MOST_SNAPSHOTS), bits.y.shape[1], bits.y
        )
        fit = self.maximised(bits.some(chosen), start.some(chosen))[0]
        found, old = self.layout.unpacked(fit.vector), start.values
        # A source that only the whole record shows stays as it started.
        variances = self.covariance(fit).diagonal(dim1=2, dim2=3).amin(2)
        is_lost = variances > (self.grid.array.beamwidth / 10) ** 2
        before = self.layout.packed(old)
        growth = self._growth(fit.vector, before)
        values = found._replace(
            sines=torch.where(is_lost, old.sines, found.sines),
            factor=torch.where(is_lost[..., None], growth * old.factor, found.factor),
        )
        return start.grown(values, self._growth(self.layout.packed(values), before))

    def start(self, bits: Bits, sines: Tensor) -> Start:
        """A start for sources near ``sines`` ``(B, K)``."""
        return starts.from_signs(self.layout, bits, sines)

    def first(self, bits: Bits, start: Start) -> Fit:
        """The fit at ``start``, for snapshots that are all independent."""
        fit = self._at(bits, start, self.layout.packed(start.values))
        return self._with_prior(fit, fit.share, fit.known)

    def weighed(self, fit: Fit) -> Fit:
        """With the share of independent snapshots and the information that this fit shows."""
        snapshots = self.snapshots(fit)
        share = noise.independent_share(snapshots.residual, snapshots.waveforms).double()
        known = share[:, None] * fit.information.diagonal(dim1=1, dim2=2)
        return self._with_prior(fit, share, known)

    def snapshots(self, fit: Fit) -> Snapshots:
        """All of them, with their posterior."""
        return Snapshots(Field(self.layout, self.layout.unpacked(fit.vector)), fit.threshold, fit)

    def observed(self, bits: Bits, start: Start) -> tuple[Snapshots, Tensor, Tensor]:
        """The posterior at ``start``, the log likelihood ``(B,)`` and its gradient ``(B, P)``."""
        field, (total, width) = Field(self.layout, start.values), bits.y.shape[1:]
        length = max(IN_CACHE // width, 1) if devices.is_host(bits.y.device) else total
        if total <= length:
            return _observed(field, bits, start)
        pieces = (slice(at, at + length) for at in range(0, total, length))
        found = (_observed(field, bits.some(piece), start.some(piece)) for piece in pieces)
        parts, likelihoods, slopes = zip(*found, strict=True)
        return Snapshots.joined(parts), reduce(torch.add, likelihoods), reduce(torch.add, slopes)

    def information(self, snapshots: Snapshots, vector: Tensor) -> Tensor:
        """``(B, P, P)``, as if all snapshots were independent."""
        total, size = snapshots.threshold.shape[1], vector.shape[1]
        some, weight = snapshots.at_most(MOST_SNAPSHOTS)
        curvature = weight * at_true_scale(information(some), self._amplitudes(vector), some)
        # The snapshots of a constant hardly scatter.
        is_random = self.layout.count + self.layout.modes > 0 and not self.layout.constant
        if is_random and total >= ENOUGH_PER_PARAMETER * size:
            many, each = snapshots.at_most(max(MOST_SCATTERED, total // THINNING))
            trust = max(1 - size / many.threshold.shape[1], 0)
            curvature = curvature.lerp(each * scatter(many), trust)
        return with_floor(curvature, some, weight * total**-0.5)

    def error_variance(self, fit: Fit) -> Tensor:
        """``(B,)``: the most probable prior variance of the gain errors."""
        return model_error.prior_cost(*self._fault(fit, "errors"))[1]

    def fault_costs(self, fit: Fit) -> Tensor:
        """``(B, 2)``: how much more evidence there would be without gain errors, or offsets."""
        costs = []
        for name in FAULTS:
            values, known, expected = self._fault(fit, name)
            without = model_error.prior_cost(torch.zeros_like(values), known, expected)[0]
            costs.append(model_error.prior_cost(values, known, expected)[0] - without)
        return torch.stack(costs, 1)

    def size_of(self, fit: Fit, name: str) -> Tensor:
        """``(B,)``: the RMS of the ``errors`` or ``offsets``, or zero where none shows."""
        return model_error.measured(*self._fault(fit, name))

    def cost(self, fit: Fit) -> Tensor:
        """``(B,)``: minus the log evidence, and a slight pull away from a high SNR.

        A few signs fit better and better as the noise vanishes, at the expense of the directions.
        """
        restraint = RESTRAINT * self._power(fit.vector).log1p()
        return fit.prior_cost - fit.share * fit.log_likelihood + restraint

    def equations(self, fit: Fit) -> Dense:
        """Fisher scoring. A source on a limit of the field of view is held there."""
        of_scale = self._amplitudes(2 * RESTRAINT / (1 + self._power(fit.vector))[:, None])
        precision, sines = fit.prior_precision + of_scale, self.layout.sines(fit.vector)
        pull = fit.share[:, None] * fit.gradient - precision * fit.vector
        curvature = fit.share[:, None, None] * fit.information
        walls = self.grid.walls(sines)
        along = self.layout.sines(pull)[..., None]
        pressed = walls * ((walls.conj() * along).real > 0)
        held = torch.cat([pressed, self.grid.fixed(sines)[..., None]], 2)
        return Dense(self._holding(curvature, held), pull, precision)

    def covariance(self, fit: Fit) -> Tensor:
        """``(B, K, D, D)``: of each source's sine, with all other parameters unknown."""
        sines = self.layout.sines(fit.vector)
        curvature = fit.share[:, None, None] * fit.information
        curvature = self._holding(curvature, self.grid.fixed(sines)[..., None])
        at = self.layout.slices["sines"]
        precision = fit.prior_precision.clone()
        # It is the errors' phases that move a direction, and they need not be half of the errors.
        phases = precision[:, self.layout.slices["errors"]][:, 1::2]
        phases /= 2 * model_error.phase_share(*self._fault(fit, "errors"))[:, None]
        whole = Dense(curvature, fit.gradient, precision).covariance()[:, at, at]
        shape = (self.layout.count, self.grid.array.dimensions)
        blocks = whole.unflatten(2, shape).unflatten(1, shape)
        return blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1)

    def limited(self, fit: Fit, step: Step) -> Step:
        """No source moves by more than a quarter beam."""
        moves = step.shared[:, self.layout.slices["sines"]].abs() / (self.grid.array.beamwidth / 4)
        return step.times(1 / torch.nn.functional.pad(moves, (0, 1), value=1).amax(1, keepdim=True))

    def moved(self, fit: Fit, step: Step) -> Fit:
        """The fit after the step, with its sites brought up to date."""
        values = self.layout.unpacked(self._stepped(fit.vector, step.shared))
        values = values._replace(sines=self.grid.bounded(values.sines))
        vector = self.layout.packed(values)
        # The old predictions are the best start, once they have grown as the field has.
        start = Start(values, fit.predicted, fit.uncertainty)
        after = self._at(fit, start.grown(values, self._growth(vector, fit.vector)), vector)
        return self._with_prior(after, fit.share, fit.known)

    def _stepped(self, vector: Tensor, step: Tensor) -> Tensor:
        """The parameters after a step, which is straight in the noise's share of the power.

        The signs' correlations are linear in that share. A step that was straight in the amplitudes
        would creep towards a high SNR, and overshoot on the way back.
        """
        amplitudes = self._amplitudes(vector)
        size = self._power(vector)[:, None]
        along = ratio((amplitudes * step).sum(1, keepdim=True), size)
        of_signal, of_noise = 1 + 2 * along / (1 + size), 1 - 2 * along * size / (1 + size)
        growth = (of_signal.clamp_min(LEAST_LEFT) / of_noise.clamp_min(LEAST_LEFT)).sqrt()
        turned = vector + step - along * amplitudes
        return turned + (growth - 1) * self._amplitudes(turned)

    def _at(self, bits: Bits, start: Start, vector: Tensor) -> Fit:
        """The fit at the ``vector`` of a ``start``, as yet without a prior."""
        snapshots, log_likelihood, slope = self.observed(bits, start)
        curvature, zeros = self.information(snapshots, vector), torch.zeros_like(vector)
        return Fit(
            bits.y,
            bits.threshold,
            bits.unit,
            near=bits.near,
            widths=bits.widths,
            **tensors(snapshots.given),
            vector=vector,
            log_likelihood=log_likelihood,
            gradient=slope,
            information=curvature,
            share=torch.ones_like(log_likelihood),
            known=curvature.diagonal(dim1=1, dim2=2),
            prior_cost=zeros[:, 0],
            prior_precision=zeros,
        )

    def _with_prior(self, fit: Fit, share: Tensor, known: Tensor) -> Fit:
        """With these weights, and with the prior, whose Occam factors depend on what is known."""
        fit = replace(fit, share=share, known=known)
        precision = self._amplitudes(torch.full_like(fit.vector, 1 / LOUDEST))
        precision[:, self.layout.slices["offsets"]] = 0
        if self.layout.near:
            precision[:, self.layout.slices["bends"]] = SHARPEST_BEND**-2
        cost = (precision * fit.vector.square()).sum(1) / 2
        for name in FAULTS:
            if name in self.layout.complex_sizes:
                own, variance = model_error.prior_cost(*self._fault(fit, name))
                cost, precision[:, self.layout.slices[name]] = cost + own, 2 / variance[:, None]
        return replace(fit, prior_cost=cost, prior_precision=precision)

    def _fault(self, fit: Fit, name: str) -> tuple[Tensor, Tensor, float]:
        """The ``errors`` or ``offsets``, the information on each, and their expected RMS."""
        at = self.layout.slices[name]
        known = fit.known[:, at].unflatten(1, ((at.stop - at.start) // 2, 2)).mean(2).clamp_min(0)
        expected = self.tolerance if name == "errors" else model_error.USUAL_OFFSET
        return joined(fit.vector[:, at]), known, expected

    def _growth(self, vector: Tensor, before: Tensor) -> Tensor:
        """``(B, 1, 1)``: the factor by which the field has grown."""
        sizes = self._amplitudes(torch.stack([vector, before])).norm(dim=2)
        return ratio(*sizes.unbind()).view(-1, 1, 1)

    def _power(self, vector: Tensor) -> Tensor:
        """``(B,)``: about that of the field, over the noise's."""
        return self._amplitudes(vector).square().sum(1)

    def _amplitudes(self, vector: Tensor) -> Tensor:
        """The parameters that are in units of the noise, with zeros for the others."""
        return vector * table(_is_amplitude, self.layout, like=vector)

    def _holding(self, curvature: Tensor, normals: Tensor) -> Tensor:
        """With each source held along its ``normals`` ``(B, K, W)``, and damped otherwise."""
        array, at, count = self.grid.array, self.layout.slices["sines"], self.layout.count
        parts = array.parts(normals)
        # A source without a waveform has no curvature. It is known only to be in view.
        blocks = HOLD * parts.mT @ parts + torch.eye(array.dimensions, device=parts.device)
        own = torch.eye(count, dtype=parts.dtype, device=parts.device)
        spread = blocks[:, :, :, None] * own[:, None, :, None]
        curvature[:, at, at] += spread.flatten(3).flatten(1, 2)
        return curvature


def _observed(field: Field, bits: Bits, start: Start) -> tuple[Snapshots, Tensor, Tensor]:
    mixing, gain = Mixing(field.mixing, field.centre(bits.threshold)), field.values.gain
    gain = gain.to(bits.y.dtype).view(-1, 1, 1)
    widths = None if bits.widths is None else gain * bits.widths
    given = propagation.propagate(bits.y, mixing, start.predicted, start.uncertainty, widths)
    snapshots = Snapshots(field, bits.threshold, given)
    if bits.widths is not None:
        pivots, widening = levels.widening(bits.y, bits.threshold, bits.widths, gain, given)
        snapshots = Snapshots(field, pivots, given, widening)
    return snapshots, propagation.log_likelihood(bits.y, given, widths), gradient(snapshots)


def _is_amplitude(layout: Layout) -> np.ndarray:
    places = layout.slices
    mask = np.ones(places["gain"].stop)
    mask[places["sines"]] = mask[places["errors"]] = mask[places["bends"]] = 0
    return mask
