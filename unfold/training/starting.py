"""What happens before the gradients: the search for the hand-tuned rival, and for a start."""

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfold.core.arguments import input_names
from unfold.core.solver import Solver
from unfold.errors import InputError
from unfold.evaluation.models import RandomWeights, without_random_weights
from unfold.evaluation.scores import headline, merge
from unfold.evaluation.trials import AnySolver
from unfold.models import checkpoints, shipped
from unfold.models.plain import Plain
from unfold.training import resuming
from unfold.training.caller import Caller
from unfold.training.search import Budget, Search


@dataclass(frozen=True)
class Plan:
    """What a sitting has to search for.

    Attributes:
        budget: That of the search.
        rival: The hand-tuned model that is at hand, if any.
        twin: If the rival is searched for, the network in its form.
        moves_start: Whether the network starts from what the search finds.
        owns_rival: Whether the rival was found by this run, and so is saved with it.
        shows_rival: False if the user wants no such row.
        saved: The checkpoint that the sitting resumes, or nothing.
    """

    budget: Budget
    rival: AnySolver | None
    twin: AnySolver | None
    moves_start: bool
    owns_rival: bool
    shows_rival: bool
    saved: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        network: AnySolver,
        tuned: str | Path | AnySolver | None,
        search: bool,
        budget: Budget,
        saved: Mapping[str, Any],
        caller: Caller,
    ) -> "Plan":
        """From the arguments of ``train``, and the checkpoint that it resumes, if any."""
        if progress := saved.get("search"):
            resuming.check_unchanged({"tuning": progress["budget"]}, {"tuning": asdict(budget)})
        has_constants = not isinstance(network, Plain)
        moves_start = search and has_constants and budget.steps > 0 and not saved.get("trainer")
        rival = twin = None
        is_given = bool(tuned) and tuned not in ("auto", "fit")
        if is_given:
            rival = _given_rival(tuned, network)
        elif "tuned" in saved:
            rival = checkpoints.build(saved["tuned"]).requires_grad_(False)
        elif tuned == "fit":
            twin = plain_twin(network)
            if not budget.steps:
                caller.note(
                    "this run is too short to search, so nothing is tuned; set tuning.steps"
                )
        elif has_constants:
            rival = checkpoints.tuned_for(network, *caller.tuned_rivals()) if tuned else None
            with suppress(RandomWeights):
                twin = plain_twin(network) if moves_start else None
            if tuned and rival is None and twin is None:
                caller.note(
                    "no hand-tuned model has this form and depth; tuned=fit searches for one, in "
                    "a longer run or with tuning.steps"
                )
        owns_rival = not is_given and (twin is not None or "tuned" in saved)
        return cls(budget, rival, twin, moves_start, owns_rival, bool(tuned), saved)

    @property
    def is_resuming_steps(self) -> bool:
        """Whether the gradient steps have begun in an earlier sitting."""
        return self.saved.get("trainer") is not None

    @property
    def history(self) -> list[list[float]]:
        """The generations that an interrupted search had finished."""
        return self.saved.get("search", {}).get("history", [])

    def carry_out(self, network: AnySolver, search: Search) -> AnySolver | None:
        """Search, and move ``network`` to its start. Returns the rival to show."""
        rival = self.rival
        if self.twin is not None:
            twin = self.twin.to(network.device).requires_grad_()
            starts = [twin] if rival is None else [twin, with_constants_of(twin, rival)]
            rival = search.ramps(starts).requires_grad_(False).eval()
        if self.moves_start:
            take_best_start(network, search, rival)
        return rival if self.shows_rival else None


def _given_rival(source: Any, network: AnySolver) -> AnySolver:
    if isinstance(source, Solver):
        return copy.deepcopy(source)
    if not shipped.path_of(source) and not Path(source).exists():
        raise InputError(f"tuned is auto, fit, null, a shipped name or a file; got {source}")
    rival = checkpoints.load(source)
    if not isinstance(network, Plain) and not input_names(type(rival)) & (
        input_names(type(network)) - {"history"}
    ):
        raise InputError(f"tuned={source} is a {type(rival).__name__}, which solves other problems")
    return rival


def plain_twin(network: AnySolver) -> AnySolver:
    """The network as a person would tune it: no adaptive constants, and no module of its own."""
    if isinstance(network, Plain):
        raise InputError("a plain module has no constants to tune by hand; leave out tuned=fit")
    view = copy.copy(network)
    sharing = network.schedule.sharing
    learn = {name: "layer" if kind == "adaptive" else kind for name, kind in sharing.items()}
    view.settings = network.settings | network.schedule.learned() | {"learn": learn}
    view.settings.pop("thresholding", None)
    return without_random_weights(view.rebuilt())


def take_best_start(network: AnySolver, search: Search, tuned: AnySolver | None) -> None:
    """Move ``network`` to the best of itself, the tuned rival, and the later rounds."""
    models = [network] if tuned is None else [network, with_constants_of(network, tuned)]
    scores = [search.validated(model) for model in models]
    later = search.beyond_ramps(models[search.lowest(scores)])
    scores += [search.validated(model) for model in later]
    errors = [headline(merge(each)).value() if each else math.inf for each in scores]
    best = [*models, *later][np.argmin(np.nan_to_num(errors, nan=math.inf))]
    # Only the parameters move, since they are all that DDP hands to the other processes.
    with torch.no_grad():
        for own, found in zip(network.parameters(), best.parameters(), strict=True):
            own.copy_(found)


def with_constants_of(network: AnySolver, other: AnySolver) -> AnySolver:
    """A copy of ``network`` whose trained constants are those of ``other``, and do not adapt."""
    model = copy.deepcopy(network)
    schedule, theirs = model.schedule, other.schedule.learned()
    with torch.no_grad():
        for name, raw in schedule.raw.items():
            values = theirs.get(name, [0.0])
            if raw.requires_grad and all(values) and len(values) in (1, len(raw)):
                given = torch.tensor(values, dtype=torch.float64)
                raw.copy_(model.constants[name].unconstrain(given))
        for weight in schedule.network[-1].parameters() if schedule.adaptive else ():
            if weight.requires_grad:
                weight.zero_()
    return model
